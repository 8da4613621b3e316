"""The variance that a statistic has under the design, from its patients' contributions φ.

With q = π(1 − π), each patient has the scores s = φ / (I − π) and t = s + 2 (1 − 2π) φ / q. Each
rerun gives U* = Σ (I* − π) s and T* = Σ (I* − π) t. A fair coin would give those the covariance
q Σ st, so the difference from that is what the design's balance removes:

    effect = 1 + [mean(U* T*) − q Σ st] / Σ φ²,        V = effect × the usual variance

Balance acts on a patient's φ if treated less their φ if not. At 1:1, s estimates that, and t is s.
Otherwise (s + t) / 2 does, and st is its square less a term whose omission is conservative.

U / √V is referred to Student's t, which pays for the reruns' noise. Under independent coins the
effect is 1, and the test is the usual one.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from scipy.special import ndtri, stdtr

from carsurv.inference.moments import products
from carsurv.inference.result import Alternatives, Result
from carsurv.inference.statistics.statistic import Statistic
from carsurv.inference.variances.reruns import Reruns
from carsurv.inference.variances.variance import Request, Usual, most_extreme
from carsurv.numerics.arrays import Floats
from carsurv.randomization.design import Design


def t_as_normal(t: Floats, degrees: Floats) -> Floats:
    """The z with the tail of Student's t."""
    z = -ndtri(stdtr(degrees, -np.abs(t)))
    # Where the tail underflows, equate the leading terms of the two tails' logarithms.
    far = np.isinf(z)
    log = np.log1p(t[far] ** 2 / degrees[far])
    z[far] = np.sqrt(degrees[far] * log - np.log(log / -np.expm1(-log)))
    return np.copysign(z, t)


def _contributions(request: Request) -> tuple[Floats, list[Floats]]:
    """φ, and the scores s and t, each (trials, patients). At 1:1 the list has s alone."""
    comparison, pi = request.comparison, request.comparison.pi

    def compute() -> tuple[Floats, list[Floats]]:
        phi = request.statistic.contributions(comparison)
        s = phi / (comparison.treated - pi)
        return phi, [s] if pi == 0.5 else [s, s + 2 * (1 - 2 * pi) / (pi * (1 - pi)) * phi]

    return comparison.once(("contributions", request.statistic), compute)


def _centred(request: Request, sums: Floats) -> list[Floats]:
    """U* and T*, or U* alone, each (trials, reruns), from the reruns' Σ I* s and Σ I* t."""
    pi, scores = request.comparison.pi, _contributions(request)[1]
    return [sums[:, k] - pi * score.sum(axis=1, keepdims=True) for k, score in enumerate(scores)]


def _symmetric_products(pairs: Sequence[Sequence[Floats]]) -> Floats:
    """The symmetric part of Σ x y', from each statistic's x and y, or its x alone if y is x."""
    if len(pairs[0]) == 1:
        return products([x for [x] in pairs])
    crossed = np.einsum("jti,kti->tjk", *np.swapaxes(pairs, 0, 1))
    return (crossed + crossed.swapaxes(1, 2)) / 2


def joint_covariance(parts: Sequence[Request], resampled: Sequence[Floats | None]) -> Floats:
    """Σ φφ' + mean(U* T*') − q Σ st', made symmetric, for several statistics, looks or levels."""
    pi, (phi, scores) = parts[0].comparison.pi, zip(*map(_contributions, parts), strict=True)
    reruns = zip(parts, resampled, strict=True)
    centred = [_centred(part, sums) for part, sums in reruns if sums is not None]
    covariance = products(phi) - pi * (1 - pi) * _symmetric_products(scores)
    return covariance + _symmetric_products(centred) / centred[0][0].shape[1]


class DesignVariance(Reruns):
    version: ClassVar[int] = 3
    name = "design"
    takes_any_effect = True
    follows_looks = True
    adjective = "design-calibrated"

    def explanation(self, design: Design, resamples: str) -> str:
        if design.nu == 1:
            return "Under this design a design-calibrated test is the usual one."
        return (
            "A design-calibrated test multiplies the usual variance by the design's effect, which "
            f"was estimated from {resamples} reruns of the randomization."
        )

    def works_with(self, statistic: Statistic) -> bool:
        return statistic.has_contributions

    def resamples_under(self, design: Design) -> bool:
        return design.nu != 1

    def scores(self, request: Request) -> list[Floats]:
        return _contributions(request)[1]

    def standardize(self, request: Request, resampled: Floats | None) -> Result:
        if resampled is None:
            return Usual().standardize(request, None)
        (phi, scores), pi, score = _contributions(request), request.comparison.pi, request.score
        by_coin = pi * (1 - pi) * (scores[0] * scores[-1]).sum(axis=1, keepdims=True)
        total, centred = np.square(phi).sum(axis=1, keepdims=True), _centred(request, resampled)
        excess = centred[0] * centred[-1] - by_coin
        effects = np.where(total > 0, 1 + excess / np.where(total > 0, total, 1), 0)
        result = Result.simulated(score.value, effects * score.variance[:, None])
        result.degrees = np.full(len(phi), float(effects.shape[1]))
        if len(scores) > 1:  # U* T* is noisier than U*². These are Satterthwaite's degrees.
            assert result.variance_error is not None
            result.degrees /= np.maximum(1, result.degrees * result.variance_error**2 / 2)
        result.statistic = t_as_normal(result.statistic, result.degrees)
        return result

    def combine(
        self, whole: Request, resampled: Sequence[Floats | None], sides: Alternatives
    ) -> Result:
        if resampled[0] is None:
            return Usual().combine(whole, resampled, sides)
        reruns = zip(whole.parts, resampled, strict=True)
        results = [self.standardize(p, sums).beside_usual(p.score.variance) for p, sums in reruns]
        return most_extreme(results, joint_covariance(whole.parts, resampled), sides)

    def covariance_of_looks(
        self, looks: Sequence[Request], resampled: Sequence[Floats | None]
    ) -> Floats:
        if resampled[0] is None:
            return Usual().covariance_of_looks(looks, resampled)
        return joint_covariance(looks, resampled)

    def own_nanoseconds(self, statistic: Statistic, to_compute: float) -> float:
        return 0.1 * len(statistic.components)
