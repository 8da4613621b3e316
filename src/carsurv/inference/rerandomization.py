"""Tests that hold the data and re-run the design on the observed arrivals.

They need no ν, so they are valid under every design, minimization included.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from carsurv.inference.blocks import resample_blocks
from carsurv.inference.moments import group_moments, residual_moments, total
from carsurv.inference.result import Alternative, Result
from carsurv.inference.trials import Question, Trials
from carsurv.numerics.arrays import Codes, Flags, Floats
from carsurv.numerics.compiler import kernel
from carsurv.randomization.design import Design

# Scores within this share of Σ|M| are equal but for rounding or the fit's tolerance.
_ROUNDING = 1e-9


def rerun_design(
    trials: Trials, trial: int, designs: Sequence[Design]
) -> Iterator[tuple[slice, list[Flags]]]:
    """Yield blocks of reruns: which they are, and each design's arms, with spare columns."""
    plan, strata = trials.resampling, trials.strata.of_trial(trial)
    stream = trials.once("rerun stream", lambda: plan.stream.branch("reruns"))
    n = strata.codes.shape[1]
    for numbers, block in resample_blocks(plan.resamples, n):
        words = stream.words(plan.replicates[trial], n, numbers)
        yield block, [design.assign(strata.codes[0], strata.levels, words) for design in designs]


@kernel
def _rerun_scores(treated: Flags, residuals: Floats) -> Floats:
    """U* = Σ I*_i M_i for each rerun."""
    scores = np.zeros(treated.shape[1])
    for i, residual in enumerate(residuals):
        for s in range(treated.shape[1]):
            scores[s] += residual * treated[i, s]
    return scores


@kernel
def _between_strata(
    treated: Flags, strata: Codes, pi: float, size: Floats, mean: Floats, variance: Floats
) -> Floats:
    """(m'D)² − Σ D_z² s²_z / n_z for each rerun, with D_z = Σ_{i in z} (I*_i − π).

    Its mean is m'Cm − Σ C_zz s²_z / n_z. The matrix C = E DD' is never formed, which keeps the
    cost linear in the number of strata.
    """
    reruns = treated.shape[1]
    in_treatment = np.zeros((len(size), reruns), np.int32)
    for i, z in enumerate(strata):
        for s in range(reruns):
            in_treatment[z, s] += treated[i, s]
    projection, noise = np.zeros(reruns), np.zeros(reruns)
    for z in range(len(size)):
        if size[z] > 0:
            error_of_mean = variance[z] / size[z]
            for s in range(reruns):
                imbalance = in_treatment[z, s] - pi * size[z]
                projection[s] += mean[z] * imbalance
                noise[s] += error_of_mean * imbalance * imbalance
    return projection * projection - noise


def _between_terms(q: Question, trial: int) -> Floats:
    strata = [q.trials.design_strata(design).of_trial(trial) for design in q.designs]
    moments = [
        [
            [each[0] for each in group_moments(residuals, own.codes, own.count)]
            for residuals in (q.trials.fit(m).residuals[trial : trial + 1] for m in q.models)
        ]
        for own in strata
    ]
    terms = np.empty((len(q.designs), len(q.models), q.trials.resampling.resamples))
    for block, arms in rerun_design(q.trials, trial, q.designs):
        for d, (design, treated) in enumerate(zip(q.designs, arms, strict=True)):
            for m in range(len(q.models)):
                terms[d, m, block] = _between_strata(
                    treated, strata[d].codes[0], design.allocation, *moments[d][m]
                )[: block.stop - block.start]
    return terms


def design_calibrated(q: Question) -> Result:
    """The variance π(1 − π) Σ n_z s²_z + m'Cm − Σ C_zz s²_z / n_z, with C simulated."""
    pi = q.design.allocation
    size, _, variance = residual_moments(q.trials, q.model, q.trials.design_strata(q.design))
    within = pi * (1 - pi) * total(size * variance)
    return Result.simulated(q.score, within[:, None] + q.shared(_between_terms))


def _scores(q: Question, trial: int) -> Floats:
    scores = np.empty((len(q.designs), len(q.models), q.trials.resampling.resamples))
    residuals = [q.trials.fit(model).residuals[trial] for model in q.models]
    for block, arms in rerun_design(q.trials, trial, q.designs):
        for d, treated in enumerate(arms):
            for m, each in enumerate(residuals):
                scores[d, m, block] = _rerun_scores(treated, each)[: block.stop - block.start]
    return scores


def rerandomization(q: Question) -> Result:
    """p = (1 + the reruns at least as extreme) / (reruns + 1).

    The statistic, U over the root mean square of U*, is for display; the p-values do not use it.
    """
    reruns, observed = q.shared(_scores), q.score[:, None]
    slack = _ROUNDING * np.abs(q.fit.residuals).sum(axis=1, keepdims=True)
    extreme: dict[Alternative, Flags] = {
        "two-sided": np.abs(reruns) >= np.abs(observed) - slack,
        "less": reruns <= observed + slack,
        "greater": reruns >= observed - slack,
    }
    result = Result.standardized(observed[:, 0], np.square(reruns).mean(axis=1))
    for alternative, flags in extreme.items():
        pvalue = (1 + flags.sum(axis=1)) / (reruns.shape[1] + 1)
        result.pvalues[alternative] = np.where(result.failure, np.nan, pvalue)
    return result
