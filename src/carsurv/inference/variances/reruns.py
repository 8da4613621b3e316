"""Holding a trial's outcomes and running its design again on the observed arrivals.

The design is rerun on everyone whom it randomized, whether or not they are in the analysis. One
set of reruns serves every test of a trial.

Where the order of arrival is not known, the reruns take the patients in random orders. The order of
a file's rows would balance the arms on whatever they were sorted by.
"""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from carsurv.inference.result import (
    ALTERNATIVES,
    Alternative,
    Alternatives,
    Result,
    Validity,
    extremeness,
)
from carsurv.inference.statistics.statistic import Acceptance, Assumption, Statistic
from carsurv.inference.trials import Arrivals, Comparison, Trials
from carsurv.inference.variances.variance import (
    Request,
    Resampled,
    Resampler,
    failing_if_unassigned,
    furthest,
    resample_blocks,
)
from carsurv.numerics.arrays import Arms, Flags, Floats, Integers
from carsurv.numerics.columns import AS_COLUMNS, COLUMNS, load
from carsurv.numerics.compiler import kernel
from carsurv.numerics.lanes import as_float, filled, floats, new_lanes
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design

# A block this small stays in the processor's cache.
_VALUES_IN_BLOCK = 112_000
# A user's rule is called once for all the sequences of a block that are alike.
_VALUES_FOR_PLUGIN = 500_000
# The reruns that share a random order of arrival. Shuffling costs more than assigning does.
_IN_ORDER = 8
# Scores within this share of Σ|scores|, and z's this close, are equal but for rounding or the
# fit's tolerance.
_SAME_SCORE, _SAME_Z = 1e-9, 1e-6


def _random_orders(ranks: Integers, stream: Stream, replicate: int, numbers: Integers) -> Integers:
    """(patients, orders): who comes in each place, with those of equal rank shuffled."""
    words = stream.branch("orders").words(replicate, len(ranks), numbers)
    return (ranks.astype(np.uint64) << np.uint64(32) | words.T.copy()).argsort(axis=1).T


def _in_own_places(arms: Flags, orders: Integers) -> Flags:
    """A place's arms under one order are eight bytes, and so move as one number."""
    moved = np.empty(orders.shape, np.uint64)
    np.put_along_axis(moved, orders, np.ascontiguousarray(arms).view(np.uint64), axis=0)
    return moved.view(np.bool_)


def rerun_design(
    arrivals: Arrivals,
    designs: Sequence[Design],
    stream: Stream,
    replicate: int,
    reruns: int,
    values: int = _VALUES_IN_BLOCK,
) -> Iterator[tuple[slice, list[Flags]]]:
    """Yield blocks of one trial's reruns: which they are, and each design's arms.

    The arms are (patients, reruns), about `values` in all, with spare columns.
    """
    strata, _, ranks = arrivals
    [codes], values = strata.codes, _VALUES_FOR_PLUGIN if designs[0].is_plugin else values
    for numbers, block in resample_blocks(reruns, len(codes), values):
        rest = strata.levels, stream.words(replicate, len(codes), numbers)
        if ranks is None:
            yield block, [design.assign(codes, *rest, strata.for_reruns()) for design in designs]
            continue
        orders = _random_orders(ranks, stream, replicate, numbers[::_IN_ORDER] // _IN_ORDER)
        shuffled = np.ascontiguousarray(codes[orders].repeat(_IN_ORDER, axis=1))
        for_rule = strata.for_reruns(orders.T, _IN_ORDER)
        yield block, [_in_own_places(d.assign(shuffled, *rest, for_rule), orders) for d in designs]


def as_trials(arms: Flags, places: Integers, members: Integers, width: int) -> Flags:
    """A block of reruns as a batch's `treated`, (reruns, width)."""
    treated = np.zeros((width, arms.shape[1]), np.bool_)
    treated[members] = arms[places]
    return np.ascontiguousarray(treated.T)


@kernel
def sum_treated(
    arms: Arms, places: Integers, members: Integers, scores: Floats, sums: Floats
) -> None:
    """From (statistics, patients) scores s to (statistics, reruns) sums Σ I* s.

    Reading the arms costs as much as three sums, so statistics go in threes. The last may repeat.
    """
    totals, last = new_lanes(1, 3, AS_COLUMNS)[0], len(scores) - 1
    for k in range(0, len(scores), 3):
        one, two, three = scores[k], scores[min(k + 1, last)], scores[min(k + 2, last)]
        for first in range(0, sums.shape[1], COLUMNS):
            a = b = c = filled(totals, 0.0)
            for i in range(len(members)):
                treated = as_float(load(arms, np.uint64(places[i]), first))
                m = np.uint64(members[i])
                a, b, c = a + one[m] * treated, b + two[m] * treated, c + three[m] * treated
            totals[0], totals[1], totals[2] = a, b, c
            for j in range(min(3, len(scores) - k)):
                for s in range(min(COLUMNS, sums.shape[1] - first)):
                    sums[k + j, first + s] = floats(totals)[j, s]


def _recomputed(request: Request, copies: Trials, treated: Flags) -> Floats:
    """The usual z of each rerun; NaN where it has none."""
    score = request.statistic.score(Comparison(copies, request.comparison.design, treated))
    usable = ~score.has_failed & (score.variance > 0)
    return score.value / np.sqrt(np.where(usable, score.variance, np.nan))


def _rerun(requests: Sequence[Request]) -> list[Floats]:
    """For each request, Σ I* s as (trials, scores, reruns), or else z* as (trials, reruns).

    Requests with scores may be of different looks at the trials, which then share their reruns.
    """
    looks = list(dict.fromkeys(request.comparison.trials for request in requests))
    trials = looks[0].with_patients_of(looks)
    plan, (count, width) = trials.resampling, trials.time.shape
    designs = list(dict.fromkeys(request.comparison.design for request in requests))
    linear: dict[int, list[tuple[Request, list[Floats]]]] = defaultdict(list)
    found, others = {}, []
    for request in requests:
        assert isinstance(request.variance, Reruns)
        design = designs.index(request.comparison.design)
        if (scores := request.variance.scores(request)) is None:
            found[request] = np.full((count, plan.resamples), np.nan)
            others.append((request, design))
        else:
            linear[design].append((request, scores))
    stacked = {
        d: np.stack([s for _, scores in of_design for s in scores], 1)
        for d, of_design in linear.items()
    }
    sums = {
        d: np.zeros((*by_request.shape[:2], plan.resamples)) for d, by_request in stacked.items()
    }
    for d, of_design in linear.items():
        first = 0
        for request, scores in of_design:
            found[request] = sums[d][:, first : first + len(scores)]
            first += len(scores)

    stream = plan.stream.branch("reruns")

    def rerun(trial: int, alike: slice) -> None:
        members, arrivals = trials.members(trial), trials.arrivals(trial)
        copies: dict[int, Trials] = {}
        for block, arms in rerun_design(
            arrivals, designs, stream, plan.replicates[trial], plan.resamples
        ):
            size = block.stop - block.start
            for d, of_design in stacked.items():
                rows = of_design[alike].reshape(-1, width)
                of_block = np.empty((len(rows), size))
                sum_treated(arms[d].view(np.uint8), arrivals.places, members, rows, of_block)
                sums[d][alike, :, block] = of_block.reshape(-1, of_design.shape[1], size)
            for request, d in others:
                if size not in copies:
                    copies[size] = trials.copies(trial, size)
                treated = as_trials(arms[d][:, :size], arrivals.places, members, width)
                found[request][alike, block] = _recomputed(request, copies[size], treated)

    for trial, alike in trials.distinct():
        with failing_if_unassigned(requests, alike):
            rerun(trial, alike)
    return [found[request] for request in requests]


class Reruns(Resampled):
    """A variance from the reruns. It needs no ν, and so serves under minimization too."""

    follows_arrivals = True

    @abstractmethod
    def scores(self, request: Request) -> list[Floats] | None:
        """Each (trials, patients) array of numbers to sum over each rerun's treated patients.

        None asks for the statistic to be computed anew in each rerun.
        """

    @property
    def resampler(self) -> Resampler:
        return _rerun

    def validity(self, statistic: Statistic, design: Design) -> Validity:
        if statistic.trusts_the_model and not self.is_exact:
            return Validity.TRUSTS_THE_MODEL
        return Validity.RERUNS_THE_DESIGN

    def assumption(self, statistic: Statistic) -> Assumption:
        return "design"

    def nanoseconds(self, fit: float) -> float:
        return 0.7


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
    """A test with p = (1 + the reruns at least as extreme) / (1 + the reruns).

    A statistic that is a sum of scores over the treated is compared as it is. Any other is computed
    anew in each rerun and compared as a z. A rerun in which it is undefined is left out of both
    counts: the observed one is defined, so the test is exact among the assignments where it is.

    Its z, U over the root mean square of U*, is for display; no p-value uses it.
    """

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
