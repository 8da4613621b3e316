"""An estimate and its interval, from a statistic that can be tested against any effect."""

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.fits.two_groups import FURTHEST
from carsurv.inference.statistics.statistic import Acceptance, Statistic
from carsurv.numerics.arrays import Floats
from carsurv.numerics.roots import root_above_zero

# In standard errors: past the first a limit is infinite, and the second gives z's slope.
_MOST_ERRORS, _SMALL_STEP = 1000, 1e-4


class Inversion:
    """The effects at which a statistic's z takes given values.

    Each search starts at the effect under test and goes one way, so an interval leaves that effect
    out exactly when the test rejects it. `plain` is the statistic whose estimand and scale it has.
    """

    def __init__(self, statistic: Statistic, plain: Statistic, comparison: Comparison) -> None:
        assert plain.estimand is not None
        self._statistic, self._comparison = statistic, comparison
        self._variance = statistic.score_once(comparison).variance
        self._start = comparison.effect if comparison.effect is not None else self._variance * 0
        # Raising the effect by this lowers z by about 1.
        self._unit = plain.estimate_per_score(comparison) * np.sqrt(self._variance)
        self._at_start = self._z(self._start)
        reach = FURTHEST / np.abs(self._unit) if plain.estimand.is_ratio else _MOST_ERRORS
        self._reach = np.broadcast_to(reach, self._start.shape)

    def _z(self, effect: Floats) -> Floats:
        is_finite = np.isfinite(effect)
        score = self._statistic.score(self._comparison.supposing(np.where(is_finite, effect, 0)))
        # With no variance left, any U but 0 rejects.
        z = np.where(score.value == 0, 0, score.value / np.sqrt(np.maximum(score.variance, 0)))
        return np.where(is_finite, z, np.nan)

    def effect_at(self, z: Floats | float) -> Floats:
        """Infinite where no effect gives that z."""
        excess = self._at_start - z
        way, start, unit = np.sign(excess), self._start, self._unit

        def left(errors: Floats) -> Floats:
            return way * (self._z(start + way * errors * unit) - z)

        errors = root_above_zero(left, np.where(np.isinf(z), 0, way * excess), self._reach)
        return start + way * np.where(np.isinf(z), np.inf, errors) * unit

    def estimate(self, variance: Floats) -> tuple[Floats, Floats]:
        """The effect at which z is 0, and its standard error if the test gives U that variance."""
        root = self.effect_at(0)
        step = _SMALL_STEP * self._unit
        error = np.abs(step / self._z(root + step)) * np.sqrt(variance / self._variance)
        return np.where(np.isfinite(root), root, np.nan), error

    def limits(self, acceptance: Acceptance) -> tuple[Floats, Floats]:
        """NaN if there is no variance where U is 0, so that the test accepts no effect."""
        spread = np.sqrt(self._variance)
        ends = [self.effect_at(each / spread) for each in (acceptance.low, acceptance.high)]
        is_point = np.abs(ends[0] - ends[1]) < _SMALL_STEP * np.abs(self._unit)
        lower, upper = np.where(is_point, np.nan, [np.minimum(*ends), np.maximum(*ends)])
        return lower, upper
