"""One real trial's hazard ratios: overall, by a factor's level, over time and among arms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from carsurv.inference.fits.efron import Risks, Ties
from carsurv.inference.moments import unit_diagonal
from carsurv.inference.result import Failure, Result
from carsurv.inference.statistics.adjusted_by_arm import AdjustedLogRank
from carsurv.inference.statistics.cox_model import Cox
from carsurv.inference.statistics.logrank import FlemingHarrington
from carsurv.inference.statistics.statistic import Estimate
from carsurv.inference.testing.running import resample, run_tests
from carsurv.inference.testing.test import Test
from carsurv.inference.trials import Comparison
from carsurv.inference.variances.design import joint_covariance
from carsurv.numerics.arrays import Flags, Floats, Integers


class Effect(NamedTuple):
    """The numbers are NaN exactly if there is a failure."""

    log: float = np.nan
    se: float = np.nan
    failure: Failure = Failure.NONE


def cox_effect(model: Cox, comparison: Comparison) -> Effect:
    theta, information, failures = model.fit(comparison)
    for failure in (Failure.NOT_CONVERGED, Failure.INFINITE_EFFECT):
        if failures[failure][0]:
            return Effect(failure=failure)
    return Effect(theta[0], information[0] ** -0.5)


def adjusted_effect(comparison: Comparison, stratified: bool) -> Effect:
    """That of Ye, Shao and Yi (2024)."""
    if (unadjusted := cox_effect(Cox(stratified=stratified, ties="breslow"), comparison)).failure:
        return unadjusted
    [theta], [variance] = AdjustedLogRank(stratified=stratified).log_hazard_ratio(comparison)
    if not np.isfinite(theta):
        return Effect(failure=Failure.NOT_CONVERGED)
    return Effect(theta, np.sqrt(variance)) if variance > 0 else Effect(failure=Failure.NO_VARIANCE)


class LevelEffects(NamedTuple):
    """The hazard ratio in each level of a factor.

    Each level has a Cox model of its own, whose variance may be multiplied by the design's effect.
    A design balances all its patients together, so an excess of treated patients in one level goes
    with a lack in another, and the levels' estimates are correlated. One set of reruns gives both.

    An adjusted estimate does not feel that excess, and the usual variance ignores it. With either,
    the levels are independent.
    """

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
    for result in (test[""] for test in run_tests(wanted, alpha=alpha)):
        log, se, *ends = (result.estimates[key][0] for key in Estimate._fields)
        is_finite = np.isfinite(log + se)
        failure = Failure(result.failure[0]) or Failure.INFINITE_EFFECT
        effects.append(Effect(log, se) if is_finite else Effect(failure=failure))
        limits.append(ends if is_finite else [np.nan] * 2)
    independent = np.eye(sum(not effect.failure for effect in effects))
    zeros = np.zeros(len(levels))
    return LevelEffects(effects, independent, zeros + np.inf, zeros, np.array(limits))


def effects_by_level(whole: Comparison, levels: Sequence[Flags], test: Test) -> LevelEffects:
    """By a `test` of `Cox`, with the usual variance or the design's."""
    parts, model = _split(whole, levels), test.statistic
    assert isinstance(model, Cox)
    wanted = [(part, {"": test}) for part in parts]
    resampled = resample(wanted, [whole.trials] * len(parts))
    results = [test[""] for test in run_tests(wanted, resampled=resampled)]
    effects = [_effect(model, *fitted) for fitted in zip(parts, results, strict=True)]
    pairs = zip(parts, effects, strict=True)
    usable = [test.request(part) for part, effect in pairs if not effect.failure]
    correlation = np.eye(len(usable))
    if resampled and usable:
        [correlation] = unit_diagonal(joint_covariance(usable, [resampled[r] for r in usable]))
    degrees = [np.inf if result.degrees is None else result.degrees[0] for result in results]
    errors = [
        0 if result.variance_error is None else result.variance_error[0] for result in results
    ]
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


def trend_in_effect(comparison: Comparison, stratified: bool, ties: Ties) -> Result:
    """Whether the hazard ratio changes with time (Grambsch and Therneau, 1994).

    Let the log hazard ratio be θ + γ g(t), where g is 1 less the pooled Kaplan–Meier curve just
    before t. With μ the treated share of the risk at θ̂, v = μ(1 − μ), and sums over the events,
    the score test of γ = 0 has

        U = Σ (g − ḡ)(I − μ),        V = Σ (g − ḡ)² v,        ḡ = Σ g v / Σ v.

    This is the test of R's `cox.zph`. lifelines has only an approximation of it. A positive
    statistic means that the hazard ratio rises with time.
    """
    effect = cox_effect(Cox(stratified=stratified, ties=ties), comparison)
    if effect.failure:
        return Result(np.array([np.nan]), np.array([effect.failure]))
    trials, treated = comparison.trials, comparison.treated.astype(float)
    # g is the Fleming–Harrington weight 1 − Ŝ, which comes in the order of the pooled risk sets.
    g_by_patient = np.empty(treated.size)
    g_by_patient[trials.risk_sets.order[0]] = FlemingHarrington(rho=0, gamma=1).weights(trials)[0]
    sets = trials.risk_sets_within(stratified)
    with_event = sets.order[0, sets.event[0]]
    arms = treated[:, sets.order[0]]
    mu = Risks(sets, effect.log * arms, ties).means(arms)[sets.event]
    v = mu * (1 - mu)
    g = g_by_patient[with_event]
    g -= np.average(g, weights=v)
    score = g @ (treated[0, with_event] - mu)
    variance = np.square(g) @ v
    return Result.standardized(np.array([score]), np.array([variance]))


def overall_logrank(
    time: Floats, event: Flags, arm: Integers, stratum: Integers
) -> tuple[float, int]:
    """The log-rank test that all the arms have the same survival, as R's `survdiff`.

    At each time with events in a stratum, Y are at risk and d have the event. With p the arms'
    shares of those at risk, U sums the arms' events less d p, and V sums (diag p − p p′) d (Y − d)
    / (Y − 1). It gives U′V⁻U and its degrees of freedom, which are 0 if there is no test. Each
    array is (patients,).
    """
    order = np.lexsort((-time, stratum))
    time, event, stratum = time[order], event[order], stratum[order]
    in_arm = arm[order, None] == np.arange(arm.max(initial=0) + 1)
    ends = np.flatnonzero(np.append((np.diff(time) != 0) | (np.diff(stratum) != 0), True))
    # From the latest time down, so that a running count within the stratum is those at risk.
    so_far = np.vstack([np.zeros_like(in_arm[:1]), in_arm]).cumsum(axis=0)
    at_risk = so_far[ends + 1] - so_far[np.searchsorted(stratum, stratum[ends])]
    d, y = np.diff(event.cumsum()[ends], prepend=0), at_risk.sum(axis=1)
    shares, weights = at_risk / y[:, None], d * (y - d) / np.maximum(y - 1, 1)
    u = in_arm[event].sum(axis=0) - d @ shares
    v = np.diag(weights @ shares) - shares.T @ (shares * weights[:, None])
    values, vectors = np.linalg.eigh(v)
    kept = values > 1e-9 * max(values.max(), 1)
    return float(((u @ vectors[:, kept]) ** 2 / values[kept]).sum()), int(kept.sum())
