"""A case's `population`: the file whose rows its patients are drawn from.

The rows are read from the user's file, and never written anywhere.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator
from pydantic.json_schema import SkipJsonSchema

from carsurv.common.errors import InputError, counted, in_plan, keys_and_cause
from carsurv.common.memory import Remembering
from carsurv.common.notes import Note, notes_and_warnings, taking_notes
from carsurv.common.settings import Settings, Several, mistake, setting
from carsurv.common.text import joined
from carsurv.data.cells import CommaList, tidy
from carsurv.data.columns.times import DateOrder, TimeUnit
from carsurv.data.files.opening import read_table
from carsurv.data.patients.earlier import Column, EarlierTrial, Outcomes
from carsurv.data.patients.settings import (
    ColumnRoles,
    MissingCovariates,
    as_conditions,
    condition_texts,
)
from carsurv.data.source import Decimal, Source
from carsurv.numerics.arrays import Floats
from carsurv.simulation.cases.prognosis import (
    FEWEST_EVENTS,
    BaselineHazard,
    Prognosis,
    fit_prognosis,
)

_LISTS = "id", "event_value", "censored_value", "competing_value", "missing_value"
_ROLES = {"model": "covariates", "columns": "strata"}
MOST_MODELLED = 100_000


@dataclass(frozen=True, eq=False)
class PopulationSource:
    """All that a worker needs to draw the same patients."""

    data: Path | pd.DataFrame
    sha256: str = ""
    prognosis: Prognosis | None = None

    def as_data(self) -> dict[str, Any]:
        path = str(self.data.absolute()) if isinstance(self.data, Path) else ""
        return {"path": path, "sha256": self.sha256, "prognosis": self.prognosis}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "PopulationSource":
        prognosis = data["prognosis"] and Prognosis(*data["prognosis"])
        return cls(Path(data["path"]), data["sha256"], prognosis)


def as_name(heading: object) -> str:
    """What an expression calls a column: `Age (years)` is Age_years."""
    text = tidy(heading)
    name = text if text.isidentifier() else re.sub(r"\W+", "_", text).strip("_")
    return f"_{name}" if name[:1].isdigit() else name


def headings_by_name(table: Source) -> dict[str, list[str]]:
    """Those that each name could mean, in capitals or not. One that is just that name wins."""
    as_written: dict[str, list[str]] = defaultdict(list)
    in_other_case: dict[str, list[str]] = defaultdict(list)
    headings = [heading for heading in dict.fromkeys(map(tidy, table.headings)) if as_name(heading)]
    for heading in headings:
        as_written[name := as_name(heading)].append(heading)
        for form in {name.upper(), name.capitalize(), name.lower()} - {name}:
            in_other_case[form].append(heading)
    exact = {heading: [heading] for heading in headings if as_name(heading) == heading}
    return {**in_other_case, **as_written, **exact}


def heading_for(name: str, headings: Sequence[str]) -> str:
    """The only one of the `headings` that a name could mean."""
    if len(headings) > 1:
        columns = joined(map(repr, headings))
        raise mistake(f"the columns {columns} would all be called {name}; rename them in the file")
    return headings[0]


@contextmanager
def _as_mistake() -> Iterator[None]:
    """The reader's errors as those of a population's keys."""
    try:
        with in_plan(True):
            yield
    except InputError as error:
        keys, cause = keys_and_cause(error)
        ours = {role: key for key, role in _ROLES.items()}
        raise mistake(cause, *(ours.get(str(key), key) for key in keys)) from None


@lru_cache(maxsize=8)
def _fitted(matrix: bytes, *outcomes: bytes) -> Prognosis:
    """A command may load its study file twice, and several cases may share a population."""
    kinds = zip(outcomes, (float, np.bool_, np.bool_, int), strict=True)
    arrays = Outcomes._make(np.frombuffer(data, kind) for data, kind in kinds)
    return fit_prognosis(np.frombuffer(matrix).reshape(-1, len(arrays.time)), arrays)


@dataclass(frozen=True, eq=False)
class Pool(Remembering):
    stated: dict[str, Any]
    found: PopulationSource
    _notes: list[Note] = field(default_factory=list, init=False)

    @cached_property
    def _roles(self) -> ColumnRoles:
        keys = {_ROLES.get(key, key): value for key, value in self.stated.items()}
        keys |= {k: [*map(CommaList, keys[k])] for k in (*_LISTS, *_ROLES.values()) if k in keys}
        with _as_mistake():
            return ColumnRoles.checked(**keys)

    def table(self, *further: str) -> Source:
        """With the population's own columns, and any of these that the file has."""
        roles, data = self._roles, self.found.data
        with _as_mistake():
            names = [*roles.names, *further]
            source = read_table(data, names, roles.sheet, roles.decimal, roles.encoding)
        if source.sha256 and self.found.sha256 not in ("", source.sha256):
            raise mistake(f"{data} changed while it was in use; run the command again")
        return source.with_labels(roles.labels)

    def _read(self, *further: str) -> EarlierTrial:
        with _as_mistake():
            return EarlierTrial.read(self.table(*further), self._roles)

    @cached_property
    def trial(self) -> EarlierTrial:
        with taking_notes(self._notes):
            return self._read()

    def notes_and_warnings(self) -> tuple[list[str], list[str]]:
        """Of how its rows were read, and any model made."""
        self.trial  # noqa: B018 (Reading takes them.)
        return notes_and_warnings(self._notes)

    def __len__(self) -> int:
        return len(self.trial.source.frame)

    @cached_property
    def headings(self) -> dict[str, list[str]]:
        return headings_by_name(self.trial.source)

    @property
    def terms(self) -> list[str]:
        """The model's, as a working model has them."""
        source, terms = self.trial.source, []
        for column, _, is_factor in self.trial.terms:
            name = as_name(heading := tidy(source.frame.columns[source.position(column)]))
            heading_for(name, [*dict.fromkeys([heading, *self.headings.get(name, ())])])
            terms.append(f"factor({name})" if is_factor else name)
        return terms

    def _heading(self, name: str) -> str:
        return heading_for(name, self.headings[name])

    def _having(self, name: str) -> EarlierTrial:
        """A test may name a column that the case does not, and that was not read."""
        heading = self._heading(name)
        return self.trial if self.trial.source.has(heading) else self._read(heading)

    def column(self, name: str) -> Column:
        def read() -> Column:
            with _as_mistake():
                return self._having(name).column(self._heading(name))

        return self.once(name, read)

    def values(self, name: str, level: str | None = None) -> Floats:
        """A column's, or 1 where it has the `level` and 0 elsewhere."""

        def compare() -> Floats:
            with _as_mistake():
                return self._having(name).has_level(self._heading(name), str(level)) * 1.0

        values = self.column(name).values
        return values if level is None else self.once((name, level), compare)

    @cached_property
    def matrix(self) -> tuple[Floats, list[str]]:
        with _as_mistake(), taking_notes(self._notes):
            return self.trial.model_matrix()

    @property
    def controls(self) -> Outcomes:
        assert self.trial.outcomes
        return self.trial.outcomes.at(self.trial.outcomes.arm == 0)

    def with_prognosis(self) -> PopulationSource:
        outcomes = self.trial.outcomes
        assert outcomes
        events = int((self.controls.event & (self.controls.time > 0)).sum())
        if events < FEWEST_EVENTS:
            found = counted(events, "event")
            raise mistake(
                f"`fitted` needs {FEWEST_EVENTS} events on control, but there are {found}"
            )
        if self.trial.terms and len(self) > MOST_MODELLED:
            raise mistake(f"the limit for a model is {MOST_MODELLED:,} rows; use a sample", "model")
        prognosis = _fitted(*(array.tobytes() for array in (self.matrix[0], *outcomes)))
        return replace(self.found, prognosis=prognosis)

    @cached_property
    def risk(self) -> Floats:
        """Each row's hazard, over the baseline's."""
        assert self.found.prognosis
        scores = np.array(self.found.prognosis.coefficients) @ self.matrix[0]
        return np.exp(scores - scores.mean())

    @cached_property
    def baseline(self) -> BaselineHazard:
        assert self.trial.outcomes
        return BaselineHazard.fit(self.controls, self.risk[self.trial.outcomes.arm == 0])


def cell_text(value: Any) -> Any:
    """Python's numbers and truth values as a study file would have them."""
    return str(value) if isinstance(value, int | float) else value


def conditions_by_column(where: Any) -> Any:
    if not isinstance(where, dict):
        return where
    return condition_texts(as_conditions(where))


def file_alone(value: Any) -> Any:
    return value if isinstance(value, dict | Population) else {"file": value}


def _found(value: Any) -> Any:
    return PopulationSource.from_data(value) if isinstance(value, dict) else value


_Cell = Annotated[str, BeforeValidator(cell_text)]
_Source = Annotated[Any, PlainValidator(_found), PlainSerializer(lambda found: found.as_data())]


class Population(Settings):
    """Each patient is one of a file's rows, whose columns are covariates.

    Its keys but `file`, `model` and `columns` are those of an analysis plan.
    """

    file: str = setting(
        ..., "The file's path from the study file. In Python it may be a DataFrame."
    )
    where: Annotated[Several[str], BeforeValidator(conditions_by_column)] = setting(
        (), "The rows to keep, such as arm=placebo."
    )
    time: _Cell | None = None
    start: _Cell | None = None
    end: _Cell | None = None
    event: _Cell | None = None
    censor: _Cell | None = None
    model: Several[_Cell] = setting(
        (),
        "The terms of the Cox model that `fitted()` draws from. `factor(x)` gives indicators.",
        max_length=200,
    )
    columns: Several[_Cell] = setting(
        (), "Further columns that a row must have. Those that the case uses need not be named."
    )
    treatment: _Cell | None = setting(
        None,
        "With `control`, all arms give rows and coefficients, and the control gives the curve.",
    )
    control: _Cell | None = None
    id: Several[_Cell] | None = None
    event_value: Several[_Cell] = ()
    censored_value: Several[_Cell] = ()
    competing_value: Several[_Cell] = ()
    missing_value: Several[_Cell] = ()
    drop_missing: bool = False
    missing_covariates: MissingCovariates | None = None
    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    time_unit: TimeUnit | None = None
    convert_to: TimeUnit | None = None
    sheet: str | None = None
    encoding: str | None = None
    labels: dict[str, Any] = Field(default={})
    found: SkipJsonSchema[_Source | None] = setting(None, "Filled in as the study file is loaded.")

    @property
    def stated(self) -> dict[str, Any]:
        """What is taken from the file, wherever it lies."""
        return self.model_dump(mode="json", exclude={"file", "found"}, exclude_defaults=True)

    @cached_property
    def pool(self) -> "Pool":
        assert self.found
        return Pool(self.stated, self.found)
