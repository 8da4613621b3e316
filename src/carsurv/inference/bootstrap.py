"""The bootstrap of Shao, Yu and Zhong (2010): resample, assign anew, and refit.

A resample is a vector of counts on the trial's sorted rows, so nothing is sorted again. Its
residuals do not depend on the assignment, so one refit serves every design.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from carsurv.inference.partial_likelihood import Rows, maximize, measure_spans, new_workspace
from carsurv.inference.resampling import by_design_and_model, resample_blocks
from carsurv.inference.result import Failure, Result
from carsurv.inference.statistic import Assumption, Statistic
from carsurv.inference.trials import Model, Trials
from carsurv.inference.variance import Request, Resampled, Resampler
from carsurv.numerics.arrays import Codes, Flags, Floats, Integers, Words
from carsurv.numerics.columns import COLUMNS, put, take
from carsurv.numerics.compiler import helper, kernel
from carsurv.numerics.elementary import larger, nearest_integer
from carsurv.numerics.lane_arrays import WIDE, LaneArray, filled, floats, new_lanes
from carsurv.numerics.lanes import where
from carsurv.randomization.design import Design

# A patient's copies, and the treated among them under each design, are tallied as the digits of
# one float, so that a draw costs one addition. A digit holds up to 31; more has chance 1e-35.
_BASE = 64.0
_MOST_DESIGNS = 7
_TALLY_OF_ARMS = np.array(
    [
        1 + sum(_BASE ** (d + 1) for d in range(_MOST_DESIGNS) if arms >> d & 1)
        for arms in range(128)
    ]
)


@kernel
def _draw_patients(words: Words, stratum_of: Codes, strata: Codes) -> None:
    """Replace each word of (draws, resamples) by the patient it draws, and give their strata."""
    n = np.uint32(len(words))
    for i in range(len(words)):
        for s in range(0, words.shape[1], COLUMNS):
            put(words, i, s, (take(words, i, s) * n) >> 32)
        for s in range(words.shape[1]):
            strata[i, s] = stratum_of[words[i, s]]


@helper
def _count_copies(
    tally: LaneArray, order: Codes, event: Flags, closes: Flags, rows: Rows, treated: LaneArray
) -> None:
    """Read and clear the tally, in sorted rows. The designs' digits go to `treated`."""
    count, events, deaths = rows.count, rows.events, rows.deaths
    zero = tied_events = filled(tally, 0.0)
    for i, patient in enumerate(order):
        treated[i] = nearest_integer(tally[patient] * (1 / _BASE))
        count[i] = tally[patient] - _BASE * treated[i]
        tally[patient] = zero
        events[i] = count[i] * np.float64(event[i])
        tied_events += events[i]
        deaths[i] = where(closes[i], tied_events, zero)
        tied_events = where(closes[i], zero, tied_events)


@helper
def _sum_treated(
    count: LaneArray, first: LaneArray, last: LaneArray, treated: LaneArray, scores: LaneArray
) -> None:
    """U* = Σ I*_i M*_i, (designs, 2), for two models' residuals. It uses up `treated`.

    A row's residual is that of all its copies, so it counts by the share of them treated.
    """
    for i in range(len(count)):
        count[i] = 1.0 / larger(count[i], 1.0)
    for d in range(len(scores)):
        of_first = of_last = filled(count, 0.0)
        for i in range(len(count)):
            later_designs = nearest_integer(treated[i] * (1 / _BASE))
            share = (treated[i] - _BASE * later_designs) * count[i]
            treated[i] = later_designs
            of_first, of_last = of_first + share * first[i], of_last + share * last[i]
        scores[d, 0], scores[d, 1] = of_first, of_last


@kernel
def _refit(
    drawn: Codes,
    arms: Integers,
    sets: tuple[Codes, Flags, Flags],
    covariates: Floats,
    start: Floats,
    sizes: Integers,
    scores: Floats,
) -> None:
    """Fill in U*, (designs, models, resamples); NaN where a fit does not converge.

    `drawn` and `arms`, whose bit d is the arm under design d, are (draws, resamples). `sets` is
    the order, event and closes of the patients in the analysis, and `covariates` is in that order;
    a draw of anyone else is tallied and never read. Each of the one or two models takes the first
    `sizes[m]` covariates.
    """
    n, (designs, _, resamples) = len(sets[0]), scores.shape
    data, opens, sums = new_lanes(4, n, WIDE), np.zeros(n), new_lanes(designs, 2, WIDE)
    # With a comprehension here, numba would drop the stores to `work.beta` below as dead code.
    models, spaces = [], []
    for p in sizes:
        models.append(Rows(covariates[:p], opens, data[0], data[1], data[2]))
        spaces.append(new_workspace(p, n, WIDE))
        measure_spans(covariates[:p], spaces[-1].span)
    treated, tally = data[3], new_lanes(1, len(drawn), WIDE)[0]
    each_tally = floats(tally)
    for i in range(len(drawn)):
        tally[i] = filled(tally, 0.0)
    for first in range(0, resamples, len(WIDE)):
        for i in range(len(drawn)):
            for k in range(len(WIDE)):
                s = np.uint64(first + k)
                each_tally[drawn[i, s], k] += _TALLY_OF_ARMS[arms[i, s]]
        _count_copies(tally, sets[0], sets[1], sets[2], models[0], treated)
        for m in range(len(sizes)):
            rows, work = models[m], spaces[m]
            for j in range(sizes[m]):
                work.beta[j] = filled(tally, start[j])
            maximize(rows, work)
        _sum_treated(data[0], spaces[0].residual, spaces[-1].residual, treated, sums)
        for m in range(len(sizes)):
            found, converged = floats(sums), floats(spaces[m].converged)
            for d in range(designs):
                for k in range(min(len(WIDE), resamples - first)):
                    scores[d, m, first + k] = found[d, m, k] if converged[0, k] else np.nan


def bootstrap_scores(
    trials: Trials, trial: int, designs: Sequence[Design], models: Sequence[Model]
) -> Floats:
    """One trial's U*, (designs, models, resamples); NaN where a refit did not converge."""
    if len(designs) > _MOST_DESIGNS:
        parts = designs[:_MOST_DESIGNS], designs[_MOST_DESIGNS:]
        return np.concatenate([bootstrap_scores(trials, trial, part, models) for part in parts])
    plan, members, every = trials.resampling, trials.members(trial), trials.risk_sets
    strata, places = trials.arrivals(trial)
    n, rows = strata.codes.shape[1], slice(len(members))
    # The members fill the first rows. A draw names a patient by their place among the arrivals.
    order, place = every.order[trial, rows], np.empty(trials.time.shape[1], np.uint32)
    place[members] = places
    sets = place.take(order), every.event[trial, rows], every.closes[trial, rows]
    covariates = trials.covariates[trial].take(order, axis=1)
    starts = [trials.fit(model).beta[trial] for model in models]
    fits = covariates, max(starts, key=len), np.array([len(start) for start in starts])
    for_patients, for_arms = trials.once(
        "bootstrap streams",
        lambda: [plan.stream.branch("bootstrap", part) for part in ("patients", "arms")],
    )

    scores = []
    for numbers, wanted in resample_blocks(plan.resamples, n):
        drawn = for_patients.words(plan.replicates[trial], n, numbers)
        drawn_strata = np.empty_like(drawn)
        _draw_patients(drawn, strata.codes[0], drawn_strata)
        words = for_arms.words(plan.replicates[trial], n, numbers)
        arrivals = drawn_strata, strata.levels, words, strata.values
        arms = designs[-1].assign(*arrivals).view(np.uint8)
        for design in designs[-2::-1]:
            arms += arms
            arms += design.assign(*arrivals).view(np.uint8)
        scores.append(np.empty((len(designs), len(models), wanted.stop - wanted.start)))
        _refit(drawn, arms, sets, *fits, scores[-1])
    return np.concatenate(scores, axis=-1)


def _resample(requests: Sequence[Request]) -> list[Floats]:
    return by_design_and_model(requests, bootstrap_scores)


class Bootstrap(Resampled):
    """The sample variance of U*."""

    version: ClassVar[int] = 1
    name = "bootstrap"
    follows_arrivals = False

    @property
    def resampler(self) -> Resampler:
        return _resample

    def standardize(self, request: Request, resampled: Floats | None) -> Result:
        assert resampled is not None
        mean, count = resampled.mean(axis=1, keepdims=True), resampled.shape[1]
        squares = np.square(resampled - mean) * (count / (count - 1))
        result = Result.simulated(request.score.value, squares)
        return result.failing(np.isnan(mean[:, 0]), Failure.RESAMPLE_NOT_CONVERGED)

    def validity(self, statistic: Statistic, design: Design) -> str:
        return "valid: re-runs the design"

    def assumption(self, statistic: Statistic) -> Assumption:
        return "design"

    def nanoseconds(self, fit: float) -> float:
        return 2 + 2.5 * fit
