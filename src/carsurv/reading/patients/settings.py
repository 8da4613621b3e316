"""The settings that say which rows and columns are the trial, and the types of their values."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Annotated, Any, Self

import pandas as pd
from pandas.api.types import is_list_like
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from carsurv.common.caller import argument
from carsurv.common.errors import InputError, about, argument_mistake, wrong_kind
from carsurv.common.settings import Arguments
from carsurv.plugins.registration import name_of
from carsurv.reading.cells import ColumnLabels, Listed, folded, possible_items, split_known
from carsurv.reading.columns.conditions import (
    Condition,
    column_of_subgroup,
    columns_of_subgroup,
    parse_condition,
    possible_columns,
)
from carsurv.reading.columns.covariates import column_of
from carsurv.reading.columns.times import DateOrder, TimeUnit
from carsurv.reading.source import Decimal, Source, in_decimals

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
    return name if isinstance(name, Listed) else str(_one(name, "a column's name"))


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
    if not all(isinstance(each, str | Condition) for each in conditions):
        raise _expected('a mapping of columns to values, or text such as "age>=65"', where)
    return conditions


def condition_texts(conditions: Iterable[Condition | str]) -> list[str]:
    return [each if isinstance(each, str) else each.text for each in conditions]


Value = Annotated[Any, BeforeValidator(_one)]
Values = Annotated[tuple[Any, ...], BeforeValidator(as_values)]
ArmLabels = Annotated[tuple[Any, ...], BeforeValidator(_arms)]
"""A tuple is one label."""
ColumnName = Annotated[str, BeforeValidator(_name)]
OptionalName = Annotated[ColumnName | None, AfterValidator(lambda name: name or None)]
Names = Annotated[tuple[Any, ...], BeforeValidator(_names)]
"""Of `Any`, since pydantic would make plain text of a `Listed`."""
TestCall = Annotated[str, BeforeValidator(name_of)]
TestCalls = Annotated[tuple[TestCall, ...], BeforeValidator(as_values)]
Conditions = Annotated[tuple[Any, ...], BeforeValidator(as_conditions)]


class ReadingSettings(Arguments):
    """Which of a table's rows and columns are the trial, and how they are written."""

    time: ColumnName | None = None
    start: ColumnName | None = None
    end: ColumnName | None = None
    event: ColumnName | None = None
    censor: ColumnName | None = None
    treatment: ColumnName
    control: Value
    treated: ArmLabels = ()
    strata: Names = ()
    covariates: Names = ()
    subgroups: Names = ()
    baseline: Names = ()
    order: OptionalName = None
    rows_in_order: bool | None = False
    entry: OptionalName = None
    id: Names | None = None
    """None leaves it to be recognized; with no names, nothing identifies the patients."""
    where: Conditions = ()
    event_value: Values = ()
    censored_value: Values = ()
    competing_value: Values = ()
    dropout_value: Values = ()
    reason: OptionalName = None
    missing_value: Values = ()
    drop_missing: bool | None = False
    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    time_unit: TimeUnit | None = None
    convert_to: TimeUnit | None = None
    sheet: str | None = None
    encoding: str | None = None
    labels: ColumnLabels = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_outcomes(self) -> Self:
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
        if (self.event is None) == (self.censor is None):
            raise InputError(
                f"name one status column: either {argument('event')} or {argument('censor')}"
            )
        if len(set(map(folded, self.outcomes))) < len(self.outcomes):
            raise InputError("the time, the status and the treatment must be different columns")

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
        return [*self.times, self.status, self.treatment]


class ColumnRoles(ReadingSettings):
    """Those, with what the rest of a plan and the table's own contents add."""

    factors: Sequence[str] = ()
    """Those that a test stratifies on by name."""
    terms: Sequence[str] = ()
    """Those that a test is adjusted for by name."""
    subgroup_columns: Sequence[str] = ()
    """The column behind each of the `subgroups`, which `found_in` settles."""
    arm: Any = None
    """The one to compare with the control, if the table has a choice."""
    has_design_of_all_arms: bool = False
    """Any other arms are known to the design, so leaving them out needs no note."""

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
        return [name for condition in self.where for name in possible_columns(condition)]

    @property
    def names(self) -> list[str]:
        """Every column to read. Until `found_in`, this has every name that could be meant."""
        names = [*self.analysed, *self.filters, *possible_items(self.id or ())]
        subgroups = () if self.subgroup_columns else possible_items(self.subgroups)
        return names + [name for text in subgroups for name in columns_of_subgroup(text)]

    def found_in(self, source: Source) -> Self:
        """These roles with lists and conditions taken apart, which needs the table's headings."""

        def split(names: Sequence[str]) -> list[str]:
            items = split_known(names, lambda name: source.has(column_of(name)))
            return [item for item in items if item != ""]

        texts = split_known(self.subgroups, lambda t: source.has(column_of_subgroup(source, t)))
        subgroups = list({folded(text): text for text in texts if text != ""}.values())
        roles = self.changed(
            strata=split(self.strata),
            covariates=split(self.covariates),
            baseline=list(dict.fromkeys(split(self.baseline))),
            subgroups=subgroups,
            subgroup_columns=[column_of_subgroup(source, text) for text in subgroups],
            id=None if self.id is None else split(self.id),
            where=[parse_condition(condition, source) for condition in self.where],
        )
        later = [folded(name) for name in self.outcomes if name != self.start]
        baseline = [*roles.strata, *roles.factors, *map(column_of, roles.covariates)]
        baseline += map(column_of, roles.terms)
        for name in (*baseline, *roles.subgroup_columns):
            if folded(name) in later:
                role = "be a stratum or covariate" if name in baseline else "define subgroups"
                raise InputError(f"{name!r} is not known at baseline, so it cannot {role}")
        if self.order and folded(self.order) in later:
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
        single = "time", "start", "end", "event", "censor", "treatment", "order", "entry"
        return {key: [name] for key in single if (name := getattr(self, key)) is not None} | {
            "strata": self.strata,
            "covariates": list(map(column_of, self.covariates)),
            "baseline": list(map(column_of, self.baseline)),
            "subgroups": self.subgroup_columns,
            "where": self.filters,
            "id": self.id or (),
        }
