"""The names of a real trial's arms and of its factors' levels, as a user lists them."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from carsurv.common.errors import argument_mistake, counted, shorten
from carsurv.reading.cells import Listed, cased_key, folded, label_text, split_known
from carsurv.reading.patients.rows import is_centre
from carsurv.reading.patients.settings import ArmLabels, Values

_QUOTED = re.compile(r'"[^"]*"')
_END = r"(?:[A-Za-z]*[0-9]+|[A-Za-z]|[IVX]+)"
_RANGE = re.compile(rf"{_END}\s*(?:-|–|\.\.\.?|:| to )\s*{_END}")
# As in stage=I, but not in <=65.
_FACTOR = re.compile(r"[^\W\d][^=<>!]*=.*")


def _as_listed(value: Any) -> Any:
    """A text that stands alone may be several names between commas. One in a list is one name."""
    return Listed(value) if isinstance(value, str) else value


def distinct_names(values: Sequence[Any], what: str, key_of: Callable[[str], str]) -> list[str]:
    """As text. A missing name, or two with one key, is a ValueError."""
    texts = ["" if each is None else label_text(each) for each in values]
    if not texts or not all(text and text.isprintable() for text in texts):
        raise ValueError(f"each of {what} needs a name in plain text")
    if len({*map(key_of, texts)}) < len(texts):
        raise ValueError(f"two of {what} have the same name")
    return texts


def _levels(factor: str, given: Sequence[Any]) -> list[str]:
    """Bands such as 18-40,41-65 are names, but a range that stands alone or for centres is not."""
    for text in (each for each in given if isinstance(each, Listed)):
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
    return {str(name): _levels(str(name), each) for name, each in levels.items()}


LevelsByFactor = Annotated[
    dict[Any, Annotated[Values, BeforeValidator(_as_listed)]], AfterValidator(_by_factor)
]
TreatedArms = Annotated[ArmLabels, BeforeValidator(_as_listed)]


def treated_labels(
    given: Sequence[Any], count: int, is_known: Callable[[str], bool] = lambda _: False
) -> list[Any]:
    """The labels of the `count` arms after the control. One for several gets their numbers."""
    labels = list(given) if len(given) == count > 1 else split_known(given, is_known)
    if len(labels) == count:
        return [str(each) if isinstance(each, Listed) else each for each in labels]
    if len(labels) == 1:
        return [f"{labels[0]} {arm}" for arm in range(1, count + 1)]
    cause = f"the design has {counted(count, 'arm')} besides the control, not {len(labels)}"
    quotes = ". Put a label that has a comma in double quotes" if len(labels) > len(given) else ""
    raise argument_mistake(cause + quotes, "treated")
