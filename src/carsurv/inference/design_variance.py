"""The variance that a statistic has under the design, from its patients' contributions φ.

With s_i = φ_i / (I_i − π), each rerun gives U* = Σ (I*_i − π) s_i. A fair coin would give U* the
variance π(1 − π) Σ s², so the difference from that is what the design's balance removes:

    effect = 1 + [mean(U*²) − π(1 − π) Σ s²] / Σ φ²,        V = effect × the usual variance

U / √V is referred to Student's t with a degree of freedom for each rerun, which pays for the
reruns' noise. Under independent coins the effect is 1, and the test is the usual one.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from scipy.special import ndtri, stdtr

from carsurv.inference.combination import most_extreme
from carsurv.inference.covariance import products
from carsurv.inference.reruns import Reruns
from carsurv.inference.result import Alternatives, Result
from carsurv.inference.statistic import Statistic
from carsurv.inference.variance import Request, Usual
from carsurv.numerics.arrays import Floats
from carsurv.randomization.design import Design


def _as_normal(t: Floats, degrees: int) -> Floats:
    """The z with the tail of Student's t."""
    z = -ndtri(stdtr(degrees, -np.abs(t)))
    # Where the tail underflows, equate the leading terms of the two tails' logarithms.
    far = np.isinf(z)
    log = np.log1p(t[far] ** 2 / degrees)
    z[far] = np.sqrt(degrees * log - np.log(log / -np.expm1(-log)))
    return np.copysign(z, t)


def _contributions(request: Request) -> tuple[Floats, Floats]:
    """φ and s, each (trials, patients)."""

    comparison = request.comparison

    def compute() -> tuple[Floats, Floats]:
        phi = request.statistic.contributions(comparison)
        return phi, phi / (comparison.treated - comparison.pi)

    return comparison.once(("contributions", request.statistic), compute)


def _centred(request: Request, sums: Floats) -> Floats:
    """U*, from each rerun's Σ I* s."""
    return sums - request.comparison.pi * _contributions(request)[1].sum(axis=1, keepdims=True)


def joint_covariance(parts: Sequence[Request], resampled: Sequence[Floats | None]) -> Floats:
    """Σ φφ' + mean(U* U*') − π(1 − π) Σ ss', for several statistics, looks or subgroups."""
    pi, (phi, s) = parts[0].comparison.pi, zip(*map(_contributions, parts), strict=True)
    reruns = zip(parts, resampled, strict=True)
    centred = [_centred(part, sums) for part, sums in reruns if sums is not None]
    covariance = products(phi) - pi * (1 - pi) * products(s)
    return covariance + products(centred) / centred[0].shape[1]


class DesignVariance(Reruns):
    version: ClassVar[int] = 2
    name = "design"
    follows_looks = True

    def works_with(self, statistic: Statistic) -> bool:
        return statistic.has_contributions

    def resamples_under(self, design: Design) -> bool:
        return design.nu != 1

    def scores(self, request: Request) -> Floats:
        return _contributions(request)[1]

    def standardize(self, request: Request, resampled: Floats | None) -> Result:
        if resampled is None:
            return Usual().standardize(request, None)
        (phi, s), pi, score = _contributions(request), request.comparison.pi, request.score
        by_coin = pi * (1 - pi) * np.square(s).sum(axis=1, keepdims=True)
        total = np.square(phi).sum(axis=1, keepdims=True)
        excess = np.square(_centred(request, resampled)) - by_coin
        effects = np.where(total > 0, 1 + excess / np.where(total > 0, total, 1), 0)
        result = Result.simulated(score.value, effects * score.variance[:, None])
        result.degrees = resampled.shape[1]
        result.statistic = _as_normal(result.statistic, result.degrees)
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
