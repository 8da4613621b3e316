"""The patients who have been given an arm so far, with the one who comes next."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from carsurv.common.caller import argument
from carsurv.common.errors import about, argument_mistake, listing, unknown
from carsurv.numerics.arrays import Integers
from carsurv.reading.columns.labels import holds, positions_of, read_labels
from carsurv.reading.patients.cohort import Factor
from carsurv.reading.patients.earlier import EarlierRoles
from carsurv.reading.patients.identifiers import require_one_row_each
from carsurv.reading.patients.missing import missing_error
from carsurv.reading.patients.steps import chosen_rows, read_named_factor
from carsurv.reading.table.cells import USUALLY_MISSING, folded, label_key, label_text
from carsurv.reading.table.source import Source


class SoFar(NamedTuple):
    source: Source
    arms: Integers
    labels: list[str]
    """By arm, the control's first."""
    factors: list[Factor]
    """Each has one value more than there are `arms`: the new patient's."""


def _arms(
    source: Source, name: str, named: Sequence[Any], count: int
) -> tuple[Integers, list[str]]:
    """Arms that are not `named` follow those that are, as their names sort."""
    labels = read_labels(source, name)
    numbers, texts = np.full(len(labels.texts) + 1, -1), list(map(label_text, named))
    known = {*labels.keys, *map(label_key, labels.value_labels)}
    for arm, value in enumerate(named):
        if label_key(value) in known:
            numbers[positions_of(source, name, labels, value)] = arm
    for k in np.flatnonzero(numbers[:-1] < 0):
        if labels.keys[k] not in USUALLY_MISSING:
            numbers[k] = len(texts)
            texts.append(labels.names[k])
    if (gaps := numbers[labels.codes] < 0).any():
        raise missing_error(source, name, gaps, ["the file is of those who have an arm already"])
    if len(texts) != count or len({*map(label_key, texts)}) < count:
        cause = f"the design has {count} arms, but those known are: {listing(texts) or 'none'}"
        flags = f"{argument('control')} and {argument('treated')}"
        advice = f"name them all with {flags}" if len(texts) <= count else "check their spelling"
        raise source.error(name, f"{cause}; {advice}")
    return numbers[labels.codes], texts


def _with_patient(source: Source, name: str, value: Any) -> Factor:
    factor, labels = read_named_factor(source, name), read_labels(source, name)
    if (gaps := np.isnan(factor.values)).any():
        raise missing_error(source, name, gaps)
    if label_key(value) and holds(labels, value):
        with about("patient"):
            level = factor.values[labels.rows_of(positions_of(source, name, labels, value))][0]
        return factor._replace(values=np.append(factor.values, level))
    if value is None or label_key(value) in USUALLY_MISSING:
        raise argument_mistake(f"{name} needs a value", "patient")
    if text := listing(factor.levels):
        source.warn(
            f"No earlier patient has {name} = {label_text(value)}, only {text}. Check its spelling."
        )
    levels = [*factor.levels, label_text(value)]
    shown = factor.shown._replace(
        names=[*factor.shown.names, levels[-1]], ranks=[*factor.shown.ranks, len(levels)]
    )
    return Factor(name, np.append(factor.values, len(levels) - 1), levels, shown)


def read_so_far(
    source: Source,
    roles: EarlierRoles,
    named: Sequence[Any],
    count: int,
    patient: Mapping[Any, Any],
) -> SoFar:
    """`named` are the first of the `count` arms, from the control on."""
    roles, stated = roles.found_in(source), {folded(key): each for key, each in patient.items()}
    for key in stated.keys() - {*map(folded, roles.strata)}:
        raise argument_mistake(unknown("factor", key, roles.strata), "patient")
    if len(source.frame):
        _, source, identifier = chosen_rows(source, roles)
    factors = [_with_patient(source, name, stated.get(folded(name))) for name in roles.strata]
    arms, labels = _arms(source, str(roles.treatment), named, count)
    if len(arms):
        require_one_row_each(source, roles, identifier)
    return SoFar(source, arms, labels, factors)
