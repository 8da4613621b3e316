"""Variances that hold the data and re-run the design on the observed arrivals.

They need no ν, so they are valid under every design, minimization included.
"""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from carsurv.inference.moments import group_moments, residual_moments, total
from carsurv.inference.resampling import by_design_and_model, resample_blocks
from carsurv.inference.result import Alternative, Result
from carsurv.inference.statistic import Assumption, Statistic
from carsurv.inference.trials import Model, Trials
from carsurv.inference.variance import Request, Resampled, Resampler
from carsurv.numerics.arrays import Codes, Flags, Floats
from carsurv.numerics.compiler import kernel
from carsurv.randomization.design import Design

# Scores within this share of Σ|M| are equal but for rounding or the fit's tolerance.
_ROUNDING = 1e-9


def rerun_design(
    trials: Trials, trial: int, designs: Sequence[Design]
) -> Iterator[tuple[slice, list[Flags]]]:
    """Yield blocks of reruns: which they are, and each design's arms, with spare columns.

    The arms have a row for each of `trials.members(trial)`.
    """
    plan, strata = trials.resampling, trials.strata.of_trial(trial, trials.members(trial))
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


def _between_terms(
    trials: Trials, trial: int, designs: Sequence[Design], models: Sequence[Model]
) -> Floats:
    members = trials.members(trial)
    strata = [trials.design_strata(design).of_trial(trial, members) for design in designs]
    residuals = [trials.fit(model).residuals[trial].take(members)[None] for model in models]
    everyone = np.ones(residuals[0].shape, np.bool_)
    moments = [
        [[each[0] for each in group_moments(m, everyone, z.codes, z.count)] for m in residuals]
        for z in strata
    ]
    terms = np.empty((len(designs), len(models), trials.resampling.resamples))
    for block, arms in rerun_design(trials, trial, designs):
        for d, (design, treated) in enumerate(zip(designs, arms, strict=True)):
            for m in range(len(models)):
                terms[d, m, block] = _between_strata(
                    treated, strata[d].codes[0], design.allocation, *moments[d][m]
                )[: block.stop - block.start]
    return terms


def _scores(
    trials: Trials, trial: int, designs: Sequence[Design], models: Sequence[Model]
) -> Floats:
    scores = np.empty((len(designs), len(models), trials.resampling.resamples))
    members = trials.members(trial)
    residuals = [trials.fit(model).residuals[trial].take(members) for model in models]
    for block, arms in rerun_design(trials, trial, designs):
        for d, treated in enumerate(arms):
            for m, each in enumerate(residuals):
                scores[d, m, block] = _rerun_scores(treated, each)[: block.stop - block.start]
    return scores


def _resample_between_terms(requests: Sequence[Request]) -> list[Floats]:
    return by_design_and_model(requests, _between_terms)


def _resample_scores(requests: Sequence[Request]) -> list[Floats]:
    return by_design_and_model(requests, _scores)


class _Reruns(Resampled):
    needs_residuals = True
    follows_arrivals = True

    def validity(self, statistic: Statistic, design: Design) -> str:
        return "valid: re-runs the design"

    def assumption(self, statistic: Statistic) -> Assumption:
        return "design"

    def nanoseconds(self, fit: float) -> float:
        return 1


class DesignCalibrated(_Reruns):
    """The variance π(1 − π) Σ n_z s²_z + m'Cm − Σ C_zz s²_z / n_z, with C simulated."""

    version: ClassVar[int] = 1
    name = "design"

    @property
    def resampler(self) -> Resampler:
        return _resample_between_terms

    def standardize(self, request: Request, resampled: Floats) -> Result:
        trials, pi = request.comparison.trials, request.comparison.pi
        strata = trials.design_strata(request.comparison.design)
        size, _, variance = residual_moments(trials, request.model, strata)
        within = pi * (1 - pi) * total(size * variance)
        return Result.simulated(request.score.value, within[:, None] + resampled)


class Rerandomization(_Reruns):
    """p = (1 + the reruns at least as extreme) / (reruns + 1).

    The statistic, U over the root mean square of U*, is for display; the p-values do not use it.
    """

    version: ClassVar[int] = 1
    name = "rerandomization"
    has_pvalues = True

    @property
    def resampler(self) -> Resampler:
        return _resample_scores

    def standardize(self, request: Request, resampled: Floats) -> Result:
        observed = request.score.value[:, None]
        residuals = request.comparison.trials.fit(request.model).residuals
        slack = _ROUNDING * np.abs(residuals).sum(axis=1, keepdims=True)
        extreme: dict[Alternative, Flags] = {
            "two-sided": np.abs(resampled) >= np.abs(observed) - slack,
            "less": resampled <= observed + slack,
            "greater": resampled >= observed - slack,
        }
        result = Result.standardized(observed[:, 0], np.square(resampled).mean(axis=1))
        for alternative, flags in extreme.items():
            pvalue = (1 + flags.sum(axis=1)) / (resampled.shape[1] + 1)
            result.pvalues[alternative] = np.where(result.failure, np.nan, pvalue)
        return result
