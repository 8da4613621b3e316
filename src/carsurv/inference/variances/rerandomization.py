"""Re-randomization tests: p = (1 + the reruns at least as extreme) / (1 + the reruns).

A statistic that is a sum of scores over the treated is compared as it is. Any other is computed
anew in each rerun and compared as a z. A rerun in which it is undefined is left out of both
counts: the observed one is defined, so the test is exact among the assignments where it is.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from carsurv.inference.result import ALTERNATIVES, Alternative, Alternatives, Result, extremeness
from carsurv.inference.statistics.statistic import Acceptance, Statistic
from carsurv.inference.variances.combination import furthest
from carsurv.inference.variances.reruns import Reruns
from carsurv.inference.variances.variance import Request
from carsurv.numerics.arrays import Floats
from carsurv.randomization.design import Design

# Scores within this share of Σ|scores|, and z's this close, are equal but for rounding or the
# fit's tolerance.
_SAME_SCORE, _SAME_Z = 1e-9, 1e-6


def _for_display(observed: Floats, reruns: Floats) -> Result:
    defined = np.maximum(np.count_nonzero(~np.isnan(reruns), axis=1), 1)
    return Result.standardized(observed, np.nansum(np.square(reruns), axis=1) / defined)


def _add_pvalues(result: Result, observed: Floats, reruns: Floats, slack: Floats) -> Result:
    """Compare the most extreme of the components, which run along the first axis of each array."""
    defined = np.count_nonzero(~np.isnan(reruns).any(axis=0), axis=1)
    for side in ALTERNATIVES:
        bar = (extremeness(observed, side) - slack).max(axis=0)
        extreme = np.count_nonzero(extremeness(reruns, side).max(axis=0) >= bar[:, None], axis=1)
        result.pvalues[side] = np.where(result.failure, np.nan, (1 + extreme) / (1 + defined))
    return result


class Rerandomization(Reruns):
    """The statistic, U over the root mean square of U*, is for display; no p-value uses it."""

    version: ClassVar[int] = 1
    name = "rerandomization"
    is_exact = True
    adjective = "re-randomization"

    def explanation(self, design: Design, resamples: str) -> str:
        return (
            f"A re-randomization test sets the statistic against {resamples} reruns of the "
            "randomization."
        )

    def works_with(self, statistic: Statistic) -> bool:
        return True

    def scores(self, request: Request) -> list[Floats] | None:
        statistic, trials = request.statistic, request.comparison.trials
        if not statistic.has_null_scores:
            return None
        return [trials.once(("null scores", statistic), lambda: statistic.null_scores(trials))]

    def _on_the_scale_of_u(
        self, request: Request, resampled: Floats | None
    ) -> tuple[Floats, Floats]:
        """U*, and the difference from U that is only rounding."""
        assert resampled is not None
        if (scores := self.scores(request)) is not None:
            return resampled[:, 0], _SAME_SCORE * np.abs(scores[0]).sum(axis=1)
        spread = np.sqrt(np.maximum(request.score.variance, 0))
        return resampled * spread[:, None], _SAME_Z * spread

    def standardize(self, request: Request, resampled: Floats | None) -> Result:
        observed, (reruns, slack) = request.score.value, self._on_the_scale_of_u(request, resampled)
        result = _for_display(observed, reruns)
        return _add_pvalues(result, observed[None], reruns[None], slack[None])

    def combine(
        self, whole: Request, resampled: Sequence[Floats | None], sides: Alternatives
    ) -> Result:
        parts = whole.parts
        scores = [part.score for part in parts]
        observed = np.array([score.value for score in scores])
        reruns, slack = map(
            np.array, zip(*map(self._on_the_scale_of_u, parts, resampled), strict=True)
        )
        pairs = zip(scores, reruns, strict=True)
        shown = [_for_display(s.value, u).beside_usual(s.variance) for s, u in pairs]
        result = furthest(shown, sides[0])
        # The scale counts the observed U as it does each rerun's, which keeps the test exact.
        scale = np.sqrt(observed**2 + np.nansum(np.square(reruns), axis=2))
        scale[scale == 0] = 1
        return _add_pvalues(result, observed / scale, reruns / scale[..., None], slack / scale)

    def acceptance(
        self,
        request: Request,
        result: Result,
        resampled: Floats | None,
        side: Alternative,
        alpha: float,
    ) -> Acceptance:
        """U is rejected once fewer than ⌊α (1 + reruns)⌋ reruns are as extreme."""
        reruns, slack = self._on_the_scale_of_u(request, resampled)
        defined = np.count_nonzero(~np.isnan(reruns), axis=1)
        is_two_sided = side == "two-sided"
        rank = np.floor((alpha if is_two_sided else alpha / 2) * (1 + defined) + 1e-9).astype(int)

        def bound(tail: Alternative) -> Floats:
            falling = -np.sort(-extremeness(reruns, side if is_two_sided else tail), axis=1)
            return np.where(rank > 0, falling[np.arange(len(rank)), rank - 1] + slack, np.inf)

        assert result.variance is not None
        return Acceptance(-bound("less"), bound("greater"), result.variance)

    def own_nanoseconds(self, statistic: Statistic, to_compute: float) -> float:
        if statistic.has_null_scores:
            return 0.1 * len(statistic.components)
        return 5 + to_compute
