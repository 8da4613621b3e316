"""One group's curve with its confidence band, and what can be read off it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from carsurv.inference.fits.risk_sets import TIE_TOLERANCE
from carsurv.numerics.arrays import Flags, Floats, Integers

ConfidenceType = Literal["log-log", "log"]
# A product of fractions that is this close to a height is that height, as in R.
_SAME_HEIGHT = float(np.sqrt(np.finfo(float).eps))


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float


def _time_of_falling_to(height: float, time: Floats, curve: Floats) -> float:
    """NaN if it never does. Where the curve lies at the height, the middle of that stretch."""
    reached, passed = curve <= height + _SAME_HEIGHT, curve < height - _SAME_HEIGHT
    if not reached.any():
        return np.nan
    start, end = time[reached.argmax()], time[passed.argmax() if passed.any() else -1]
    return float(start + (end - start) / 2)


def _count_by_time(time: Floats, *kinds: Flags) -> tuple[Floats, Integers, list[Integers]]:
    """Time 0 and the later times, with those at risk and those whose follow-up ends in each way."""
    times, row = np.unique(np.append(time, 0), return_inverse=True)
    counts: list[Integers] = [np.bincount(row[:-1][kind], minlength=len(times)) for kind in kinds]
    return times, np.cumsum(np.sum(counts, axis=0)[::-1])[::-1], counts


def _band(share: Floats, se: Floats, confidence: float, kind: ConfidenceType) -> Floats:
    """The upper limits, and then the lower."""
    reach = ndtri((1 + confidence) / 2) * se / share * np.array([[1], [-1]])
    if kind == "log":
        return np.minimum(share * np.exp(reach), 1)
    return share ** np.exp(reach / np.log(share))


@dataclass(frozen=True, eq=False)
class SurvivalCurve:
    """The share without the event: by Kaplan–Meier, or else 1 less the cumulative incidence.

    Each array has a value for time 0 and for each later time at which a follow-up ends.
    """

    time: Floats
    at_risk: Integers
    censored: Integers
    survival: Floats
    se: Floats
    lower: Floats
    upper: Floats
    """The band is NaN where the curve is at 1 or 0, where Greenwood's formula says nothing."""
    is_whole: bool
    """Nobody is left at its end, so it is known at all later times."""

    @classmethod
    def fit(
        cls, time: Floats, event: Flags, confidence: float, kind: ConfidenceType
    ) -> "SurvivalCurve":
        """lifelines gives the same, but takes longer to load than most trials take to analyse."""
        times, at_risk, (deaths, censored) = _count_by_time(time, event, ~event)
        survival = np.cumprod(1 - deaths / at_risk)
        inside = np.where((survival > 0) & (survival < 1), survival, np.nan)
        se = inside * np.sqrt(np.cumsum(deaths / at_risk / np.maximum(at_risk - deaths, 1)))
        upper, lower = _band(inside, se, confidence, kind)
        return cls(times, at_risk, censored, survival, se, lower, upper, survival[-1] == 0)

    @classmethod
    def with_competing(
        cls, time: Floats, event: Flags, competing: Flags, confidence: float, kind: ConfidenceType
    ) -> "SurvivalCurve":
        """As R's survfit gives the incidence F. lifelines would move tied times at random."""
        times, y, (d1, d2, censored) = _count_by_time(time, event, competing, ~(event | competing))
        spared = y - d1 - d2
        free = np.cumprod(spared / y)
        a = np.append(1, free[:-1]) / y
        f = np.cumsum(a * d1)
        # Σφ² of `Incidence`, with the powers of F(τ) taken out of the sum over the times.
        b2, ab = (d1 + d2) / y / np.maximum(spared, 1) * (spared > 0), a * d1 / y * (spared > 0)
        variance = np.cumsum(a**2 * d1 * (1 - d1 / y) + 2 * ab * f + b2 * f**2)
        variance += f**2 * np.cumsum(b2) - 2 * f * np.cumsum(ab + b2 * f)
        is_inside = (f > 0) & (f < 1 - _SAME_HEIGHT)
        se = np.where(is_inside, np.sqrt(np.maximum(variance, 0)), np.nan)
        survival = np.where(is_inside | (f == 0), 1 - f, 0)
        lower, upper = 1 - _band(np.where(is_inside, f, np.nan), se, confidence, kind)
        return cls(times, y, censored, survival, se, lower, upper, free[-1] == 0)

    @property
    def limits(self) -> tuple[Floats, Floats]:
        return self.lower, self.upper

    def quantile(self, share: float) -> Interval:
        """The time by which that share have had the event. The band gives its limits."""
        curves = self.survival, *self.limits
        return Interval(*(_time_of_falling_to(1 - share, self.time, curve) for curve in curves))

    def restricted_mean(self, tau: float) -> tuple[float, float]:
        """The area under a Kaplan–Meier curve up to tau, and Greenwood's standard error."""
        areas = self.survival * np.diff(np.minimum(self.time, tau), append=tau)
        later = np.cumsum(areas[::-1])[::-1]
        spared = np.append(self.at_risk[1:], 0) + self.censored
        hazard = 1 - spared / self.at_risk
        return later[0], np.sqrt((later**2 * hazard / np.maximum(spared, 1)).sum())

    def at_risk_at(self, time: float) -> int:
        """A patient whose follow-up ends at that very time is counted, as in R."""
        row = np.searchsorted(self.time, time * (1 - TIE_TOLERANCE))
        return int(self.at_risk[row]) if row < len(self.time) else 0

    def row_at(self, time: float) -> int | None:
        """The position of the curve's value at a time. None past its end, unless it is whole."""
        if not self.at_risk_at(time) and not self.is_whole:
            return None
        return int(np.searchsorted(self.time, time * (1 + TIE_TOLERANCE), side="right")) - 1
