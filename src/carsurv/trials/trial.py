"""A real trial as validated arrays, in arrival order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from carsurv.common.errors import InputError, listing
from carsurv.numerics.arrays import Flags, Floats
from carsurv.randomization.strata import Strata
from carsurv.trials.arrival import read_arrival
from carsurv.trials.covariates import column_of, model_matrix, read_covariate
from carsurv.trials.labels import (
    Labels,
    label_key,
    level_values,
    read_factor,
    read_labels,
    rows_with,
)
from carsurv.trials.numbers import MISSING, read_numbers
from carsurv.trials.source import Source, folded
from carsurv.trials.status import read_status

# CDISC's subject and endpoint. A file with either repeated holds several analyses.
SUBJECT, ENDPOINT = "USUBJID", "PARAMCD"


@dataclass(frozen=True)
class ColumnRoles:
    """Which columns to use and how, as `analyze` documents them."""

    time: str
    treatment: str
    control: Any
    event: str | None = None
    censor: str | None = None
    event_values: Sequence[Any] = ()
    treated: Any = None
    strata: Sequence[str] = ()
    covariates: Sequence[str] = ()
    order: str | None = None
    where: Mapping[str, Any] = field(default_factory=dict)
    drop_missing: bool = False

    def __post_init__(self) -> None:
        if (self.event is None) == (self.censor is None):
            raise InputError("name one status column: either --event or --censor")
        outcomes = [folded(name) for name in (self.time, self.status, self.treatment)]
        if len(set(outcomes)) < 3:
            raise InputError("the time, the status and the treatment must be different columns")
        for name in (*self.strata, *map(column_of, self.covariates)):
            if folded(name) in outcomes:
                raise InputError(
                    f"{name!r} is not known at baseline, so it cannot be a stratum or covariate"
                )
        if len(set(map(folded, self.strata))) < len(self.strata):
            raise InputError("a stratification factor is named twice")

    @property
    def status(self) -> str:
        return str(self.event if self.censor is None else self.censor)

    @property
    def names(self) -> list[str]:
        """Every column that must be there."""
        others = [*self.strata, *map(column_of, self.covariates), *self.where]
        return [self.time, self.status, self.treatment, *others, *filter(None, [self.order])]


@dataclass(frozen=True)
class Trial:
    """Each array is (patients,), or (columns, patients) for `covariates`."""

    time: Floats
    event: Flags
    treated: Flags
    covariates: Floats
    covariate_names: list[str]
    strata: Strata
    stratum_names: dict[int, str]
    arms: tuple[str, str]
    """The control's label and the treatment's."""
    columns: ColumnRoles
    notes: list[str]


def _select(source: Source, where: Mapping[str, Any]) -> Source:
    for name, value in where.items():
        before = len(source.frame)
        source = source.keeping(rows_with(source, name, read_labels(source, name), value))
        source.notes.append(
            f"Kept the {len(source.frame):,} of {before:,} rows with {name} = {value}."
        )
    endpoints = read_labels(source, ENDPOINT).names if source.has(ENDPOINT) else []
    advice = f"choose an endpoint with --where {ENDPOINT}=... ({listing(endpoints)})"
    if source.has(SUBJECT):
        subjects = source.column(SUBJECT)
        if (again := (subjects.duplicated(keep=False) & subjects.notna()).to_numpy()).any():
            first = subjects.iloc[again.argmax()]
            rows = (subjects == first).to_numpy(bool, na_value=False)
            cause = f"{first!r} comes {rows.sum()} times, but a patient must have one row; "
            raise source.error(SUBJECT, cause + (advice if endpoints[1:] else "use --where"), rows)
    if len(endpoints) > 1:
        raise source.error(ENDPOINT, f"there are several endpoints; {advice}")
    return source


def _choose_arms(source: Source, columns: ColumnRoles) -> tuple[Source, Floats, tuple[str, str]]:
    """The rows of the two arms, and 1 for treated, 0 for control or NaN for missing."""
    name = columns.treatment
    labels = read_labels(source, name)
    named = [label_key(columns.control), label_key(columns.treated)][
        : 1 + (columns.treated is not None)
    ]
    blank = labels.rows_of([key in MISSING and key not in named for key in labels.keys])
    missing = blank | (labels.codes < 0)
    control = rows_with(source, name, labels, columns.control)
    others = np.unique(labels.codes[~control & ~missing])
    if columns.treated is not None:
        treated = rows_with(source, name, labels, columns.treated)
    elif len(others) > 1:
        raise source.error(
            name, f"the arms are {labels.shown}; name the one to compare with --treated"
        )
    else:
        treated = ~control & ~missing
    if not treated.any() or (treated & control).any():
        raise source.error(name, f"two arms are needed, but only {columns.control!r} is given")
    arms = (
        labels.names[labels.codes[control.argmax()]],
        labels.names[labels.codes[treated.argmax()]],
    )
    kept = control | treated | missing
    if not kept.all():
        source.notes.append(
            f"Left out {(~kept).sum():,} patients of other arms. The design is taken to describe "
            "these two arms alone."
        )
    return source.keeping(kept), np.where(missing, np.nan, treated)[kept], arms


def complete_rows(source: Source, values: Sequence[tuple[str, Floats]], drop: bool | None) -> Flags:
    """The rows with no missing value. `drop` is None where dropping is not on offer."""
    complete = np.ones(len(source.frame), bool)
    for name, own in values:
        if (missing := np.isnan(own)).any() and not drop:
            advice = "; --drop-missing leaves those patients out" * (drop is not None)
            raise source.error(name, f"the value is missing{advice}", missing)
        complete &= ~missing
    if dropped := (~complete).sum():
        places = source.places(source.frame.index[~complete])
        source.notes.append(f"Dropped {dropped:,} patients with missing values: {places}.")
    return complete


def _stratum_names(strata: Strata, factors: list[tuple[Labels, Floats]]) -> dict[int, str]:
    codes, examples = np.unique(strata.codes[0], return_index=True)
    return {
        int(code): " / ".join(labels.names[int(values[row])] for labels, values in factors) or "all"
        for code, row in zip(codes, examples, strict=True)
    }


def read_trial(source: Source, columns: ColumnRoles) -> Trial:
    for name in columns.names:
        source.column(name)
    if source.frame.empty:
        raise InputError(f"{source.name}: there are no patients")
    source, treated, arms = _choose_arms(_select(source, columns.where), columns)
    time = read_numbers(source, columns.time)
    if (time < 0).any():
        raise source.error(columns.time, "a time must not be negative", time < 0)
    event = read_status(source, columns.status, columns.censor is not None, columns.event_values)
    factors = [read_factor(source, name) for name in columns.strata]
    terms = [(column_of(term), *read_covariate(source, term)) for term in columns.covariates]
    arrival = read_arrival(source, columns.order) if columns.order else np.zeros(len(time))

    values = [(columns.time, time), (columns.status, event), (columns.treatment, treated)]
    values += zip(columns.strata, map(level_values, factors), strict=True)
    values += [*((name, own) for name, own, _ in terms), (str(columns.order), arrival)]
    rows = np.flatnonzero(complete_rows(source, values, columns.drop_missing))
    rows = rows[np.argsort(arrival[rows], kind="stable")]
    if not event[rows].any():
        raise source.error(columns.status, "there are no events: every patient is censored")
    if np.ptp(treated[rows]) == 0:
        raise source.error(columns.treatment, "only one arm has patients with no missing value")

    levels = [(labels, level_values(labels)[rows]) for labels in factors]
    strata = Strata.from_factors([own[None] for _, own in levels], (1, len(rows)))
    matrix = model_matrix(
        source.keeping(rows), [(name, own[rows], kind) for name, own, kind in terms]
    )
    outcomes = time[rows], event[rows] == 1, treated[rows] == 1
    return Trial(
        *outcomes, *matrix, strata, _stratum_names(strata, levels), arms, columns, source.notes
    )
