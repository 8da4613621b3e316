"""One trial's hazard ratio in each level of a factor, and the test that they are all the same.

Each level has a Cox model of its own, whose variance may be multiplied by the design's effect. A
design balances all its patients together, so an excess of treated patients in one level goes with a
lack in another, and the levels' estimates are correlated. One set of reruns gives both.

An adjusted estimate does not feel that excess, and the usual variance ignores it. With either, the
levels are independent.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from carsurv.inference.comparison import Comparison
from carsurv.inference.covariance import unit_diagonal
from carsurv.inference.effects.hazard_ratio import Effect, cox_effect
from carsurv.inference.result import Failure, Result
from carsurv.inference.statistics.cox_model import Cox
from carsurv.inference.statistics.statistic import Estimate
from carsurv.inference.testing.running import resample, run_tests
from carsurv.inference.testing.test import Test
from carsurv.inference.variances.design import joint_covariance
from carsurv.numerics.arrays import Flags, Floats


class LevelEffects(NamedTuple):
    effects: list[Effect]
    correlation: Floats
    """Between those that have no failure."""
    degrees: Floats
    """Those of each level's variance; infinite if nothing was rerun."""
    variance_errors: Floats
    """Their relative Monte Carlo errors."""
    limits: Floats | None = None
    """(levels, 2), if the intervals are not Wald's."""


class Interaction(NamedTuple):
    """Wald's test. The numbers are NaN with under two levels, or with no positive variance."""

    chi_square: float
    df: int
    pvalue: float


def _effect(model: Cox, comparison: Comparison, result: Result) -> Effect:
    if result.failure[0]:
        return Effect(failure=Failure(result.failure[0]))
    usual = cox_effect(model, comparison)
    if result.design_effect is None:
        return usual
    return usual._replace(se=usual.se * np.sqrt(result.design_effect[0]))


def _split(whole: Comparison, levels: Sequence[Flags]) -> list[Comparison]:
    """Each of the `levels` flags its patients, and no patient is in two."""
    return [
        Comparison(whole.trials.restricted_to(rows[None]), whole.design, whole.treated & rows)
        for rows in levels
    ]


def adjusted_by_level(
    whole: Comparison, levels: Sequence[Flags], test: Test, alpha: float
) -> LevelEffects:
    """By an adjusted log-rank `test`, with its 1 − α intervals."""
    wanted = [(part, {"": test.with_estimates()}) for part in _split(whole, levels)]
    effects, limits = [], []
    for result in (each[""] for each in run_tests(wanted, alpha=alpha)):
        log, se, *ends = (result.estimates[key][0] for key in Estimate._fields)
        is_finite = np.isfinite(log + se)
        failure = Failure(result.failure[0]) or Failure.INFINITE_EFFECT
        effects.append(Effect(log, se) if is_finite else Effect(failure=failure))
        limits.append(ends if is_finite else [np.nan] * 2)
    independent, zeros = np.eye(sum(not each.failure for each in effects)), np.zeros(len(levels))
    return LevelEffects(effects, independent, zeros + np.inf, zeros, np.array(limits))


def effects_by_level(whole: Comparison, levels: Sequence[Flags], test: Test) -> LevelEffects:
    """By a `test` of `Cox`, with the usual variance or the design's."""
    parts, model = _split(whole, levels), test.statistic
    assert isinstance(model, Cox)
    wanted = [(part, {"": test}) for part in parts]
    resampled = resample(wanted, [whole.trials] * len(parts))
    results = [each[""] for each in run_tests(wanted, resampled=resampled)]
    effects = [_effect(model, *each) for each in zip(parts, results, strict=True)]
    pairs = zip(parts, effects, strict=True)
    usable = [test.request(part) for part, effect in pairs if not effect.failure]
    correlation = np.eye(len(usable))
    if resampled and usable:
        [correlation] = unit_diagonal(joint_covariance(usable, [resampled[r] for r in usable]))
    degrees = [np.inf if each.degrees is None else each.degrees[0] for each in results]
    errors = [0 if each.variance_error is None else each.variance_error[0] for each in results]
    return LevelEffects(effects, correlation, np.array(degrees), np.array(errors))


def interaction(levels: LevelEffects) -> Interaction:
    """Among the levels that have an estimate."""
    usable = [effect for effect in levels.effects if not effect.failure]
    if (df := len(usable) - 1) < 1:
        return Interaction(np.nan, 0, np.nan)
    log, se = np.transpose([(effect.log, effect.se) for effect in usable])
    contrasts = np.diff(np.eye(len(usable)), axis=0)
    covariance = contrasts @ (levels.correlation * np.outer(se, se)) @ contrasts.T
    if np.linalg.eigvalsh(covariance)[0] <= 1e-9 * se.min() ** 2:
        return Interaction(np.nan, df, np.nan)
    chi_square = float(contrasts @ log @ np.linalg.solve(covariance, contrasts @ log))
    degrees = levels.degrees[[not effect.failure for effect in levels.effects]].min()
    if np.isinf(degrees):
        return Interaction(chi_square, df, float(chdtrc(df, chi_square)))
    # Hotelling's distribution pays for the reruns' noise, as Student's does for one estimate.
    if (spare := degrees - df + 1) < 1:
        return Interaction(np.nan, df, np.nan)
    ratio = chi_square / df * spare / degrees
    return Interaction(chi_square, df, float(fdtrc(df, spare, ratio)))
