"""Which columns a user chose, and for what."""

from collections.abc import Sequence
from typing import Any, Self

from pydantic import Field, model_validator

from carsurv.common.caller import argument
from carsurv.common.errors import InputError, about, argument_mistake
from carsurv.common.settings import Arguments
from carsurv.reading.columns.conditions import parse_condition, possible_columns
from carsurv.reading.columns.covariates import column_of
from carsurv.reading.columns.dates import DateOrder
from carsurv.reading.columns.subgroups import column_of_subgroup, columns_of_subgroup
from carsurv.reading.columns.units import TimeUnit
from carsurv.reading.patients.arguments import (
    ArmLabels,
    ColumnName,
    Conditions,
    Names,
    OptionalName,
    Value,
    Values,
)
from carsurv.reading.table.cells import folded
from carsurv.reading.table.commas import possible_items, split_known
from carsurv.reading.table.source import Decimal, Source
from carsurv.reading.table.titles import ColumnLabels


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
