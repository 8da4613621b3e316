"""One replicate's trial as a table, cut at its last look, with what a run stores for it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from carsurv.cases.cut import cut
from carsurv.cases.expressions import Call, Expression, Name, parse
from carsurv.cases.follow_up import follow_up
from carsurv.cases.patients import Patients
from carsurv.cases.schedule import planned_looks
from carsurv.inference.test import Test, factors_of
from carsurv.plugins.faults import listening
from carsurv.simulation.engine import Replicates, simulate
from carsurv.study.cells import Cell


class Replay(NamedTuple):
    data: pd.DataFrame
    strata: list[str]
    covariates: list[str]
    """`strata` and `covariates` name the columns as `analyze` takes them."""
    tests: dict[str, Test]
    """With the factors that they stratify on named as columns."""
    stored: Replicates
    faults: list[str]
    """What went wrong in each plug-in that failed."""


def replay(cell: Cell, seed: int, resamples: int, replicate: int) -> Replay:
    case = cell.scenario.case
    patients = Patients(cell.scenario, seed, cell.n, np.array([replicate]))
    arms = patients.assign(cell.design)
    data = cut(follow_up(patients, cell.theta, arms), planned_looks(cell.scenario)[-1])
    time, event = data.time[0], data.event[0]
    # A patient who is never censored and never has the event outlasts all the others.
    time = np.where(np.isfinite(time), time, time[np.isfinite(time)].max(initial=0))
    columns = {"patient": np.arange(1, cell.n + 1), "treated": (arms[0] > 0) * 1}
    columns |= {"time": time, "event": event * 1}
    if cell.design.arms > 2:
        columns["arm"] = arms[0].astype(int)
    if case.entry_time or case.accrual or case.looks > 1:
        columns["entry"] = patients.entry[0]

    def add(name: str, values: np.ndarray) -> str:
        while name.casefold() in map(str.casefold, columns):
            name += "_"
        columns[name] = (
            values[0].astype(int)
            if (values % 1 == 0).all() and abs(values).max() < 1e15
            else values[0]
        )
        return name

    with np.errstate(invalid="ignore"):
        names = {name: add(name, patients.covariate(name)) for name in case.covariates}

    def column_for(expression: Expression, fallback: str, values: np.ndarray) -> str:
        node = expression.tree
        node = node.arguments[0] if isinstance(node, Call) and expression.is_factor else node
        return (isinstance(node, Name) and names.get(node.name)) or add(fallback, values)

    factors = enumerate(zip(case.strata, patients.factors, strict=True), 1)
    strata = [column_for(each, f"stratum_{k}", values) for k, (each, values) in factors]
    covariates = []
    for k, (term, values) in enumerate(zip(case.working_model, patients.terms, strict=True), 1):
        name = column_for(term, f"term_{k}", values)
        covariates.append(f"factor({name})" if term.is_factor else name)
    named = {
        text: column_for(parse(text), f"factor_{k}", patients.factor(text))
        for k, text in enumerate(factors_of(cell.tests.values()), 1)
    }
    tests = {
        name: test.stratified_on(tuple(dict.fromkeys(named[f] for f in test.statistic.factors)))
        if test.statistic.factors
        else test
        for name, test in cell.tests.items()
    }
    with listening() as faults:
        [stored] = simulate([cell], seed, resamples, replicate, replicate + 1)
    table = pd.DataFrame(columns)[data.entered[0]]
    return Replay(table, strata, covariates, tests, stored, list(faults.values()))
