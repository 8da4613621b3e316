"""The settings that say which rows and columns are the trial, and the types of their values."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, islice
from typing import Annotated, Any, Literal, Self

import pandas as pd
from pandas.api.types import is_list_like
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from carsurv.common.errors import InputError, about, argument, argument_mistake, wrong_kind
from carsurv.common.settings import Arguments, FileName, Flag, Whole, setting
from carsurv.data.cells import ColumnLabels, CommaList, folded, possible_items, split_known
from carsurv.data.columns.conditions import (
    Condition,
    column_of_subgroup,
    columns_of_subgroup,
    parse_condition,
    possible_columns,
)
from carsurv.data.columns.covariates import column_of
from carsurv.data.columns.times import DateOrder, TimeUnit
from carsurv.data.source import Decimal, Source, in_decimals
from carsurv.plugins.loading import name_of

_MOST_VALUES = 100_000


def as_source(data: Any, decimal: Decimal | None = None) -> Source:
    if not isinstance(data, pd.DataFrame):
        raise wrong_kind("data", "a pandas DataFrame", data)
    return Source(data).with_decimal(decimal, known=True) if decimal else Source(data)


def _expected(kind: str, value: Any) -> ValueError:
    return ValueError(f"expected {kind}, but found {type(value).__name__}")


def _one(value: Any, kind: str = "one value") -> Any:
    """A DataFrame's cells and columns may be tuples."""
    if is_list_like(value) and not isinstance(value, tuple):
        raise _expected(kind, value)
    return value


def _listed(values: Any, most: int = _MOST_VALUES) -> list[Any]:
    """A range or a generator may be endless, so no more is taken than the limit allows."""
    if not is_list_like(values):
        return [] if values is None else [values]
    if isinstance(values, pd.Series | pd.Index):  # Their own items would be widened to doubles.
        values = in_decimals(pd.Series(values[: most + 1].array))
    if len(listed := list(islice(values, most + 1))) > most:
        raise ValueError(f"the limit is {most:,} items")
    return listed


def as_values(values: Any, most: int = _MOST_VALUES) -> list[Any]:
    if isinstance(values, Mapping | pd.DataFrame):
        raise _expected("a value or a list", values)
    return list(map(_one, _listed(values, most)))


def between_commas(values: Any) -> list[Any]:
    """As `as_values`, for numbers, which a flag gives as one text."""
    return as_values(values.split(",") if isinstance(values, str) else values)


def _arms(value: Any) -> list[Any]:
    return [value] if isinstance(value, tuple) else as_values(value)


def _name(name: Any) -> str:
    return name if isinstance(name, CommaList) else str(_one(name, "a column's name"))


def _names(names: Any) -> list[str]:
    if isinstance(names, pd.DataFrame):
        raise _expected("names of columns", names)
    return list(map(_name, _listed(names)))


def as_conditions(where: Any) -> list[Condition | str]:
    if isinstance(where, Mapping):
        return [
            Condition(str(name), "=", [None] if values is None else as_values(values))
            for name, values in where.items()
        ]
    conditions = as_values(where)
    if not all(isinstance(condition, str | Condition) for condition in conditions):
        raise _expected('a mapping of columns to values, or text such as "age>=65"', where)
    return conditions


def condition_texts(conditions: Iterable[Condition | str]) -> list[str]:
    return [condition if isinstance(condition, str) else condition.text for condition in conditions]


Value = Annotated[Any, BeforeValidator(_one), Flag("LABEL")]
Values = Annotated[tuple[Any, ...], BeforeValidator(as_values), Flag("A,B", "names")]
ArmLabels = Annotated[tuple[Any, ...], BeforeValidator(_arms), Flag("LABEL", "repeated")]
"""A tuple is one label."""
ColumnName = Annotated[str, BeforeValidator(_name), Flag("COL")]
OptionalName = Annotated[ColumnName | None, AfterValidator(lambda name: name or None)]
Names = Annotated[tuple[Any, ...], BeforeValidator(_names), Flag("A,B", "names")]
"""Of `Any`, since pydantic would make plain text of a `CommaList`."""
TestCall = Annotated[str, BeforeValidator(name_of), Flag("TEST")]
TestCalls = Annotated[tuple[TestCall, ...], BeforeValidator(as_values), Flag("T1,T2", "repeated")]
Conditions = Annotated[tuple[Any, ...], BeforeValidator(as_conditions), Flag("TEXT", "repeated")]


MissingCovariates = Literal["fill", "drop"]


class FileSettings(Arguments):
    """Which of a file's rows are the patients, and how it is written."""

    where: Conditions = setting(
        (),
        "Keep only the rows that meet conditions such as 'PARAMCD=OS', 'stage=I,II' or 'age>=65'. "
        "A design is still rerun on every patient, so choose a subgroup here and not beforehand.",
    )
    id: Names | None = setting(
        None, "The columns that identify a patient, if their names are unusual; '' for none."
    )
    sheet: str | None = setting(None, "The sheet, xpt member or zipped file, if there are several.")
    encoding: str | None = setting(None, "The text's encoding, such as cp1251, if it is not found.")
    date_order: DateOrder | None = setting(None, "dmy, mdy or ymd, if the dates are ambiguous.")


class OutcomeSettings(FileSettings):
    """Where the patients' times and statuses are, and how they are coded."""

    time: ColumnName | None = setting(None, "The time to the event or to censoring.")
    event: ColumnName | None = setting(None, "The status: 0/1, 1/2 (2 is the event) or words.")
    start: ColumnName | None = setting(None, "In place of `time`: the date when follow-up starts.")
    end: ColumnName | None = setting(None, "With `start`: the date of the event or of censoring.")
    censor: ColumnName | None = setting(None, "In place of `event`, as CNSR: 0 for an event.")
    entry: OptionalName = setting(None, "With `time`: the entry. Dates may need a `time_unit`.")
    time_unit: TimeUnit | None = setting(None, "What `time` counts: days, weeks, months or years.")
    first_day: Annotated[Whole, Field(ge=0, le=1)] | None = setting(
        None, "With `entry`: 1 if `time` counts the day of entry, as in most ADaM data, or else 0."
    )
    event_value: Values = setting((), "The statuses that mean an event, for any other coding.")
    censored_value: Values = setting(
        (), "The statuses that mean censored, though they look missing; '' is an empty cell."
    )
    competing_value: Values = setting((), "The statuses that mean a competing event.")
    missing_value: Values = setting(
        (), "Further marks of a missing value, such as refused, or age=999 for one column."
    )
    drop_missing: bool = setting(
        False, "Leave a patient with a missing value out of the analyses that need that value."
    )
    decimal: Decimal | None = setting(None, "The decimal mark, . or , if it is ambiguous.")


class TrialSettings(OutcomeSettings):
    """Those, with what only an analysis and a forecast take."""

    patients: FileName = setting(
        None, "A second table with one row for each patient, such as ADSL, to join by identifier."
    )
    reason: OptionalName = setting(None, "Why each patient was censored, if the status cannot say.")
    dropout_value: Values = setting((), "The statuses or reasons of those who have left early.")


class ReadingSettings(TrialSettings):
    """Those, with the arms and the baseline. Not every reader needs an arm or an outcome."""

    treatment: ColumnName | None = setting(None, "The arm.")
    control: Value = setting(None, "The control arm's value.")
    treated: ArmLabels = setting(
        (), "With several arms: one to compare with the control, or all of them in their order."
    )
    missing_covariates: MissingCovariates | None = setting(
        None,
        "fill gives a missing number the mean and a flag, and a missing category a level. drop "
        "leaves the patient out of the tests that need it, and is the default with `drop_missing`.",
    )
    strata: Names = setting((), "The factors that the design balanced.")
    covariates: Names = setting((), "The working model. Text, and factor(site), are categories.")
    subgroups: Names = setting(
        (), "Factors, or cuts such as 'age>=65', for hazard ratios by level."
    )
    baseline: Names = setting((), "The baseline table's columns; by default those in use.")
    order: OptionalName = setting(
        None,
        "Numbers or dates that give the order of arrival; by default `entry` or `start`. Where it "
        "is not known, reruns of the design take random orders.",
    )
    rows_in_order: bool = setting(
        False, "The rows are in order of arrival. Beside a column of it, they settle its ties."
    )
    convert_to: TimeUnit | None = setting(
        None, "Another unit to analyse in. All times but `entry` and `looks` are then in it."
    )
    labels: Annotated[ColumnLabels, Flag("YAML", "yaml")] = setting(
        {}, "What columns and levels are called: {sex: {label: Sex, levels: {0: Female, 1: Male}}}."
    )

    @model_validator(mode="after")
    def _check_outcomes(self) -> Self:
        if (self.treatment is None) != (self.control is None):
            raise InputError(f"{argument('treatment')} and {argument('control')} go together")
        if self.outcomes or self.covariates:
            self._check_follow_up()
        return self

    def _check_follow_up(self) -> None:
        by_time = self.time is not None and self.start is None and self.end is None
        by_dates = self.time is None and self.start is not None and self.end is not None
        if not (by_time or by_dates):
            raise InputError(
                f"name the follow-up in one way: either {argument('time')}, or "
                f"{argument('start')} and {argument('end')}"
            )
        if self.entry and self.start:
            raise InputError(
                f"{argument('start')} is the entry already; leave out {argument('entry')}"
            )
        if self.first_day is not None and not self.entry:
            raise argument_mistake(f"it is for {argument('entry')}", "first_day")
        if (self.event is None) == (self.censor is None):
            raise InputError(
                f"name one status column: either {argument('event')} or {argument('censor')}"
            )
        if len(set(map(folded, self.outcomes))) < len(self.outcomes):
            raise InputError("the time, the status and the treatment must be different columns")

    @property
    def fills_gaps(self) -> bool:
        """A missing covariate costs no patient."""
        return (self.missing_covariates or ("drop" if self.drop_missing else "fill")) == "fill"

    @property
    def status(self) -> str:
        return str(self.event if self.censor is None else self.censor)

    @property
    def reasons(self) -> str:
        """The column that says why a patient was censored."""
        return self.reason or self.status

    @property
    def times(self) -> list[str]:
        """The time, or the start and the end."""
        return [name for name in (self.time, self.start, self.end) if name is not None]

    @property
    def outcomes(self) -> list[str]:
        """The columns that every analysis needs."""
        named = *self.times, self.event, self.censor, self.treatment
        return [name for name in named if name is not None]


class ColumnRoles(ReadingSettings):
    """Those, with what the rest of a plan and the table's own contents add."""

    factors: Sequence[str] = ()
    """Those that a test stratifies on by name."""
    terms: Sequence[str] = ()
    """Those that a test is adjusted for by name."""
    subgroup_columns: Sequence[str] = ()
    """The column behind each of the `subgroups`, which `found_in` settles."""
    populations: Sequence[Conditions] = ()
    """The conditions that hypotheses choose their patients by."""
    may_drop: bool = True
    """The command has `drop_missing`, so a message may advise it."""

    def changed(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    @property
    def analysed(self) -> list[str]:
        """The columns whose values enter an analysis."""
        names = [*self.outcomes, *possible_items(self.strata), *self.factors]
        names += map(column_of, [*possible_items([*self.covariates, *self.baseline]), *self.terms])
        names += self.subgroup_columns
        return names + [name for name in (self.order, self.entry) if name is not None]

    @property
    def filters(self) -> list[str]:
        """The columns that choose the rows."""
        return [
            name
            for condition in chain(self.where, *self.populations)
            for name in possible_columns(condition)
        ]

    @property
    def names(self) -> list[str]:
        """Every column to read. Until `found_in`, this has every name that could be meant."""
        names = [*self.analysed, *self.filters, *possible_items(self.id or ())]
        names += filter(None, [self.reason])
        subgroups = () if self.subgroup_columns else possible_items(self.subgroups)
        return names + [name for text in subgroups for name in columns_of_subgroup(text)]

    def _is_outcome(self, name: str) -> bool:
        return folded(name) in (
            folded(outcome) for outcome in self.outcomes if outcome != self.start
        )

    def require_baseline(self, name: str, role: str) -> None:
        if self._is_outcome(name):
            raise InputError(f"{name!r} is not known at baseline, so it cannot {role}")

    def found_in(self, source: Source) -> Self:
        """These roles with lists and conditions taken apart, which needs the table's headings."""

        def split(names: Sequence[str]) -> tuple[str, ...]:
            items = split_known(names, lambda name: source.has(column_of(name)))
            return tuple(item for item in items if item != "")

        texts = split_known(self.subgroups, lambda t: source.has(column_of_subgroup(source, t)))
        subgroups = tuple({folded(text): text for text in texts if text != ""}.values())
        roles = self.changed(
            strata=split(self.strata),
            covariates=split(self.covariates),
            baseline=tuple(dict.fromkeys(split(self.baseline))),
            subgroups=subgroups,
            subgroup_columns=[column_of_subgroup(source, text) for text in subgroups],
            id=None if self.id is None else split(self.id),
            where=[parse_condition(condition, source) for condition in self.where],
        )
        for name in (*roles.strata, *map(column_of, roles.covariates)):
            self.require_baseline(name, "be a stratum or covariate")
        for name in roles.subgroup_columns:
            self.require_baseline(name, "define subgroups")
        if self.order and self._is_outcome(self.order):
            cause = f"{self.order!r} is not known on arrival, so it cannot give that order"
            raise argument_mistake(f"{cause}; leave it out", "order")
        if len(set(map(folded, roles.strata))) < len(roles.strata):
            raise InputError("a stratification factor is named twice")
        for key, names in roles._columns_by_key().items():
            for position, name in enumerate(names):
                with about(key, position):
                    source.position(name)
        return roles

    def _columns_by_key(self) -> dict[str, Sequence[str]]:
        """Once they are found in a table."""
        single = "time", "start", "end", "event", "censor", "treatment", "order", "entry", "reason"
        return {key: [name] for key in single if (name := getattr(self, key)) is not None} | {
            "strata": self.strata,
            "covariates": list(map(column_of, self.covariates)),
            "baseline": list(map(column_of, self.baseline)),
            "subgroups": self.subgroup_columns,
            "where": [condition.column for condition in self.where],
            "id": self.id or (),
        }
