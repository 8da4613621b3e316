"""How the trial that was found performs: as assumed, under each null, and if things are worse."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import PydanticCustomError

from carsurv.decisions.hypotheses import ALL, Hypothesis
from carsurv.inference.testing.test import Test
from carsurv.simulation.cases.case import Null, Scenario
from carsurv.simulation.cases.evaluation import Probe
from carsurv.simulation.cases.expressions import names_behind
from carsurv.simulation.sizing.answers import SizeSearch
from carsurv.simulation.sizing.search import Sizer
from carsurv.simulation.study.grid import Cell, scenarios
from carsurv.simulation.summaries.looks import Bounds, Looks
from carsurv.simulation.summaries.rates import Rates
from carsurv.simulation.summaries.rows import Measures, Row, families_of
from carsurv.simulation.theory.effects import (
    QUICK_PATIENTS,
    Contrast,
    Measure,
    TrueEffect,
    endpoints_read,
    quick_true_effect,
)
from carsurv.simulation.theory.expectations import AssumedTimes

# Shares of the way from no effect, or the margin, to the effect that is hoped for.
_EFFECTS = 0.85, 0.7
_STRENGTHS = 0.5, 0
_STEP, _MOST_STEPS = 0.2, 8
_MOST_SCENARIOS = 8
# They give a hazard ratio to about three digits, which only so many replicates would notice.
_MANY_PATIENTS, _MANY_REPLICATES = 1_000_000, 10_000


def large_sample(sizer: Sizer) -> int:
    """The patients from whom a true effect is found."""
    return _MANY_PATIENTS if len(sizer.fresh(sizer.planned)) >= _MANY_REPLICATES else QUICK_PATIENTS


def true_effect(
    sizer: Sizer, cell: Cell, test: Test, hypothesis: Hypothesis, patients: int = QUICK_PATIENTS
) -> TrueEffect:
    trial = cell.scenario, sizer.seed, cell.n, cell.theta
    contrasts = [Contrast.of(cell.design.shares, hypothesis)]
    return quick_true_effect(test, sizer.level[0], *trial, contrasts, patients)


class Chance(NamedTuple):
    """That of rejecting, from trials of which some may have `failed`."""

    rate: float
    measure: Measure
    trials: int
    failed: int


@dataclass(frozen=True)
class Variant:
    """The trial under one set of assumptions."""

    sizer: Sizer
    cell: Cell

    @cached_property
    def rates(self) -> Rates:
        has_futility = any(hypothesis.futility for hypothesis in self.cell.hypotheses.values())
        return Rates(self.cell, [self.sizer.level], has_futility)

    def simulate(self, *others: Looks | Bounds) -> None:
        cell, sizer = self.cell, self.sizer
        for batch in sizer.across_batches(cell, lambda b: b.with_cell(None), sizer.fresh(cell.n)):
            families = families_of(batch := batch.with_cell(cell))
            for tally in (self.rates, *others):
                tally.add(batch, families)

    @cached_property
    def _measures(self) -> Measures:
        return Measures(lambda *place: true_effect(self.sizer, *place)[2:])

    def chance(self, test: str, aim: str, measure: Measure | None = None) -> Chance:
        """A failed trial counts against a power. A type I error is a share of the others.

        A futility rule does not bind, so only a power follows it.
        """
        row = self.rates.rate(test, self.sizer.level, aim)
        side, trials = self.sizer.level[0], row["replicates"]
        measure = measure or Measure(self._measures.columns(self.cell, test, side, aim)["measure"])
        level = row["rate_without_futility" if "rate_without_futility" in row else "rate"]
        rate = row["rejections"] / trials if measure.is_power else level
        return Chance(rate, measure, trials, row["failed"])


class Performance(NamedTuple):
    planned: Variant
    bounds: list[Row]
    """The first test's, each with what is known of its look."""
    levels: dict[tuple[str, str], Chance]
    """By test and hypothesis, where that alone is just true. One that cannot be so has none."""
    others: list[Variant]
    """With weaker effects, the case's other scenarios, weaker covariates, and no effect."""


def aimed_at(cell: Cell, aim: str) -> list[str]:
    """The hypotheses whose rejection is the aim. The first of any must start with some alpha."""
    if aim in cell.hypotheses:
        return [aim]
    return [name for name, hypothesis in cell.hypotheses.items() if aim == ALL or hypothesis.weight]


def _with(cell: Cell, **changes: Any) -> Cell:
    return replace(cell, scenario=replace(cell.scenario, **changes))


def _null_theta(sizer: Sizer, cell: Cell, hypothesis: Hypothesis) -> float:
    """0, or about the θ that puts the first test's true effect at its margin. NaN if none does."""
    test = cell.run_for(next(iter(cell.tests)), hypothesis).test
    if test.margin is None:
        return 0
    here, there = (
        true_effect(sizer, replace(cell, theta=cell.theta + step), test, hypothesis).effect
        for step in (0, _STEP)
    )
    return cell.theta + _STEP * (test.null - here) / (there - here) if there != here else np.nan


def _is_defined(cell: Cell, theta: float) -> bool:
    try:
        Probe(cell.scenario, cell.design.arms).check_times([theta])
    except PydanticCustomError:
        return False
    return bool(np.isfinite(theta))


def _weaker_effects(sizer: Sizer, cell: Cell) -> Iterator[Cell]:
    if not cell.scenario.case.uses("theta"):
        return
    nulls = [_null_theta(sizer, cell, cell.hypotheses[name]) for name in aimed_at(cell, sizer.aim)]
    # To reject them all is to reject the hardest, and to reject any, the easiest.
    null = (min if sizer.aim == ALL else max)(nulls, key=lambda theta: abs(theta - cell.theta))
    for theta in (null + share * (cell.theta - null) for share in _EFFECTS):
        if theta != cell.theta and _is_defined(cell, theta):
            yield replace(cell, theta=theta)


def _other_scenarios(search: SizeSearch, cell: Cell) -> list[Cell]:
    """The study's named ones, with the same values of whatever they do not set."""
    ours = cell.scenario
    crossed = ours.parameters.keys() - set(ours.case.set_by_scenarios)

    def is_other(scenario: Scenario) -> bool:
        is_alike = scenario.name == ours.name and scenario.title != ours.title
        return is_alike and all(scenario.parameters[k] == ours.parameters[k] for k in crossed)

    others = [*filter(is_other, scenarios(search.file, search.study))][:_MOST_SCENARIOS]
    return [_with(cell, parameters=other.parameters, title=other.title) for other in others]


def _weaker_covariates(cell: Cell) -> list[Cell]:
    """There are none unless a test uses covariates, and an event depends on some."""
    case, tests = cell.scenario.case, [run.test for run in cell.runs.values()]
    has = {"strata": case.strata, "factors": case.strata, "covariates": case.working_model}
    are_used = any(test.named or any(map(has.get, test.needs)) for test in tests)
    trees = (case.event_time_of(endpoint).tree for endpoint in case.endpoint_names)
    names = {name for tree in trees for name in names_behind(tree, case.definitions)}
    varying = {name for name, expression in case.covariates.items() if expression.is_random}
    is_modelled = case.population and case.population.model and case.is_fitted
    are_prognostic = is_modelled or names & {*varying, *case.free_names}
    return [_with(cell, strength=s) for s in _STRENGTHS] if are_used and are_prognostic else []


def _at_margin(
    sizer: Sizer, cell: Cell, null: Null, test: Test, hypothesis: Hypothesis
) -> Null | None:
    """With the hazard ratio that puts the test's true effect at its margin, if one does."""
    times = AssumedTimes(cell.scenario, cell.theta, cell.design.arms).times
    controls = times[hypothesis.endpoint or ""]["event_time"][0]
    null = replace(null, controls=np.sort(controls[~np.isnan(controls)]))
    assert test.statistic.estimand
    last = 0.0
    last_effect = 0.0
    log_ratio = test.null if test.statistic.estimand.is_ratio else _STEP
    for _ in range(_MOST_STEPS):
        null = replace(null, hazard_ratio=math.exp(log_ratio))
        *_, effect, error = true_effect(
            sizer, _with(cell, null=null), test, hypothesis, large_sample(sizer)
        )
        if abs(effect - test.null) <= max(2 * error, 1e-3 * abs(test.null)):
            return null
        if not abs(effect - last_effect) > 0:
            return None
        step = (test.null - effect) * (log_ratio - last) / (effect - last_effect)
        last, last_effect, log_ratio = log_ratio, effect, log_ratio + min(max(step, -1), 1)
    return None


def _null_of(sizer: Sizer, cell: Cell, name: str, hypothesis: Hypothesis) -> Null | None:
    """Under it the hypothesis is just true for the test, and all else is as assumed."""
    test = cell.run_for(name, hypothesis).test
    read = {hypothesis.endpoint or "", *endpoints_read(cell.scenario, test.statistic)}
    null = Null([e for e in cell.scenario.case.endpoint_names if e in read], [hypothesis.arm])
    return null if test.margin is None else _at_margin(sizer, cell, null, test, hypothesis)


def _bounds(search: SizeSearch, planned: Variant) -> list[Row]:
    """Simulate the planned trial, and give the first test's bounds."""
    if planned.cell.scenario.case.looks == 1:
        planned.simulate()
        return []
    file = search.first_as_file()
    planned.simulate(bounds := Bounds(file, search.study), looks := Looks(file, search.study))

    def place(row: Row) -> tuple[object, ...]:
        return row["test"], row.get("hypothesis"), row.get("arm"), row["look"]

    by_look, first = {place(row): row for row in looks.rows([planned.cell])}, search.first[1]
    rows = (row for row in bounds.rows([planned.cell]) if row["test"] == first and row["level"] > 0)
    return [by_look[place(row)] | row for row in rows]


def performance(search: SizeSearch, count_one: Callable[[int], object]) -> Performance:
    """Of the first answer. `count_one` is told of each simulation, with the number of them all.

    With several hypotheses, only the first test is run.
    """
    sizer, (design, first, answer) = search.sizer, search.first
    assert answer.trial
    cell = search.cell(design, answer.trial)
    if len(cell.hypotheses) > 1:
        cell = replace(cell, tests={first: cell.tests[first]})
    by_null: dict[object, Variant] = {}

    def under(null: Null) -> Variant:
        key = tuple(null.endpoints), tuple(null.arms), null.hazard_ratio
        return by_null.setdefault(key, Variant(sizer, _with(cell, null=null)))

    nulls = {
        (test, name): under(null)
        for test, (name, hypothesis) in product(cell.tests, cell.hypotheses.items())
        if (null := _null_of(sizer, cell, test, hypothesis))
    }
    cells = [*_weaker_effects(sizer, cell), *_other_scenarios(search, cell)]
    arms = cell.design.arms
    has_none = any(
        not Probe(c.scenario, arms).depends_on_treatment(c.theta) for c in [cell, *cells]
    )
    others = [Variant(sizer, other) for other in [*cells, *_weaker_covariates(cell)]]
    if not has_none:
        others.append(under(Null(cell.scenario.case.endpoint_names, range(1, arms))))
    every = {id(variant): variant for variant in [*nulls.values(), *others]}.values()
    bounds = _bounds(search, planned := Variant(sizer, cell))
    count_one(len(every) + 1)
    for variant in every:
        variant.simulate()
        count_one(len(every) + 1)
    levels = {place: variant.chance(*place, Measure.LEVEL) for place, variant in nulls.items()}
    return Performance(planned, bounds, levels, others)
