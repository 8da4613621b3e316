"""True effects: what each estimator gives in a very large trial with the same follow-up.

As with the components, the sample is analysed in sections, whose spread gives the error. Each
section is analysed a few times with the arms rotated, so that every patient is treated in the same
share of them. The patients keep their random numbers, so most of the error cancels in the mean.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import product

import numpy as np

from carsurv.cases.case import Scenario
from carsurv.cases.cut import cut
from carsurv.cases.follow_up import follow_up
from carsurv.cases.patients import Patients
from carsurv.cases.schedule import Look, planned_looks
from carsurv.inference.comparison import compare
from carsurv.inference.test import Test, factors_of
from carsurv.inference.testing import run_tests
from carsurv.numerics.arrays import Arms, Floats
from carsurv.randomization.simple import Simple
from carsurv.theory.components import SECTIONS

# Its multiples spread evenly over the unit interval, and so give any allocation at every date.
_GOLDEN = (math.sqrt(5) - 1) / 2


def rotations(allocation: float) -> int:
    """Two at 1:1 and three at 2:1. Past five, the error that is left is not worth the time."""
    return max(2, Fraction(allocation).limit_denominator(5).denominator)


def even_arms(n: int, allocation: float, turn: float = 0) -> Arms:
    """Arms, (1, n), that keep near the allocation at every date. A `turn` below 1 rotates them."""
    return ((np.arange(n)[None] * _GOLDEN % 1 + turn) % 1 < allocation).view(np.uint8)


def _has_no_effect(patients: Patients, theta: float) -> bool:
    control, treated = (np.full(patients.shape, arm, np.uint8) for arm in (0, 1))
    return follow_up(patients, theta, control).same_as(follow_up(patients, theta, treated))


def _estimates(
    patients: Patients, look: Look, theta: float, allocation: float, tests: Sequence[Test]
) -> Iterator[list[float]]:
    """Every test's estimate under each rotation of the arms."""
    design = Simple(allocation=allocation)
    named = {str(k): test.with_estimates() for k, test in enumerate(tests)}
    turns = rotations(allocation)
    for turn in range(turns):
        arms = even_arms(patients.shape[1], allocation, turn / turns)
        trials = cut(follow_up(patients, theta, arms), look).trials(factors=factors_of(tests))
        [results] = run_tests([(compare(trials, design, arms), named)])
        yield [result.estimates["estimate"][0] for result in results.values()]


def true_effects(
    scenario: Scenario,
    seed: int,
    patients: int,
    n: int,
    thetas: Sequence[float],
    allocations: Sequence[float],
    tests: Sequence[Test],
) -> tuple[Floats, Floats]:
    """The effects and their standard errors, each (thetas, allocations, tests).

    Where the arm changes nobody's outcome the effect is exactly 0, and where a large trial has no
    estimate it is NaN. They are those of the last look. A trial's `n` matters only if its
    follow-up depends on it.
    """
    size = patients // SECTIONS
    look = planned_looks(scenario, size / n)[-1]
    sections = np.zeros((SECTIONS, len(thetas), len(allocations), len(tests)))
    for k in range(SECTIONS):
        section = Patients(scenario, seed, size, np.array([k]), size / n)
        effective = [each for each in enumerate(thetas) if not _has_no_effect(section, each[1])]
        for (t, theta), (a, allocation) in product(effective, enumerate(allocations)):
            sections[k, t, a] = np.mean([*_estimates(section, look, theta, allocation, tests)], 0)
    return sections.mean(axis=0), sections.std(axis=0, ddof=1) / math.sqrt(SECTIONS)
