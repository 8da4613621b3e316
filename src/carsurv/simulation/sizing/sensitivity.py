"""How a trial of the size that was found fares if its assumptions were too hopeful."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from pydantic_core import PydanticCustomError

from carsurv.cases.probe import Probe
from carsurv.decisions.hypotheses import ALL, Hypothesis
from carsurv.decisions.stopping import Level
from carsurv.simulation.sizing.power import Power
from carsurv.simulation.sizing.search import Sizer
from carsurv.study.cells import Cell
from carsurv.theory.effects import Contrast
from carsurv.theory.margins import quick_standing

# Shares of the way from no effect, or the margin, to the effect that is hoped for.
_EFFECTS = 1, 0.85, 0.7
_STRENGTHS = 1, 0.5, 0
_STEP = 0.2


class Sensitivity(NamedTuple):
    powers: dict[tuple[float, float], dict[str, Power]]
    """By the covariates' strength and θ, and then by test. The assumed pair is first."""
    levels: dict[str, Power]
    """With no effect, if that is the null hypothesis of all that is aimed at."""


def _aimed(cell: Cell, aim: str) -> list[Hypothesis]:
    """Those whose rejection is the aim. The first of any must start with some alpha."""
    if aim in cell.hypotheses:
        return [cell.hypotheses[aim]]
    return [each for each in cell.hypotheses.values() if aim == ALL or each.weight]


def _null_theta(cell: Cell, hypothesis: Hypothesis, seed: int, level: Level) -> float:
    """0, or about the θ that puts the first test's true effect at its margin. NaN if none does."""
    test = cell.run_for(next(iter(cell.tests)), hypothesis).test
    if test.margin is None:
        return 0
    trial, contrasts = (cell.scenario, seed, cell.n), [Contrast.of(cell.design.shares, hypothesis)]
    here, there = (
        quick_standing(test, level[0], *trial, cell.theta + step, contrasts).effect
        for step in (0, _STEP)
    )
    return cell.theta + _STEP * (test.null - here) / (there - here) if there != here else np.nan


def _is_defined(cell: Cell, theta: float) -> bool:
    try:
        Probe(cell.scenario, cell.design.arms).check_times([theta])
    except PydanticCustomError:
        return False
    return bool(np.isfinite(theta))


def sensitivity(sizer: Sizer, cell: Cell, count_one: Callable[[int], object]) -> Sensitivity:
    """`count_one` is told of each finished trial, with the number of them all."""
    aimed, case = _aimed(cell, sizer.aim), cell.scenario.case
    nulls = [_null_theta(cell, each, sizer.seed, sizer.level) for each in aimed]
    # To reject them all is to reject the hardest, and to reject any, the easiest.
    null = (min if sizer.aim == ALL else max)(nulls, key=lambda each: abs(each - cell.theta))
    weaker = (null + share * (cell.theta - null) for share in _EFFECTS[1:])
    thetas = dict.fromkeys([cell.theta, *(each for each in weaker if _is_defined(cell, each))])
    strengths = _STRENGTHS if case.covariates or case.population else _STRENGTHS[:1]
    places = [*product(strengths, thetas)]
    if (
        all(cell.run_for(*each).test.margin is None for each in product(cell.tests, aimed))
        and _is_defined(cell, 0)
        and not Probe(cell.scenario, cell.design.arms).depends_on_treatment(0)
    ):
        places.append((1, 0))
    powers = {}
    for strength, theta in places:
        scenario = replace(cell.scenario, strength=strength)
        weakened = replace(cell, scenario=scenario, theta=theta)
        powers[strength, theta] = sizer.powers(weakened, afresh=True)
        count_one(len(places))
    return Sensitivity(powers, {} if 0 in thetas else powers.pop((1, 0), {}))
