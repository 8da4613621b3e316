"""Times from a survival curve: one that is stated, or one that was fitted to a file.

A patient's hazard is a baseline times their risk, and for a while times a hazard ratio too. Their
time is that by which it has added up to a unit exponential.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from carsurv.numerics.arrays import Floats, Integers
from carsurv.numerics.compiler import kernel

# Risks that take more values are pooled into so many narrow groups.
_MOST_RISKS = 2048
# The table of `Risks` runs between these cumulative hazards, in steps of their logarithm.
_LEAST, _MOST, _STEP = 1e-10, 1e3, 1 / 64


class Baseline(Protocol):
    """The cumulative hazard of a patient whose risk is 1."""

    def at(self, time: Any) -> Floats: ...

    def time_of(self, cumulative: Floats) -> Floats: ...


def _time_for(hazard: Floats, rate: Any) -> Floats:
    return np.where(hazard > 0, hazard / np.abs(rate), 0.0)


def time_to_accumulate(hazard: Floats, rates: list[Any], breaks: list[Any]) -> Floats:
    """The time by which rates that change at the breaks add up to `hazard`."""
    hazard_left, time = hazard, np.zeros(hazard.shape)
    for rate, (start, stop) in zip(rates, pairwise([0.0, *breaks]), strict=False):
        needed = _time_for(hazard_left, rate)
        time = time + np.minimum(needed, stop - start)
        hazard_left = np.where(needed > stop - start, hazard_left - rate * (stop - start), 0.0)
    return time + _time_for(hazard_left, rates[-1])


def time_on_curve(
    u: Floats,
    baseline: Baseline,
    risk: Any,
    hazard_ratio: Any = 1,
    delay: Any = 0,
    until: Any = np.inf,
    quantile: Any = None,
) -> Floats:
    """The ratio acts from the `delay` `until` a later time. A `quantile` takes the place of u."""
    if quantile is not None:
        u = np.broadcast_arrays(quantile, u)[0]
    needed, ratio = -np.log(1 - u) / risk, np.abs(hazard_ratio)
    before = np.where(delay > 0, baseline.at(delay), 0)
    during = np.maximum(baseline.at(until) - before, 0)
    left = needed - before - ratio * during
    changed = np.where(left > 0, before + during + left, before + (needed - before) / ratio)
    # Where the ratio does not act, not even the last digit may show the arm.
    return baseline.time_of(
        np.where((needed > before) & (ratio != 1) & (during > 0), changed, needed)
    )


class _Spline(NamedTuple):
    """Hermite's cubics, with a slope of 1 past the ends. scipy's take ten times as long."""

    x: Floats
    y: Floats
    slope: Floats
    first: Integers
    """For each of some equal steps in x, the piece in which it starts."""

    @classmethod
    def through(cls, x: Floats, y: Floats, slope: Floats) -> "_Spline":
        first = np.searchsorted(x, np.linspace(x[0], x[-1], 16 * len(x)), side="right") - 1
        return cls(x, y, slope, first.clip(0, len(x) - 2))

    def at(self, x: Floats) -> Floats:
        _interpolate(self, values := np.array(x, float, order="C").reshape(-1))
        return values.reshape(np.shape(x))


@kernel
def _interpolate(spline: _Spline, values: Floats) -> None:
    x, y, slope, first = spline
    steps = (len(first) - 1) / (x[-1] - x[0])
    for i in range(len(values)):
        inside = min(values[i], x[-1]) if values[i] > x[0] else x[0]
        k = first[int((inside - x[0]) * steps)]
        while inside > x[k + 1]:
            k += 1
        width, rise = x[k + 1] - x[k], y[k + 1] - y[k]
        t = (inside - x[k]) / width
        left = slope[k] * width - rise
        right = rise - slope[k + 1] * width
        values[i] = y[k] + t * (rise + (1 - t) * (left + t * (right - left))) + (values[i] - inside)


class Risks:
    """The link between a baseline's cumulative hazard x and that of all patients together.

    The latter is −log E exp(−risk × x), which rises more slowly, since those at high risk leave
    first. Its logarithm is so smooth in log x that a cubic spline gives it to nine digits.
    """

    def __init__(self, risks: Floats, shares: Floats) -> None:
        logs = np.log(risks)
        values, group = np.unique(logs, return_inverse=True)
        if len(values) > _MOST_RISKS:
            narrow = np.round(logs * _MOST_RISKS / np.ptp(logs))
            group = np.unique(narrow, return_inverse=True)[1]
        weights = np.bincount(group, shares)
        risks, weights = np.bincount(group, shares * risks) / weights, weights / weights.sum()

        def link(x: Floats) -> Floats:
            """With its slope. The least risk is taken out, so that nothing underflows."""
            lost = np.expm1(-np.outer(x, risks - risks[0]))
            slope = (1 + lost) @ (weights * risks) / ((1 + lost) @ weights)
            return np.array([risks[0] * x - np.log1p(lost @ weights), slope])

        x = np.exp(np.arange(np.log(_LEAST / risks[-1]), np.log(_MOST / risks[0]), _STEP))
        together, slope = np.hstack([link(part) for part in np.array_split(x, 32)])
        slope *= x / together
        self._forwards = _Spline.through(np.log(x), np.log(together), slope)
        self._backwards = _Spline.through(np.log(together), np.log(x), 1 / slope)

    def together(self, baseline: Floats) -> Floats:
        return np.exp(self._forwards.at(np.log(baseline)))

    def baseline(self, together: Floats) -> Floats:
        return np.exp(self._backwards.at(np.log(together)))


class StatedCurve(NamedTuple):
    """The baseline under which all patients together have these rates between these breaks."""

    rates: list[Any]
    breaks: list[Any]
    risks: Risks | None

    @classmethod
    def through(cls, at: Sequence[Any], share: Sequence[Any], risks: Risks | None) -> "StatedCurve":
        points = pairwise([(0.0, 1.0), *zip(at, share, strict=True)])
        rates = [np.log(high / low) / (stop - start) for (start, high), (stop, low) in points]
        return cls(rates, [*at[:-1]], risks)

    def at(self, time: Any) -> Floats:
        spans = zip(self.rates, pairwise([0.0, *self.breaks, np.inf]), strict=True)
        together: Any = sum(
            np.where(rate > 0, rate * (np.clip(time, start, stop) - start), 0)
            for rate, (start, stop) in spans
        )
        return self.risks.baseline(together) if self.risks else together

    def time_of(self, cumulative: Floats) -> Floats:
        together = self.risks.together(cumulative) if self.risks else cumulative
        return time_to_accumulate(together, self.rates, self.breaks)
