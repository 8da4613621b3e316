"""Holding a trial's outcomes and running its design again on the observed arrivals.

The design is rerun on everyone whom it randomized, whether or not they are in the analysis. One
set of reruns serves every test of a trial.

Where the order of arrival is not known, the reruns take the patients in random orders. The order of
a file's rows would balance the arms on whatever they were sorted by.
"""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from carsurv.inference.comparison import Comparison
from carsurv.inference.statistics.statistic import Assumption, Statistic
from carsurv.inference.trials import Arrivals, Trials
from carsurv.inference.validity import Validity
from carsurv.inference.variances.resampling import failing_if_unassigned, resample_blocks
from carsurv.inference.variances.variance import Request, Resampled, Resampler
from carsurv.numerics.arrays import Arms, Flags, Floats, Integers
from carsurv.numerics.columns import AS_COLUMNS, COLUMNS, load
from carsurv.numerics.compiler import kernel
from carsurv.numerics.lane_arrays import filled, floats, new_lanes
from carsurv.numerics.lanes import as_float
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design

# A block this small stays in the processor's cache.
_VALUES_IN_BLOCK = 112_000
# A user's rule is called once for all the sequences of a block that are alike.
_VALUES_FOR_PLUGIN = 500_000
# The reruns that share a random order of arrival. Shuffling costs more than assigning does.
_IN_ORDER = 8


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
        rest = strata.levels, stream.words(replicate, len(codes), numbers), strata.values
        if ranks is None:
            yield block, [design.assign(codes, *rest) for design in designs]
            continue
        orders = _random_orders(ranks, stream, replicate, numbers[::_IN_ORDER] // _IN_ORDER)
        shuffled = np.ascontiguousarray(codes[orders].repeat(_IN_ORDER, axis=1))
        yield block, [_in_own_places(d.assign(shuffled, *rest), orders) for d in designs]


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
                treated, m = (
                    as_float(load(arms, np.uint64(places[i]), first)),
                    np.uint64(members[i]),
                )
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
    stacked = {d: np.stack([s for _, its in each for s in its], 1) for d, each in linear.items()}
    sums = {d: np.zeros((*each.shape[:2], plan.resamples)) for d, each in stacked.items()}
    for d, each in linear.items():
        first = 0
        for request, scores in each:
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
