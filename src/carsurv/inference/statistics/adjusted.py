"""Any statistic with contributions φ, adjusted for the design's factors and for baseline terms.

Let c be the arm less the observed treated share, and X have rank k for n patients.

    y     = φ / c + c (U − Σφ) / Σc²           so that U = Σ c y
    Ĩ, e  = the residuals of the arm and of y on X, with both arms together
    φ̃     = Ĩ e × Σc² / ΣĨ²
    U_adj = Σ φ̃,      V_adj = V × (Σ φ̃² / Σ φ²) × n / (n − k)

This is the analysis of covariance of y with a sandwich variance, in the manner of Lu and Tsiatis
(2008). The factor Σc² / ΣĨ² changes no z. It keeps U's scale, so that V_adj / V is what is left of
the estimate's variance.

With `flexible`, the regression also has shrunk columns, and k counts their shares. Its residuals
are not orthogonal to its fit, so φ̃ has c in place of Ĩ, and Σφ̃² and ΣĨ² have c Ĩ in place of Ĩ².
At an unequal allocation π, the ratio Σφ̃² / Σφ² moves with U and so skews z. To undo that, z becomes

    z + a z² + a² z³ / 3,        2a = (1 − 2π) / √(π (1 − π) Σe²) × (Σe³ / Σe² − Σ e y² / Σy²)

where 2a estimates the covariance of z with that ratio's logarithm. The cubic is Hall's (1992).
"""

from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar, Literal, NamedTuple, TypeVar

import numpy as np

from carsurv.inference.fits.cox import standardize
from carsurv.inference.flexible import MixedModel, Shrunk
from carsurv.inference.least_squares import LeastSquares, on_baseline
from carsurv.inference.moments import dot, products
from carsurv.inference.result import Failure, Validity
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.statistics.statistic import (
    Acceptance,
    Combination,
    Estimate,
    Inversion,
    Numerator,
    Statistic,
)
from carsurv.inference.trials import Comparison, TermNames, Trials, columns_of
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.numerics.compiler import kernel
from carsurv.numerics.rows import count_in_rows
from carsurv.randomization.design import Design

T = TypeVar("T")
# A sum of squares of the arms below this is rounding error: the baseline data give the arm away.
_NOTHING_LEFT = 1e-8


def _over(numerator: Floats | Integers, denominator: Floats | Integers, least: float = 0) -> Floats:
    """0 where the denominator is not above `least`. The variance is then 0, and the trial fails."""
    return numerator / np.where(denominator > least, denominator, np.inf)


@kernel
def _fill_outcomes(phi: Floats, c: Floats, spread: Floats, y: Floats) -> None:
    """φ / c + c × spread, and 0 outside the analysis."""
    for r in range(len(y)):
        for i in range(y.shape[1]):
            y[r, i] = phi[r, i] / (c[r, i] if c[r, i] else np.inf) + c[r, i] * spread[r]


@kernel
def _fill_arms(treated: Flags, included: Flags, share: Floats, c: Floats) -> None:
    for r in range(len(c)):
        for i in range(c.shape[1]):
            c[r, i] = (treated[r, i] - share[r]) * included[r, i]


def _centred_arms(comparison: Comparison) -> tuple[Floats, Floats]:
    """c, which is 0 outside the analysis, and Σc²."""

    def compute() -> tuple[Floats, Floats]:
        trials, treated = comparison.trials, count_in_rows(comparison.treated)
        share = _over(treated, trials.sizes)
        _fill_arms(comparison.treated, trials.included, share, c := np.empty(trials.time.shape))
        return c, treated * (1 - share)

    return _for_arms(comparison, "centred arms", compute)


class _Regression(NamedTuple):
    fit: LeastSquares | Shrunk
    left: Floats
    """Ĩ Σc² / Σ c Ĩ, (trials, patients)."""
    weights: Floats
    """What multiplies e in φ̃."""


class _Parts(NamedTuple):
    phi: Floats
    """φ̃."""
    variance_left: Floats
    """Σφ̃² / Σφ²."""
    skew: Floats | float
    """a."""


def _skew(y: Floats, e: Floats, pi: float) -> Floats | float:
    """Both arms' residuals are pooled. Each arm's own third moment would be too noisy."""
    if pi == 0.5:
        return 0
    squares = dot(e, e)
    excess = _over(dot(e, e * e), squares) - _over(dot(e, y * y), dot(y, y))
    return (0.5 - pi) * _over(excess, np.sqrt(pi * (1 - pi) * squares))


def _for_arms(comparison: Comparison, key: Hashable, compute: Callable[[], T]) -> T:
    """Work that reads the arms, and no outcome."""
    trials = comparison.trials
    owner = trials.baseline if trials.baselines else comparison.as_observed
    return owner.once((key, np.packbits(comparison.treated).tobytes()), compute)


def baseline_fit(trials: Trials, terms: TermNames) -> LeastSquares:
    """On the design's factors, and on the working model's terms or some of `Trials.terms`."""

    def fit() -> LeastSquares:
        columns = trials.covariates
        if terms is not True:
            columns = standardize(columns_of(trials.terms_named(terms), trials.time.shape))
        return on_baseline(trials, columns)

    return trials.baseline.once(("least squares", terms), fit)


def mixed_model(trials: Trials, terms: TermNames) -> MixedModel:
    """Likewise."""
    own = trials.terms_named(terms)
    return trials.baseline.once(("flexible", terms), lambda: MixedModel.of(trials, own))


class Adjusted(Statistic):
    version: ClassVar[int] = 1
    has_contributions = True

    method: Literal["adjusted"] = "adjusted"
    plain: Statistic
    terms: TermNames
    flexible: bool = False
    tested: float | None = None
    """The effect at which a flexible fit finds its shrinkage, to keep at any other."""

    def _outcomes(self, comparison: Comparison) -> tuple[Floats, Floats]:
        """y, and Σφ²."""

        def compute() -> tuple[Floats, Floats]:
            phi, (c, squares) = self.plain.contributions(comparison), _centred_arms(comparison)
            rest = self.plain.score_once(comparison).value - phi.sum(axis=1)
            _fill_outcomes(phi, c, _over(rest, squares), y := np.empty(c.shape))
            return y, dot(phi, phi)

        return comparison.once(("outcomes", self.plain), compute)

    def _fit(self, observed: Comparison) -> LeastSquares | Shrunk:
        if not self.flexible:
            return baseline_fit(observed.trials, self.terms)
        y, _ = self._outcomes(observed if self.tested is None else observed.supposing(self.tested))
        return mixed_model(observed.trials, self.terms).shrunk_for(y, _centred_arms(observed)[0])

    def _regression(self, comparison: Comparison) -> _Regression:
        def compute() -> _Regression:
            fit, (c, squares) = self._fit(comparison.as_observed), _centred_arms(comparison)
            left = fit.residuals(c)
            scale = _over(squares, dot(c, left), _NOTHING_LEFT)[:, None]
            left = left * scale
            return _Regression(fit, left, c * scale if self.flexible else left)

        if self.flexible:
            return comparison.as_observed.once(("regression", self), compute)
        return _for_arms(comparison, ("regression", self.terms), compute)

    def _parts(self, comparison: Comparison) -> _Parts:
        def compute() -> _Parts:
            y, before = self._outcomes(comparison)
            fit, left, weights = self._regression(comparison)
            e = fit.residuals(y)
            phi = weights * e
            if not self.flexible:
                return _Parts(phi, _over(dot(phi, phi), before), 0)
            return _Parts(phi, _over(dot(phi, left * e), before), _skew(y, e, comparison.pi))

        return comparison.once(("adjusted parts", self), compute)

    def contributions(self, comparison: Comparison) -> Floats:
        return self._parts(comparison).phi

    def columns(self, comparison: Comparison) -> Floats | Integers:
        """(trials,): k, with the shares of any shrunk columns."""
        return self._regression(comparison).fit.rank

    def score(self, comparison: Comparison) -> Numerator:
        plain, (phi, left, skew) = self.plain.score_once(comparison), self._parts(comparison)
        n = comparison.trials.sizes
        variance = plain.variance * left * _over(n, n - self.columns(comparison))
        value = phi.sum(axis=1)
        bend = skew * _over(value, np.sqrt(np.maximum(variance, 0)))
        failures = {**plain.failures, **self._undefined(comparison.trials)}
        return Numerator(value * (1 + bend + bend**2 / 3), variance, failures)

    def _undefined(self, trials: Trials) -> dict[Failure, Flags]:
        """An undefined term is no gap to fill. The working model's fail every test anyway."""
        if self.terms is True:
            return {}
        found = [np.isinf(term.values) & trials.included for term in trials.terms_named(self.terms)]
        return {Failure.INVALID_DATA: np.any(found, axis=(0, 2))}

    def estimate(self, comparison: Comparison, acceptance: Acceptance) -> Estimate:
        inversion = Inversion(self, self.plain, comparison)
        return Estimate(*inversion.estimate(acceptance.variance), *inversion.limits(acceptance))

    def log_hazard_ratio(self, comparison: Comparison) -> Floats:
        """The `estimate` alone, if `plain` is the log-rank. It is infinite where there is none.

        Since the fit is symmetric, U_adj is a weighted sum of φ, and its root needs no regression.
        """
        assert isinstance(self.plain, LogRank)
        (c, _), at_zero = _centred_arms(comparison), self.score_once(comparison).value
        error, weights = self.plain.score_once(comparison).variance ** -0.5, np.empty(c.shape)
        _fill_outcomes(self._regression(comparison).left, c, np.zeros(len(c)), weights)
        return comparison.two_groups(self.plain.stratified).weighted_root(weights, at_zero, error)

    def usual_validity(self, design: Design) -> Validity:
        """What a design balances is adjusted for already, so its balance changes nothing."""
        return Validity.VALID

    @property
    def nanoseconds(self) -> float:
        return self.plain.nanoseconds + (80 if self.flexible else 40)


class AdjustedCombination(Combination, Adjusted):
    @property
    def components(self) -> Sequence[Statistic]:
        return [adjusted(part, self.terms, self.flexible) for part in self.plain.components]

    def usual_covariance(self, comparison: Comparison) -> Floats:
        return products([component.contributions(comparison) for component in self.components])

    @property
    def nanoseconds(self) -> float:
        """Flexible components are shrunk differently, so the p-values' integral has full rank."""
        count = len(self.plain.components)
        return max(super().nanoseconds, 1800 * count * (self.flexible and count > 3))


def adjusted(
    plain: Statistic, terms: TermNames, flexible: bool = False, tested: float | None = None
) -> Adjusted:
    kind = AdjustedCombination if isinstance(plain, Combination) else Adjusted
    return kind.model_construct(plain=plain, terms=terms, flexible=flexible, tested=tested)
