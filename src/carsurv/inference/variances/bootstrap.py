"""The bootstrap of Shao, Yu and Zhong (2010): resample, assign anew, and refit.

A resample is a vector of counts on the trial's sorted rows, so nothing is sorted again. Its
residuals do not depend on the assignment, so one refit serves every design.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from carsurv.common.references import Reference, citing
from carsurv.inference.fits.cox import (
    Rows,
    Unrolled,
    maximize,
    measure_spans,
    new_workspace,
    unrolled,
)
from carsurv.inference.result import Failure, Result, Validity
from carsurv.inference.statistics.statistic import Assumption, Statistic
from carsurv.inference.trials import Model, Trials
from carsurv.inference.variances.variance import (
    Request,
    Resampled,
    Resampler,
    by_design_and_model,
    resample_blocks,
)
from carsurv.numerics.arrays import Codes, Flags, Floats, Integers, Words
from carsurv.numerics.columns import COLUMNS, load, put
from carsurv.numerics.compiler import helper, kernel
from carsurv.numerics.elementary import indicator, larger, nearest_integer
from carsurv.numerics.lanes import WIDE, LaneArray, filled, floats, new_lanes, scaled_by, where
from carsurv.randomization.design import Design

# A block this small stays in the processor's cache.
_VALUES_IN_BLOCK = 112_000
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

_SHAO_YU_ZHONG = Reference(
    "Shao, Yu and Zhong, 2010",
    "Shao J, Yu X, Zhong B. A theory for testing hypotheses under covariate-adaptive "
    "randomization. Biometrika 2010;97:347–360.",
)


@kernel
def _draw_patients(words: Words, stratum_of: Codes, strata: Codes) -> None:
    """Replace each word of (draws, resamples) by the patient it draws, and give their strata."""
    n = np.uint32(len(words))
    for i in range(len(words)):
        for s in range(0, words.shape[1], COLUMNS):
            put(words, i, s, scaled_by(n, load(words, i, s)))
        for s in range(words.shape[1]):
            strata[i, s] = stratum_of[words[i, s]]


@helper
def _tally_draws(drawn: Codes, arms: Integers, first: int, tally: LaneArray) -> None:
    """Add up the draws of the resamples from `first`, one in each lane."""
    each_tally = floats(tally)
    for i in range(len(drawn)):
        for k in range(len(WIDE)):
            s = np.uint64(first + k)
            each_tally[drawn[i, s], k] += _TALLY_OF_ARMS[arms[i, s]]


@helper
def _count_copies(
    tally: LaneArray, order: Codes, event: Flags, closes: Flags, rows: Rows, treated: LaneArray
) -> None:
    """Read and clear the tally, in sorted rows. The designs' digits go to `treated`."""
    count, events, deaths = rows.count, rows.events, rows.deaths
    zero = tied_events = filled(tally, 0.0)
    for i in range(len(order)):
        digits, tally[order[i]] = tally[order[i]], zero
        treated[i] = later_digits = nearest_integer(digits * (1 / _BASE))
        count[i] = copies = digits - _BASE * later_digits
        events[i] = own_events = copies * indicator(event[i])
        tied_events += own_events
        deaths[i] = where(closes[i], tied_events, zero)
        tied_events = where(closes[i], zero, tied_events)


@helper
def _expect_without_covariates(rows: Rows, expected: LaneArray) -> None:
    """Each row's copies times the Nelson–Aalen estimate at its time."""
    count, deaths = rows.count, rows.deaths
    at_risk = hazard = filled(count, 0.0)
    for i in range(len(count)):
        at_risk += count[i]
    for i in range(len(count) - 1, -1, -1):
        hazard += deaths[i] / larger(at_risk, 1.0)
        expected[i] = count[i] * hazard
        at_risk -= count[i]


@helper
def _sum_treated(
    rows: Rows, plain: LaneArray, modelled: LaneArray, treated: LaneArray, scores: LaneArray
) -> None:
    """U* = Σ I*_i M*_i, (designs, 2), from two models' expected events, which it overwrites.

    A row's residual is that of all its copies, so each treated copy has its part of it.
    """
    count, events = rows.count, rows.events
    for i in range(len(count)):
        part = 1.0 / larger(count[i], 1.0)
        plain[i], modelled[i] = (events[i] - plain[i]) * part, (events[i] - modelled[i]) * part
    for d in range(len(scores)):
        of_plain = of_modelled = filled(count, 0.0)
        for i in range(len(count)):
            later_designs = nearest_integer(treated[i] * (1 / _BASE))
            copies, treated[i] = treated[i] - _BASE * later_designs, later_designs
            of_plain, of_modelled = of_plain + copies * plain[i], of_modelled + copies * modelled[i]
        scores[d, 0], scores[d, 1] = of_plain, of_modelled


@kernel
def _refit(
    drawn: Codes,
    arms: Integers,
    sets: tuple[Codes, Flags, Flags],
    covariates: Floats,
    start: Floats | None,
    risks: Floats,
    few: Unrolled,
    scores: Floats,
) -> None:
    """Fill in U*, (designs, 2, resamples), without covariates and with; NaN where a fit fails.

    `drawn` and `arms`, whose bit d is the arm under design d, are (draws, resamples). `sets` is
    the order, event and closes of the patients in the analysis, and `covariates` is in that order;
    a draw of anyone else is tallied and never read. The fits go from `start`, at which the rows
    have the `risks`; with none, no covariates are fitted.
    """
    n, (designs, _, resamples) = len(sets[0]), scores.shape
    data, sums = new_lanes(5, n, WIDE), new_lanes(designs, 2, WIDE)
    rows, treated, plain = Rows(covariates, None, data[0], data[1], data[2]), data[3], data[4]
    work, tally = new_workspace(len(covariates), n, WIDE), new_lanes(1, len(drawn), WIDE)[0]
    measure_spans(covariates, work.span)
    found, converged = floats(sums), floats(work.converged)
    for i in range(len(drawn)):
        tally[i] = filled(tally, 0.0)
    for first in range(0, resamples, len(WIDE)):
        _tally_draws(drawn, arms, first, tally)
        _count_copies(tally, sets[0], sets[1], sets[2], rows, treated)
        _expect_without_covariates(rows, plain)
        if start is None:
            _expect_without_covariates(rows, work.expected)
        else:
            for j in range(len(start)):
                work.beta[j] = filled(tally, start[j])
            maximize(rows, work, few, risks)
        _sum_treated(rows, plain, work.expected, treated, sums)
        for k in range(min(len(WIDE), resamples - first)):
            has_failed = start is not None and converged[0, k] == 0
            for d in range(designs):
                scores[d, 0, first + k] = found[d, 0, k]
                scores[d, 1, first + k] = np.nan if has_failed else found[d, 1, k]


def bootstrap_scores(
    trials: Trials, trial: int, designs: Sequence[Design], models: Sequence[Model]
) -> Floats:
    """One trial's U*, (designs, models, resamples); NaN where a refit did not converge."""
    if len(designs) > _MOST_DESIGNS:
        parts = designs[:_MOST_DESIGNS], designs[_MOST_DESIGNS:]
        return np.concatenate([bootstrap_scores(trials, trial, part, models) for part in parts])
    plan, members, every = trials.resampling, trials.members(trial), trials.risk_sets
    strata, places, _ = trials.arrivals(trial)
    n, rows = strata.codes.shape[1], slice(len(members))
    # The members fill the first rows. A draw names a patient by their place among the arrivals.
    order, place = every.order[trial, rows], np.empty(trials.time.shape[1], np.uint32)
    place[members] = places
    sets = place.take(order), every.event[trial, rows], every.closes[trial, rows]
    covariates = trials.covariates[trial].take(order, axis=1)
    start, risks, few = None, np.empty(0), None
    if "score" in models and len(covariates):
        start, few = trials.fit("score").beta[trial], unrolled(len(covariates))
        # Unlike a matrix product, this sum is the same with a batch's spare columns of zeros.
        predictors = (start[:, None] * covariates).sum(axis=0)
        risks = np.exp(np.minimum(predictors, 700))  # The fit would not use one so large.
    for_patients, for_arms = trials.once(
        "bootstrap streams",
        lambda: [plan.stream.branch("bootstrap", part) for part in ("patients", "arms")],
    )

    scores = []
    for numbers, wanted in resample_blocks(plan.resamples, n, _VALUES_IN_BLOCK):
        drawn = for_patients.words(plan.replicates[trial], n, numbers)
        drawn_strata = np.empty_like(drawn)
        _draw_patients(drawn, strata.codes[0], drawn_strata)
        words = for_arms.words(plan.replicates[trial], n, numbers)
        arrivals = drawn_strata, strata.levels, words, strata.for_reruns(drawn.T)
        arms = designs[-1].assign(*arrivals).view(np.uint8)
        for design in designs[-2::-1]:
            arms += arms
            arms += design.assign(*arrivals).view(np.uint8)
        scores.append(np.empty((len(designs), 2, wanted.stop - wanted.start)))
        _refit(drawn, arms, sets, covariates, start, risks, few, scores[-1])
    return np.concatenate(scores, axis=-1)[:, [int(model == "score") for model in models]]


def _resample(requests: Sequence[Request]) -> list[Floats]:
    return by_design_and_model(requests, bootstrap_scores)


class Bootstrap(Resampled):
    """The sample variance of U*."""

    version: ClassVar[int] = 1
    name = "bootstrap"
    follows_arrivals = False

    def explanation(self, design: Design, resamples: str) -> str:
        text = f"A bootstrap test takes its variance from {resamples} resamples, each randomized"
        return citing(text + " anew ({}).", _SHAO_YU_ZHONG)

    @property
    def resampler(self) -> Resampler:
        return _resample

    def standardize(self, request: Request, resampled: Floats | None) -> Result:
        assert resampled is not None
        mean, count = resampled.mean(axis=1, keepdims=True), resampled.shape[1]
        squares = np.square(resampled - mean) * (count / (count - 1))
        result = Result.simulated(request.score.value, squares)
        return result.failing(np.isnan(mean[:, 0]), Failure.RESAMPLE_NOT_CONVERGED)

    def validity(self, statistic: Statistic, design: Design) -> Validity:
        return Validity.RERUNS_THE_DESIGN

    def assumption(self, statistic: Statistic) -> Assumption:
        return "design"

    def nanoseconds(self, fit: float) -> float:
        return 4 + 2.8 * fit
