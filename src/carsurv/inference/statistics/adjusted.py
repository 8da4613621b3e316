"""Any statistic with contributions φ, adjusted for the design's factors and for baseline terms.

Let c be the arm less the observed treated share, and X have rank k for n patients.

    y     = φ / c + c (U − Σφ) / Σc²           so that U = Σ c y
    Ĩ, e  = the residuals of the arm and of y on X, with both arms together
    φ̃     = Ĩ e × Σc² / ΣĨ²
    U_adj = Σ φ̃,      V_adj = V × (Σ φ̃² / Σ φ²) × n / (n − k)

This is the analysis of covariance of y with a sandwich variance, in the manner of Lu and Tsiatis
(2008). The factor Σc² / ΣĨ² changes no z. It keeps U's scale, so that V_adj / V is what is left of
the estimate's variance.
"""

from collections.abc import Sequence
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from carsurv.inference.fits.two_groups import FURTHEST, weighted_score
from carsurv.inference.moments import LeastSquares, dot, on_baseline, products
from carsurv.inference.result import Validity
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.statistics.statistic import (
    Acceptance,
    Combination,
    Estimate,
    Inversion,
    Numerator,
    Statistic,
)
from carsurv.inference.trials import Comparison, Trials
from carsurv.numerics.arrays import Floats, Integers
from carsurv.numerics.equations import root_above_zero
from carsurv.numerics.rows import count_in_rows
from carsurv.randomization.design import Design

# A sum of squares of the arms below this is rounding error: the baseline data give the arm away.
_NOTHING_LEFT = 1e-8


def _over(numerator: Floats | Integers, denominator: Floats | Integers, least: float = 0) -> Floats:
    """0 where the denominator is not above `least`. The variance is then 0, and the trial fails."""
    return numerator / np.where(denominator > least, denominator, np.inf)


class _Arms(NamedTuple):
    """What no outcome affects. Each is (trials, patients), and 0 outside the analysis."""

    inverse: Floats
    """1 / c."""
    spread: Floats
    """c / Σc²."""
    residual: Floats
    """Ĩ Σc² / ΣĨ²."""


class Adjusted(Statistic):
    version: ClassVar[int] = 1
    has_contributions = True

    method: Literal["adjusted"] = "adjusted"
    plain: Statistic
    terms: Literal[True] | tuple[str, ...]
    """The working model's, or some of `Trials.terms`."""

    def _fit(self, trials: Trials) -> LeastSquares:
        def fit() -> LeastSquares:
            terms = self.terms
            blocks = [trials.covariates] if terms is True else [trials.terms[t] for t in terms]
            return on_baseline(trials, [x for block in blocks for x in block.swapaxes(0, 1)])

        return (trials.baseline or trials).once(("least squares", self.terms), fit)

    def _arms(self, comparison: Comparison) -> _Arms:
        def compute() -> _Arms:
            trials, treated = comparison.trials, comparison.treated
            share = _over(count_in_rows(treated), trials.sizes)
            c = (treated - share[:, None]) * trials.included
            rest, total = self._fit(trials).residuals(c), dot(c, c)
            scale = _over(total, dot(rest, rest), _NOTHING_LEFT)
            return _Arms(_over(c, c * c), _over(c, total[:, None]), rest * scale[:, None])

        key = "adjusted arms", self.terms, np.packbits(comparison.treated).tobytes()
        return (comparison.trials.baseline or comparison.as_observed).once(key, compute)

    def _parts(self, comparison: Comparison) -> tuple[Floats, Floats]:
        """φ̃, and Σφ²."""

        def compute() -> tuple[Floats, Floats]:
            phi, arms = self.plain.contributions(comparison), self._arms(comparison)
            rest = self.plain.score_once(comparison).value - phi.sum(axis=1)
            y = phi * arms.inverse + rest[:, None] * arms.spread
            return arms.residual * self._fit(comparison.trials).residuals(y), dot(phi, phi)

        return comparison.once(("adjusted parts", self), compute)

    def contributions(self, comparison: Comparison) -> Floats:
        return self._parts(comparison)[0]

    def score(self, comparison: Comparison) -> Numerator:
        plain, (phi, before) = self.plain.score_once(comparison), self._parts(comparison)
        n, k = comparison.trials.sizes, self._fit(comparison.trials).rank
        variance = plain.variance * _over(dot(phi, phi), before) * _over(n, n - k)
        return Numerator(phi.sum(axis=1), variance, plain.failures)

    def estimate(self, comparison: Comparison, acceptance: Acceptance) -> Estimate:
        inversion = Inversion(self, self.plain, comparison)
        return Estimate(*inversion.estimate(acceptance.variance), *inversion.limits(acceptance))

    def log_hazard_ratio(self, comparison: Comparison) -> Floats:
        """The `estimate` alone, if `plain` is the log-rank. It is infinite where there is none.

        Since Ĩ is orthogonal to X, U_adj is a weighted sum of φ, and its root needs no regression.
        """
        assert isinstance(self.plain, LogRank)
        arms, at_zero = self._arms(comparison), self.score_once(comparison).value
        sets = comparison.trials.risk_sets_within(self.plain.stratified)
        error = self.plain.score_once(comparison).variance ** -0.5
        score = weighted_score(sets, comparison.treated, arms.residual * arms.inverse)
        step, furthest = np.sign(at_zero) * error, FURTHEST / error
        return step * root_above_zero(lambda x: step * score(step * x), step * at_zero, furthest)

    def usual_validity(self, design: Design) -> Validity:
        """What a design balances is adjusted for already, so its balance changes nothing."""
        return Validity.VALID

    @property
    def nanoseconds(self) -> float:
        return self.plain.nanoseconds + 40


class AdjustedCombination(Combination, Adjusted):
    @property
    def components(self) -> Sequence[Statistic]:
        return [adjusted(component, self.terms) for component in self.plain.components]

    def usual_covariance(self, comparison: Comparison) -> Floats:
        return products([component.contributions(comparison) for component in self.components])


def adjusted(plain: Statistic, terms: Literal[True] | tuple[str, ...]) -> Adjusted:
    kind = AdjustedCombination if isinstance(plain, Combination) else Adjusted
    return kind.model_construct(plain=plain, terms=terms)
