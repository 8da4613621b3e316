"""The bootstrap of Shao, Yu and Zhong (2010): resample, assign anew, and refit.

A resample is a vector of counts on the trial's sorted rows, so nothing is sorted again. Its
residuals do not depend on the assignment, so one refit serves every design.
"""

from collections.abc import Sequence

import numpy as np

from carsurv.inference.blocks import resample_blocks
from carsurv.inference.partial_likelihood import Rows, maximize, measure_spans, new_workspace
from carsurv.inference.result import Failure, Result
from carsurv.inference.trials import Model, Question, Trials
from carsurv.numerics.arrays import Codes, Flags, Floats, Words
from carsurv.numerics.compiler import kernel
from carsurv.numerics.elementary import larger
from carsurv.numerics.lanes import WIDE, filled, floats, new_lanes
from carsurv.randomization.design import Design


@kernel
def _draw_patients(words: Words, row_of: Codes, stratum_of: Codes) -> tuple[Codes, Codes]:
    """The row and the stratum of each patient drawn, (draws, resamples)."""
    rows, strata = np.empty_like(words), np.empty_like(words)
    n = np.uint64(len(words))
    for i in range(len(words)):
        for s in range(words.shape[1]):
            patient = (words[i, s] * n) >> np.uint64(32)
            rows[i, s], strata[i, s] = row_of[patient], stratum_of[patient]
    return rows, strata


@kernel
def _refit(
    drawn: Codes, covariates: Floats, event: Flags, closes: Flags, start: Floats, residuals: Floats
) -> bool:
    """Fill in each drawn patient's martingale residual, and tell whether every fit converged.

    `drawn` and `residuals` are (draws, resamples); the rest is the trial in sorted rows.
    """
    n, resamples = drawn.shape
    data = new_lanes(3, n, WIDE)
    rows = Rows(covariates, np.zeros(n), data[0], data[1], data[2])
    work = new_workspace(len(covariates), n, WIDE)
    measure_spans(covariates, work.span)
    count, residual, zero = floats(rows.count), floats(work.residual), filled(data, 0.0)
    converged = True
    for first in range(0, resamples, len(WIDE)):
        for i in range(n):
            rows.count[i] = zero
        for i in range(n):
            for k in range(len(WIDE)):  # Spare lanes repeat the last resample.
                count[drawn[i, np.uint64(min(first + k, resamples - 1))], k] += 1.0
        tied_events = zero
        for i in range(n):
            rows.events[i] = rows.count[i] * np.float64(event[i])
            tied_events += rows.events[i]
            rows.deaths[i] = tied_events * np.float64(closes[i])
            tied_events -= rows.deaths[i]
        for j in range(len(start)):
            work.beta[j] = zero + start[j]

        maximize(rows, work)

        converged &= floats(work.converged).min() > 0
        for i in range(n):
            work.residual[i] /= larger(rows.count[i], 1.0)
        for i in range(n):
            for k in range(len(WIDE)):
                s = np.uint64(min(first + k, resamples - 1))
                residuals[i, s] = residual[drawn[i, s], k]
    return converged


@kernel
def _sum_treated(treated: Flags, residuals: Floats) -> Floats:
    """U* = Σ I*_i M*_i for each resample."""
    scores = np.zeros(treated.shape[1])
    for i in range(len(treated)):
        for s in range(treated.shape[1]):
            scores[s] += residuals[i, s] * treated[i, s]
    return scores


def bootstrap_scores(
    trials: Trials, trial: int, designs: Sequence[Design], models: Sequence[Model]
) -> Floats:
    """One trial's U*, (designs, models, resamples); NaN where a refit did not converge."""
    sets, plan, strata = trials.risk_sets, trials.resampling, trials.strata.of_trial(trial)
    order, event, closes = sets.order[trial], sets.event[trial], sets.closes[trial]
    n = len(order)
    row_of = np.empty(n, np.uint32)
    row_of[order] = np.arange(n)
    covariates = trials.covariates[trial].take(order, axis=1)
    starts = [trials.fit(model).beta[trial] for model in models]
    for_patients, for_arms = trials.once(
        "bootstrap streams",
        lambda: [plan.stream.branch("bootstrap", part) for part in ("patients", "arms")],
    )

    scores = np.empty((len(designs), len(models), plan.resamples))
    for block in resample_blocks(plan.resamples, n):
        replicate = np.full(len(block), plan.replicates[trial])
        words = for_patients.words(replicate, n, block)
        drawn, drawn_strata = _draw_patients(words, row_of, strata.codes[0])
        words = for_arms.words(replicate, n, block)
        arms = [design.assign(drawn_strata, strata.levels, words) for design in designs]
        residuals = np.empty(drawn.shape)
        for m, start in enumerate(starts):
            if not _refit(drawn, covariates[: len(start)], event, closes, start, residuals):
                residuals[:] = np.nan
            for d, treated in enumerate(arms):
                scores[d, m, block[0] : block[-1] + 1] = _sum_treated(treated, residuals)
    return scores


def _variances(q: Question, trial: int) -> Floats:
    return bootstrap_scores(q.trials, trial, q.designs, q.models).var(axis=-1, ddof=1)


def bootstrap(q: Question) -> Result:
    """U over the sample standard deviation of U*."""
    variance = q.shared(_variances)
    result = Result.standardized(q.score, variance)
    return result.failing(np.isnan(variance), Failure.RESAMPLE_NOT_CONVERGED)
