"""The patients who have been given an arm so far, with any who comes next."""

from collections.abc import Collection, Mapping, Sequence
from string import digits
from typing import Any, NamedTuple

import numpy as np

from carsurv.common.errors import InputError, about, argument, argument_mistake, listing, unknown
from carsurv.common.settings import parse_number
from carsurv.common.text import joined
from carsurv.data.cells import USUALLY_MISSING, folded, label_key, label_text
from carsurv.data.columns.covariates import Factor
from carsurv.data.columns.labels import (
    holds,
    is_another_genotype,
    positions_of,
    read_factor,
    read_labels,
)
from carsurv.data.columns.numbers import read_numbers
from carsurv.data.columns.times import DateOrder, read_arrival
from carsurv.data.patients.arms import treated_labels
from carsurv.data.patients.for_plugins import numbers_for_design
from carsurv.data.patients.missing import missing_error
from carsurv.data.patients.rows import SelectedRows, choose_rows
from carsurv.data.patients.settings import ColumnRoles
from carsurv.data.patients.table import read_patients
from carsurv.data.source import Source
from carsurv.numerics.arrays import Floats, Integers
from carsurv.randomization.design import Design


class AllocatedPatients(NamedTuple):
    """All is in the order of arrival."""

    source: Source
    identifier: list[int]
    """The positions of the columns that name a patient."""
    arms: Integers
    labels: list[str]
    """By arm, the control's first."""
    virtual_arms: Integers
    """Positions in `Design.virtual_arms`; −1 where none is recorded."""
    factors: list[Factor]
    covariates: dict[str, Floats]


def virtual_numbers(design: Design, positions: Any) -> Any:
    """A user counts the virtual arms from 1, the control's first. It is its own inverse."""
    return len(design.virtual_arms) - positions


def _arms(source: Source, roles: ColumnRoles, count: int) -> tuple[Integers, list[str]]:
    """A random number picks an arm by its place, so that place must never rest on a guess."""
    name = str(roles.treatment)
    labels, named = read_labels(source, name), [] if roles.control is None else [roles.control]
    if roles.treated and not named:
        raise InputError(f"name the control arm with {argument('control')}")
    if roles.treated:
        named += treated_labels(roles.treated, count - 1, lambda text: holds(labels, text))
    numbers, texts = np.full(len(labels.texts) + 1, -1), list(map(label_text, named))
    for arm, value in enumerate(named):
        if holds(labels, value):
            positions = positions_of(source, name, labels, value)
            numbers[positions], texts[arm] = arm, labels.names[positions[0]]
    for k in np.flatnonzero(numbers[:-1] < 0):
        if labels.keys[k] not in USUALLY_MISSING:
            numbers[k] = len(texts)
            texts.append(labels.names[k])
    if (gaps := numbers[labels.codes] < 0).any():
        raise missing_error(source, name, gaps, ["the file is of those who have an arm already"])
    both = f"{argument('control')} and {argument('treated')}"
    if len(texts) != count or len({*map(label_key, texts)}) < count:
        cause = f"the design has {count} arms, but those known are: {listing(texts) or 'none'}"
        advice = f"name them all with {both}" if len(texts) <= count else "check their spelling"
        raise source.error(name, f"{cause}; {advice}")
    if len(named) == 1 and not holds(labels, roles.control):
        cause = f"no patient has {texts[0]!r}; check its spelling, or name the arms with {both}"
        raise source.error(name, cause)
    if len(named) < count - 1 and texts != list(map(str, range(count))):
        advice = f"name the control with {argument('control')}"
        if count > 2:
            advice += f", and the others in the design's order with {argument('treated')}"
        raise source.error(name, f"the arms are {listing(texts)}; {advice}")
    return numbers[labels.codes], texts


def _virtual_arms(
    source: Source, name: str, design: Design, arms: Integers, labels: Sequence[str]
) -> Integers:
    numbers = read_numbers(source, name) if source.has(name) else np.full(len(arms), np.nan)
    is_given, real = ~np.isnan(numbers), np.array(design.virtual_arms)
    if is_given.any() and not design.has_virtual_arms:
        cause = f"{design} has no virtual arms; give the trial's {argument('allocation')}"
        raise source.error(name, f"{cause}, or its ratio")
    for arm, label in enumerate(labels):
        allowed = sorted(virtual_numbers(design, np.flatnonzero(real == arm)))
        if (wrong := is_given & (arms == arm) & ~np.isin(numbers, allowed)).any():
            cause = (
                f"under this design the virtual arm of {label} is {joined(map(str, allowed), 'or')}"
            )
            raise source.error(name, f"{cause}, not {numbers[wrong][0]:g}", wrong)
    return np.where(is_given, virtual_numbers(design, numbers), -1).astype(int)


def _refuse_unlisted(source: Source, name: str, listed: Collection[str]) -> None:
    labels = read_factor(source, name)
    held = (level for level in listed if holds(labels, level))
    found = [k for level in held for k in positions_of(source, name, labels, level)]
    if (unlisted := ~labels.rows_of(found)).any():
        level = labels.codes[unlisted][0]
        cause = f"{argument('stratum')} does not list {labels.quoted([level])}"
        raise source.error(name, f"{cause}, only {listing(listed, 20)}", labels.codes == level)


def _with_level(source: Source, factor: Factor, value: Any) -> Factor:
    name, labels = factor.name, read_factor(source, factor.name)
    listed = {labels.key_of(level): level for level in source.given_label(name).levels}
    if holds(labels, value) and (listed or not is_another_genotype(labels, value)):
        with about("patient"):
            level = positions_of(source, name, labels, value)[0]
        return factor._replace(values=np.append(factor.values, level))
    if (text := listed.get(labels.key_of(value))) is None:
        if value is None or label_key(value) in USUALLY_MISSING:
            raise argument_mistake(f"{name} needs a value", "patient")
        if listed:
            cause = unknown(name, label_text(value), listed.values())
        else:
            only = f", only {listing(factor.levels, 20)}" if factor.levels else ""
            cause = (
                f"no earlier patient has {name} = {label_text(value)}{only}. If that is no slip, "
                f"list all the levels of {name} with {argument('stratum')}"
            )
        raise argument_mistake(cause, "patient")
    levels = [*factor.levels, text]
    shown = factor.shown._replace(
        names=[*factor.shown.names, text], ranks=[*factor.shown.ranks, len(levels) + len(listed)]
    )
    return Factor(name, np.append(factor.values, len(levels) - 1), levels, shown)


def _with_number(name: str, earlier: Floats, value: Any) -> Floats:
    try:
        return np.append(earlier, parse_number(value))
    except ValueError as error:
        raise argument_mistake(f"{name}: {error}", "patient") from None


def with_patient(trial: AllocatedPatients, patient: Mapping[Any, Any]) -> AllocatedPatients:
    """Its factors and covariates have one value more: the new patient's."""
    names = [*(factor.name for factor in trial.factors), *trial.covariates]
    stated = {folded(key): value for key, value in patient.items()}
    if len(stated) < len(patient):
        raise argument_mistake("a factor is given twice", "patient")
    for key in stated.keys() - {*map(folded, names)}:
        raise argument_mistake(unknown("factor", key, names), "patient")
    factors = [_with_level(trial.source, f, stated.get(folded(f.name))) for f in trial.factors]
    numbers = {k: _with_number(k, x, stated.get(folded(k))) for k, x in trial.covariates.items()}
    return trial._replace(factors=factors, covariates=numbers)


def _in_order(source: Source, name: str, date_order: DateOrder | None) -> Integers:
    """The rows by numbers or dates, or by numbers after one prefix, as in P001."""
    prefixes = {text.rstrip(digits) for text in map(label_text, source.distinct(name)[1]) if text}
    if len(prefixes) == 1 and prefixes.pop()[:1].isalpha():
        arrival = read_labels(source, name).levels
    else:
        arrival = read_arrival(source, name, date_order)
    if np.isnan(arrival).any():
        raise missing_error(source, name, np.isnan(arrival))
    return np.argsort(arrival, kind="stable")


def read_so_far(
    source: Source, roles: ColumnRoles, design: Design, virtual_column: str
) -> AllocatedPatients:
    """The `roles` are found in the table, and their `labels` have the levels that were listed."""
    source = source.with_labels(roles.labels)
    rows = choose_rows(source, roles) if len(source.frame) else SelectedRows(source, source, [])
    if roles.order and len(source.frame):
        in_order = rows.selected.keeping(_in_order(rows.selected, roles.order, roles.date_order))
        rows = rows._replace(selected=in_order)
    arms, labels = _arms(rows.selected, roles, design.arms)
    table = read_patients(
        rows, roles.changed(order=None, may_drop=False, covariates=()), arms * 1.0
    )
    table.allow_gaps(table.strata)
    for name in roles.strata:
        if listed := source.given_label(name).levels:
            _refuse_unlisted(table.source, name, listed)
    virtual_arms = _virtual_arms(table.source, virtual_column, design, arms, labels)
    covariates = numbers_for_design(table.source, roles.covariates)
    return AllocatedPatients(
        table.source, rows.identifier, arms, labels, virtual_arms, [*table.strata], covariates
    )
