"""A test's power in one trial, with what is needed to compare it with another's."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.special import ndtri

from carsurv.decisions.hypotheses import ALL, ANY
from carsurv.decisions.stopping import Level
from carsurv.inference.result import Failure, extremeness
from carsurv.numerics.arrays import Flags, Floats
from carsurv.numerics.means import mean_of
from carsurv.simulation.engine.batches import Replicates
from carsurv.simulation.summaries.families import families_of
from carsurv.simulation.summaries.rates import ends_of


@dataclass(frozen=True, eq=False)
class Power:
    n: int
    """Trials with one n have the same patients, whatever their test, design or follow-up."""
    rejected: Flags
    """By replicate. A trial with no statistic shows nothing, so it counts against the power."""
    failed: float
    """As a share."""
    mean_z: float
    """At the last look, and positive on the alternative's side."""
    events: float
    duration: float
    """These two are means where the trials end."""

    @property
    def rate(self) -> float:
        return float(self.rejected.mean())

    @property
    def mcse(self) -> float:
        return math.sqrt(self.rate * (1 - self.rate) / len(self.rejected))

    @property
    def _smoothed(self) -> float:
        """Half a count keeps the probit and its error finite."""
        return (int(self.rejected.sum()) + 0.5) / (len(self.rejected) + 1)

    @property
    def probit(self) -> float:
        return float(ndtri(self._smoothed))

    @property
    def probit_error(self) -> float:
        variance = self._smoothed * (1 - self._smoothed) / (len(self.rejected) + 1)
        return math.sqrt(variance * 2 * math.pi * math.exp(self.probit**2))

    def correlation(self, other: "Power") -> float:
        if self.n != other.n:
            return 0
        if np.array_equal(self.rejected, other.rejected):
            return 1
        return (
            float(np.corrcoef(self.rejected, other.rejected)[0, 1]) if self.mcse * other.mcse else 0
        )


Slopes = Sequence[tuple[Power, float]]
"""How much a number changes with the probit of each power that it was found from."""


def error_of(slopes: Slopes) -> float:
    """The number's Monte Carlo standard error, by the delta method."""
    parts = [(power, slope * power.probit_error) for power, slope in slopes]
    variance = sum(a * b * one.correlation(other) for (one, a), (other, b) in product(parts, parts))
    return math.sqrt(max(variance, 0))


def _together(aim: str) -> Callable[..., Any]:
    return np.min if aim == ALL else np.max


def outcomes_of(batch: Replicates, level: Level, aim: str) -> Floats:
    """For one hypothesis, or for any or all: (tests, measures, trials).

    The measures are rejection, failure, events and duration, and then each hypothesis's z.
    """
    aimed = [h for h, name in enumerate(batch.cell.hypotheses) if aim in (name, ANY, ALL)]
    return np.array(
        [
            [
                _together(aim)(family.rejected(level)[:, aimed], axis=1),
                family.failure != Failure.NONE,
                *ends_of(batch, family, level),
                *(extremeness(family.finals[h].statistic, level[0]) for h in aimed),
            ]
            for family in families_of(batch).values()
        ]
    )


def power_from(n: int, outcomes: Floats, aim: str) -> Power:
    """From one test's `outcomes_of`."""
    _, failed, events, duration, *z = map(mean_of, outcomes)
    return Power(n, outcomes[0] > 0, failed, float(_together(aim)(z)), events, duration)
