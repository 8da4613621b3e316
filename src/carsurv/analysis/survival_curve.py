"""One group's Kaplan–Meier curve with its confidence band, and what can be read off it."""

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


@dataclass(frozen=True, eq=False)
class SurvivalCurve:
    """Each array has a value for time 0 and for each later time of an event or a censoring."""

    time: Floats
    at_risk: Integers
    censored: Integers
    survival: Floats
    se: Floats
    lower: Floats
    upper: Floats
    """The band is NaN where the curve is at 1 or 0, where Greenwood's formula says nothing."""

    @classmethod
    def fit(
        cls, time: Floats, event: Flags, confidence: float, kind: ConfidenceType
    ) -> "SurvivalCurve":
        from lifelines import KaplanMeierFitter  # It is slow to load, and a refusal needs none.

        # This also undoes the changes that lifelines makes to numpy's handling of errors.
        with np.errstate(divide="ignore", invalid="ignore"):
            fitted = KaplanMeierFitter(alpha=1 - confidence).fit(time, event)
            table, survival = fitted.event_table, fitted.survival_function_.to_numpy()[:, 0]
            at_risk, deaths = table["at_risk"].to_numpy(), table["observed"].to_numpy()
            se_of_log = np.sqrt(np.cumsum(deaths / at_risk / (at_risk - deaths)))
            lower, upper = fitted.confidence_interval_.to_numpy().T
            if kind == "log":
                factor = np.exp(ndtri((1 + confidence) / 2) * se_of_log)
                lower, upper = survival / factor, np.minimum(survival * factor, 1)
            is_inside = (survival > 0) & (survival < 1)
            spread = np.where(is_inside, [survival * se_of_log, lower, upper], np.nan)
        return cls(table.index.to_numpy(), at_risk, table["censored"].to_numpy(), survival, *spread)

    @property
    def limits(self) -> tuple[Floats, Floats]:
        return self.lower, self.upper

    def quantile(self, share: float) -> Interval:
        """The time by which that share have had the event. The band gives its limits."""
        curves = self.survival, *self.limits
        return Interval(*(_time_of_falling_to(1 - share, self.time, each) for each in curves))

    def at_risk_at(self, time: float) -> int:
        """A patient whose follow-up ends at that very time is counted, as in R."""
        row = np.searchsorted(self.time, time * (1 - TIE_TOLERANCE))
        return int(self.at_risk[row]) if row < len(self.time) else 0

    def row_at(self, time: float) -> int | None:
        """The position of the curve's value at a time. None past its end, unless that is at 0."""
        if not self.at_risk_at(time) and self.survival[-1] > 0:
            return None
        return int(np.searchsorted(self.time, time * (1 + TIE_TOLERANCE), side="right")) - 1
