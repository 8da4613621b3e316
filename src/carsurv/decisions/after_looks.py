"""Intervals that allow for the looks: repeated ones, and those of the stage-wise ordering.

See Jennison and Turnbull (2000), chapters 8 and 9.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from carsurv.decisions.stopping import SequentialTest
from carsurv.inference.result import Alternative, sides_of
from carsurv.inference.testing.test import Test
from carsurv.numerics.arrays import Floats, Integers
from carsurv.numerics.boundaries import FINE_POINTS, chance_of_crossing

_MOST_STEPS, _CLOSE_ENOUGH = 30, 1e-7
_NEVER = 1e-300


def has_intervals(test: Test) -> bool:
    """A plug-in does not say which way its estimate moves with its z."""
    return test.statistic.estimand is not None and not test.statistic.is_plugin


def _along(xs: Floats, ys: Floats, x: Floats, slope: Floats) -> Floats:
    """Each row's broken line through its points, which goes on at that slope past their ends."""
    order = xs.argsort(axis=1)
    xs, ys = (np.take_along_axis(values, order, axis=1) for values in (xs, ys))
    inside, widths = x.clip(xs[:, 0], xs[:, -1]), np.maximum(np.diff(xs), _NEVER)
    passed = (inside[:, None] - xs[:, :-1]).clip(0, widths) / widths
    return ys[:, 0] + (passed * np.diff(ys)).sum(axis=1) + slope * (x - inside)


@dataclass(frozen=True, eq=False)
class EffectScale:
    """One look's z against any effect, on the scale of computation.

    It runs through what the test itself gave: at its null, its estimate and its two limits. So an
    interval leaves the null out just when z says so. It is NaN where there is no estimate.
    """

    effects: Floats
    z: Floats
    """These two are (trials, points)."""
    slope: Floats
    """(trials,): how far z's mean moves with the effect."""

    @classmethod
    def of(cls, test: Test, z: Floats, estimates: dict[str, Floats], confidence: float) -> Self:
        assert test.statistic.estimand
        way = 1 if test.statistic.estimand.rises_with_events else -1
        estimate, se, reach = estimates["estimate"], estimates["se"], ndtri((1 + confidence) / 2)
        se = np.where(np.isfinite(estimate + se) & (se > 0), se, np.nan)
        limits = (
            np.where(np.isfinite(estimates[key]), estimates[key], estimate + side * reach * se)
            for key, side in (("lower", -1), ("upper", 1))
        )
        points = np.broadcast_arrays(test.null, estimate, *limits, z, 0, way * reach, -way * reach)
        return cls(np.transpose(points[:4]), np.transpose(points[4:]), way / se)

    def z_at(self, effect: Floats) -> Floats:
        return _along(self.effects, self.z, effect, -self.slope)

    def effect_at(self, z: Floats) -> Floats:
        return _along(self.z, self.effects, z, -1 / self.slope)

    def repeated_interval(self, bound: Floats) -> Floats:
        """(2, trials): the effects against which z is within the bound."""
        return np.sort([self.effect_at(bound), self.effect_at(-bound)], axis=0)


@dataclass(frozen=True, eq=False)
class StoppedTrial:
    """A hypothesis where it ends. An earlier crossing is more extreme than any later result."""

    test: Test
    sequential: SequentialTest
    bounds: Floats
    """(trials, looks), as they were used."""
    last: Integers
    side: Alternative
    confidence: float
    points: int = FINE_POINTS

    def _at_last(self, by_look: Floats) -> Floats:
        return by_look[np.arange(len(self.last)), self.last]

    def _by_look(self, key: str) -> Floats:
        return np.transpose([result.estimates[key] for result in self.sequential.results])

    @cached_property
    def _scale(self) -> EffectScale:
        estimates = {
            key: self._at_last(self._by_look(key)) for key in self.sequential.results[0].estimates
        }
        return EffectScale.of(
            self.test, self._at_last(self.sequential.z), estimates, self.confidence
        )

    @cached_property
    def _way(self) -> Floats:
        """The sign of z on the alternative's side, or with two on its own."""
        if self.side == "two-sided":
            return np.where(self._at_last(self.sequential.z) > 0, 1.0, -1.0)
        return np.full(len(self.last), 1.0 if self.side == "greater" else -1.0)

    @cached_property
    def _slopes(self) -> Floats:
        """(trials, looks): of z's mean. A look with no estimate goes by its share of the events."""
        last, shares = self._scale.slope[:, None], np.minimum(self.sequential.shares, 1)
        by_events = last * np.sqrt(shares / np.maximum(self._at_last(shares), _NEVER)[:, None])
        errors = self._by_look("se")
        return np.where(errors > 0, np.sign(last) / np.where(errors > 0, errors, 1), by_events)

    def _as_extreme(self, z: Floats, means: Floats | float) -> Floats:
        """`z` is the last look's less its mean, and `means` are those of every look."""
        looks, way = np.arange(self.bounds.shape[1]), self._way[:, None]
        bounds = np.where(looks < self.last[:, None], self.bounds, np.inf)
        high = np.where(looks == self.last[:, None], way * z[:, None], bounds - way * means)
        low = -bounds - way * means if self.side == "two-sided" else np.full(high.shape, -np.inf)
        is_known = np.isfinite(z) & ~np.isnan(high).any(axis=1)
        chances = chance_of_crossing(
            self.sequential.correlation, low, np.where(is_known[:, None], high, np.inf), self.points
        )
        return np.where(is_known, chances, np.nan)

    def pvalue(self) -> Floats:
        one_sided = self._as_extreme(self._at_last(self.sequential.z), 0)
        return np.minimum(sides_of(self.side) * one_sided, 1)

    def chance_at(self, effect: Floats) -> Floats:
        """Of a result at least as extreme as this one. It is uniform at the true effect."""
        means = (effect - self.test.null)[:, None] * self._slopes
        return self._as_extreme(self._scale.z_at(effect), means)

    def effect_at(self, chance: float) -> Floats:
        """By secants. The chance's probit is nearly straight, with about a look's slope."""
        target, scale = ndtri(chance), self._scale
        effect, slope = scale.effect_at(-self._way * target), self._way * scale.slope
        steepest, before = np.abs(slope), None
        for _ in range(_MOST_STEPS):
            gap = ndtri(self.chance_at(effect).clip(1e-12, 1 - 1e-12)) - target
            if not (is_off := np.abs(gap) > _CLOSE_ENOUGH).any():
                break
            if before is not None:
                run = np.where(is_off, effect - before[0], 1)
                secant = np.abs((gap - before[1]) / np.where(run == 0, 1, run))
                slope = np.sign(slope) * secant.clip(steepest / 5, 2 * steepest)
            before, effect = (effect, gap), np.where(is_off, effect - gap / slope, effect)
        return effect

    def interval(self) -> Floats:
        """(2, trials)."""
        tail = (1 - self.confidence) / 2
        return np.sort([self.effect_at(tail), self.effect_at(1 - tail)], axis=0)
