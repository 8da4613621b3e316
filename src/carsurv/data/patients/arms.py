"""A trial's arms: finding them in its table, and the arms and levels that a user lists."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from carsurv.common.errors import (
    InputError,
    about,
    argument,
    argument_mistake,
    counted,
    listing,
    shorten,
)
from carsurv.common.settings import Flag
from carsurv.data.cells import (
    USUALLY_MISSING,
    CommaList,
    cased_key,
    fault_of,
    folded,
    label_key,
    label_text,
    split_known,
)
from carsurv.data.columns.labels import Labels, ShownLevels, positions_of, read_labels, shown
from carsurv.data.columns.numbers import parse_numbers
from carsurv.data.patients.rows import is_centre
from carsurv.data.patients.settings import ArmLabels, ColumnRoles, Values
from carsurv.data.source import Source, factorize
from carsurv.numerics.arrays import Floats

_QUOTED = re.compile(r'"[^"]*"')
_END = r"(?:[A-Za-z]*[0-9]+|[A-Za-z]|[IVX]+)"
_RANGE = re.compile(rf"{_END}\s*(?:-|–|\.\.\.?|:| to )\s*{_END}")
# As in stage=I, but not in <=65.
_FACTOR = re.compile(r"[^\W\d][^=<>!]*=.*")


@dataclass(frozen=True, eq=False)
class Arms:
    """The control, and then the other arms in their order."""

    source: Source
    column: str
    labels: Labels
    categories: list[list[int]]
    """Each arm's positions in `labels`."""
    is_ordered: bool
    """The user gave that order, or the arms are numbered."""
    asked_arm: int | None
    """The one arm that the user asked for."""

    def __len__(self) -> int:
        return len(self.categories)

    @cached_property
    def shown(self) -> ShownLevels:
        names, ranks = shown(self.source, self.column, self.labels)
        firsts = [arm[0] for arm in self.categories]
        return ShownLevels([names[k] for k in firsts], [ranks[k] for k in firsts])

    @property
    def sizes(self) -> list[int]:
        return [int(self.labels.sizes[arm].sum()) for arm in self.categories]

    def named(self, value: Any) -> int | None:
        positions = positions_of(self.source, self.column, self.labels, value)
        return next(
            (k for k, category in enumerate(self.categories) if category[0] in positions), None
        )

    def by_row(self, compared: Sequence[int]) -> Floats:
        """0 for the control and 1, 2, ... for those compared; −1 for others, NaN for missing."""
        numbers, wanted = np.full(len(self.labels.texts) + 1, np.nan), [0, *compared]
        for arm, categories in enumerate(self.categories):
            numbers[categories] = wanted.index(arm) if arm in wanted else -1
        return numbers[self.labels.codes]

    def error(self, cause: str) -> InputError:
        names = (shorten(self.labels.names[arm[0]], 40) for arm in self.categories)
        arms = (f"{a!r} ({counted(n, 'patient')})" for a, n in zip(names, self.sizes, strict=True))
        return self.source.error(self.column, f"the arms are {listing(arms, 9)}; {cause}")

    def require_two(self) -> None:
        if len(self) < 2:
            labels, control = self.labels, self.categories[0]
            cause = f"two arms are needed, but only {labels.quoted(control)} is given"
            if absent := [k for k in labels.among(USUALLY_MISSING) if k not in control]:
                way = f"name it with {argument('treated')}"
                cause += f"; if {labels.quoted(absent)} is an arm, {way}"
            raise self.source.error(self.column, cause)


def find_arms(source: Source, roles: ColumnRoles) -> Arms:
    """`treated` names none of the arms besides the control, one of them, or all in their order.

    A value that looks missing is an arm only if it is named.
    """
    column = str(roles.treatment)
    labels = read_labels(source, column)
    with about("control"):
        control = positions_of(source, column, labels, roles.control)
    with about("treated"):
        named = [positions_of(source, column, labels, arm) for arm in roles.treated]
    if control in named:
        cause = f"{labels.quoted(control)} is the control, so it cannot be in {argument('treated')}"
        raise source.error(column, cause)
    taken = {*control, *labels.among(USUALLY_MISSING), *chain(*named)}
    unnamed = [[k] for k in range(len(labels.texts)) if k not in taken]
    others = sorted([*map(list, {*map(tuple, named)}), *unnamed])
    if len(named) > 1 and sorted(named) != others:
        cause = f"besides the control there are {labels.quoted(chain(*others))}; "
        raise source.error(column, f"{cause}{argument('treated')} takes one, or each once")
    numbers = parse_numbers([labels.texts[other[0]] for other in others], ".")
    if is_numbered := bool(np.isfinite(numbers).all()):
        others = [others[k] for k in np.argsort(numbers)]
    in_order = [control, *(named if len(named) > 1 else others)]
    chosen = in_order.index(named[0]) if len(named) == 1 else None
    return Arms(source, column, labels, in_order, is_numbered or len(named) > 1, chosen)


def count_arms(table: Source, roles: ColumnRoles) -> int:
    """In all the rows, whichever of them are analysed. A cell that is no label is no arm."""
    values = factorize(table.column(str(roles.treatment)))[1]
    return len({label_key(value) for value in values if not fault_of(value)} - USUALLY_MISSING)


def _as_listed(value: Any) -> Any:
    """A text that stands alone may be several names between commas. One in a list is one name."""
    return CommaList(value) if isinstance(value, str) else value


def distinct_names(values: Sequence[Any], what: str, key_of: Callable[[str], str]) -> list[str]:
    """As text. A missing name, or two with one key, is a ValueError."""
    texts = ["" if value is None else label_text(value) for value in values]
    if not texts or not all(text and text.isprintable() for text in texts):
        raise ValueError(f"each of {what} needs a name in plain text")
    if len({*map(key_of, texts)}) < len(texts):
        raise ValueError(f"two of {what} have the same name")
    return texts


def _levels(factor: str, given: Sequence[Any]) -> list[str]:
    """Bands such as 18-40,41-65 are names, but a range that stands alone or for centres is not."""
    for text in (item for item in given if isinstance(item, CommaList)):
        items = [item.strip() for item in _QUOTED.sub('""', text).split(",")]
        for item in items:
            if _FACTOR.fullmatch(item):
                cause = "looks like another factor; give each on its own"
            elif ";" in item or (_RANGE.fullmatch(item) and (not items[1:] or is_centre(factor))):
                cause = "looks like several levels; list them all, between commas"
            else:
                continue
            way = "If it is one level's name, put it in double quotes"
            raise ValueError(f"in {shorten(factor)}, {shorten(item)!r} {cause}. {way}")
    levels = split_known(given, lambda _: False)
    return distinct_names(levels, f"the levels of {shorten(factor)}", cased_key)


def _by_factor(levels: Mapping[Any, Sequence[Any]]) -> dict[str, list[str]]:
    if len({*map(folded, levels)}) < len(levels):
        raise ValueError("a factor is named twice")
    return {str(name): _levels(str(name), listed) for name, listed in levels.items()}


LevelsByFactor = Annotated[
    dict[Any, Annotated[Values, BeforeValidator(_as_listed)]],
    AfterValidator(_by_factor),
    Flag("NAME=A,B", "repeated"),
]
TreatedArms = Annotated[ArmLabels, BeforeValidator(_as_listed), Flag("A,B", "names")]


def treated_labels(
    given: Sequence[Any], count: int, is_known: Callable[[str], bool] = lambda _: False
) -> list[Any]:
    """The labels of the `count` arms after the control. One for several gets their numbers."""
    labels = list(given) if len(given) == count > 1 else split_known(given, is_known)
    if len(labels) == count:
        return [str(label) if isinstance(label, CommaList) else label for label in labels]
    if len(labels) == 1:
        return [f"{labels[0]} {arm}" for arm in range(1, count + 1)]
    cause = f"the design has {counted(count, 'arm')} besides the control, not {len(labels)}"
    quotes = ". Put a label that has a comma in double quotes" if len(labels) > len(given) else ""
    raise argument_mistake(cause + quotes, "treated")
