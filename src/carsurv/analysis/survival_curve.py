"""One group's curve with its confidence band, and what can be read off it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from carsurv.analysis.product_limit import product_limit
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
        times, at_risk, deaths, censored, survival, *band = product_limit(time, event, confidence)
        with np.errstate(divide="ignore", invalid="ignore"):
            se_of_log = np.sqrt(np.cumsum(deaths / at_risk / (at_risk - deaths)))
            if kind == "log":
                factor = np.exp(ndtri((1 + confidence) / 2) * se_of_log)
                band = [survival / factor, np.minimum(survival * factor, 1)]
            is_inside = (survival > 0) & (survival < 1)
            se, lower, upper = np.where(is_inside, [survival * se_of_log, *band], np.nan)
        return cls(times, at_risk, censored, survival, se, lower, upper, survival[-1] == 0)

    @classmethod
    def with_competing(
        cls, time: Floats, event: Flags, competing: Flags, confidence: float, kind: ConfidenceType
    ) -> "SurvivalCurve":
        """As R's survfit gives the incidence F. lifelines would move tied times at random."""
        times, row = np.unique(np.append(time, 0), return_inverse=True)
        kinds = event, competing, ~(event | competing)
        d1, d2, censored = (np.bincount(row[:-1], each, len(times)) for each in kinds)
        y = np.cumsum((d1 + d2 + censored)[::-1])[::-1]
        spared = y - d1 - d2
        free = np.cumprod(spared / y)
        a = np.append(1, free[:-1]) / y
        f = np.cumsum(a * d1)
        # Σφ² of `Incidence`, with the powers of F(τ) taken out of the sum over the times.
        b2, ab = (d1 + d2) / y / np.maximum(spared, 1) * (spared > 0), a * d1 / y * (spared > 0)
        variance = np.cumsum(a**2 * d1 * (1 - d1 / y) + 2 * ab * f + b2 * f**2)
        variance += f**2 * np.cumsum(b2) - 2 * f * np.cumsum(ab + b2 * f)
        is_inside = (f > 0) & (f < 1 - _SAME_HEIGHT)
        f_inside = np.where(is_inside, f, np.nan)
        se = np.where(is_inside, np.sqrt(np.maximum(variance, 0)), np.nan)
        reach = ndtri((1 + confidence) / 2) * se / f_inside * np.array([[1], [-1]])
        if kind == "log":
            limits = np.minimum(f_inside * np.exp(reach), 1)
        else:
            limits = f_inside ** np.exp(reach / np.log(f_inside))
        survival = np.where(is_inside | (f == 0), 1 - f, 0)
        lower, upper = 1 - limits
        return cls(times, y.astype(int), censored, survival, se, lower, upper, free[-1] == 0)

    @property
    def limits(self) -> tuple[Floats, Floats]:
        return self.lower, self.upper

    def quantile(self, share: float) -> Interval:
        """The time by which that share have had the event. The band gives its limits."""
        curves = self.survival, *self.limits
        return Interval(*(_time_of_falling_to(1 - share, self.time, each) for each in curves))

    def restricted_mean(self, tau: float) -> tuple[float, float]:
        """The area under a Kaplan–Meier curve up to tau, and Greenwood's standard error.

        lifelines has the variance of the restricted time, and not that of its estimated mean.
        """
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
