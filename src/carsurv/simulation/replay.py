"""One replicate's trial as a table, cut at its last look, with what a run stores for it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from carsurv.data.patients.status import COMPETING
from carsurv.inference.result import ALTERNATIVES, Alternatives
from carsurv.inference.testing.test import Test, factors_of, terms_of
from carsurv.inference.trials import Term
from carsurv.numerics.arrays import Arms, Floats
from carsurv.plugins.loading import listening
from carsurv.simulation.cases.expressions import Call, Expression, Name, parse
from carsurv.simulation.cases.patients import CutData, Patients, cut, follow_up, planned_looks
from carsurv.simulation.engine import Replicates, simulate
from carsurv.simulation.study.grid import Cell


class Replay(NamedTuple):
    data: pd.DataFrame
    strata: list[str]
    covariates: list[str]
    """`strata` and `covariates` name the columns as `analyze` takes them."""
    tests: dict[str, Test]
    """Those of all the cell's runs, with their factors and terms named as columns."""
    populations: dict[str, str]
    """For each condition of a hypothesis, the column that is 1 where it is met."""
    stored: Replicates
    faults: list[str]
    """What went wrong in each plug-in that failed."""


def outcome_columns(endpoint: str) -> tuple[str, str]:
    """Those of its time and its status, which is 0 if censored, 1 for the event, or `COMPETING`."""
    return (f"{endpoint}_time", f"{endpoint}_event") if endpoint else ("time", "event")


class _Columns:
    """The table's columns, each (patients,). A case's names must not clash with the table's."""

    def __init__(
        self, patients: Patients, arms: Arms, cuts: dict[str, CutData], cell: Cell
    ) -> None:
        case = cell.scenario.case
        self.by_name: dict[str, np.ndarray] = {
            "patient": np.arange(1, cell.n + 1),
            "treated": (arms[0] > 0).astype(int),
        }
        for endpoint, data in cuts.items():
            # A patient who is never censored and never has the event outlasts all the others.
            is_finite, (time, event) = np.isfinite(data.time[0]), outcome_columns(endpoint)
            longest = data.time[0, is_finite].max(initial=0)
            self.by_name[time] = np.where(is_finite, data.time[0], longest)
            competing = 0 if data.competing is None else COMPETING * data.competing[0]
            self.by_name[event] = data.event[0].astype(int) + competing
        if cell.design.arms > 2:
            self.by_name["arm"] = arms[0].astype(int)
        if case.entry_time or case.accrual or case.looks > 1:
            self.by_name["entry"] = patients.entry[0]
        names = [*case.free_names, *case.covariates]
        self._covariates = {name: self._add(name, patients.covariate(name)) for name in names}

    def _add(self, name: str, values: Floats) -> str:
        """Add (1, patients) values, and give the name that they got."""
        while name.casefold() in map(str.casefold, self.by_name):
            name += "_"
        with np.errstate(invalid="ignore"):
            is_whole = (values % 1 == 0).all() and abs(values).max() < 1e15
        self.by_name[name] = values[0].astype(int) if is_whole else values[0]
        return name

    def name_for(self, expression: Expression, new_name: str, values: Floats) -> str:
        """A bare covariate has its column already. Any other expression gets a new one."""
        node = expression.tree
        if isinstance(node, Call) and expression.is_factor:
            [node] = node.arguments
        if isinstance(node, Name) and node.level is None and node.name in self._covariates:
            return self._covariates[node.name]
        return self._add(new_name, values)

    def term_for(self, term: Term, new_name: str) -> str:
        if np.isnan(term.values).any():  # The covariate's own column has them filled.
            name = self._add(new_name, term.values)
        else:
            name = self.name_for(parse(term.name), new_name, term.values)
        return f"factor({name})" if term.is_factor else name


def _on_columns(test: Test, factors: dict[str, str], terms: dict[str, str]) -> Test:
    if test.terms:
        test = test.changed(adjusted=tuple(dict.fromkeys(terms[t] for t in test.terms)))
    if not test.statistic.factors:
        return test
    return test.stratified_on(tuple(dict.fromkeys(factors[f] for f in test.statistic.factors)))


def replay(
    cell: Cell, seed: int, resamples: int, replicate: int, sides: Alternatives = ALTERNATIVES
) -> Replay:
    case = cell.scenario.case
    patients = Patients(cell.scenario, seed, cell.n, np.array([replicate]))
    arms = patients.assign(cell.design)
    followed, last = follow_up(patients, cell.theta, arms), planned_looks(cell.scenario)[-1]
    cuts = {endpoint: cut(followed, last, endpoint) for endpoint in case.endpoint_names}
    used = {run.name: run.test for run in cell.runs.values()}

    columns = _Columns(patients, arms, cuts, cell)
    strata = []
    for k, (factor, values) in enumerate(zip(case.strata, patients.factors, strict=True), 1):
        strata.append(columns.name_for(factor, f"stratum_{k}", values))
    covariates = []
    for k, term in enumerate(patients.terms, 1):
        covariates.append(columns.term_for(term, f"term_{k}"))
    of_factors = {
        text: columns.name_for(parse(text), f"factor_{k}", patients.factor(text))
        for k, text in enumerate(factors_of(used.values()), 1)
    }
    of_terms = {
        text: columns.term_for(patients.term(text), f"term_{k}")
        for k, text in enumerate(terms_of(used.values()), len(covariates) + 1)
    }
    tests = {name: _on_columns(test, of_factors, of_terms) for name, test in used.items()}
    conditions = dict.fromkeys(run.where for run in cell.runs.values() if run.where)
    populations = {
        where: columns.name_for(parse(where), f"population_{k}", patients.population(where) * 1.0)
        for k, where in enumerate(conditions, 1)
    }

    with listening() as faults:
        [stored] = simulate([cell], seed, resamples, replicate, replicate + 1, sides)
    table = pd.DataFrame(columns.by_name)[cuts[case.counted_endpoint].entered[0]]
    return Replay(table, strata, covariates, tests, populations, stored, list(faults.values()))
