"""A real trial's hazard ratio in each subgroup, and the tests of interaction."""

import math
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from carsurv.analysis.batches import Batches
from carsurv.analysis.close_calls import CLEAR, counts_to_try, straddles
from carsurv.analysis.frames import frame_of
from carsurv.analysis.plan import Plan, usual_alpha
from carsurv.analysis.ratios import reason_for
from carsurv.analysis.records import HazardRatio
from carsurv.common.errors import listing
from carsurv.inference.effects.interaction import (
    LevelEffects,
    adjusted_by_level,
    effects_by_level,
    interaction,
)
from carsurv.inference.result import Failure
from carsurv.inference.statistics.cox_model import Cox
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.testing.registry import VARIANCES
from carsurv.inference.testing.test import Test
from carsurv.numerics.arrays import Flags, Floats
from carsurv.reading.patients.cohort import AnalysisSet

EVERYONE = "(all)"
"""The factor, and its one level, of the row that has all the patients."""
_COUNTS = ["control_patients", "control_events", "treated_patients", "treated_events"]
_EFFECT = ["estimate", "lower", "upper", "log_estimate", "log_se", "failure"]


class Subgroups(NamedTuple):
    """`Findings` describes them."""

    effects: pd.DataFrame
    interactions: pd.DataFrame
    notes: list[str]


def _counts(trial: AnalysisSet, level: Flags) -> dict[str, int]:
    arms = level & ~trial.treated, level & trial.treated
    counts = [int(rows.sum()) for arm in arms for rows in (arm, arm & trial.event)]
    return dict(zip(_COUNTS, counts, strict=True))


def _interaction(effects: LevelEffects) -> dict[str, Any]:
    found, failure = interaction(effects), None
    if math.isnan(found.pvalue):
        failure = (
            Failure.NO_VARIANCE.reason if found.df else "fewer than two levels have an estimate"
        )
    return found._asdict() | {"failure": failure}


def _pvalues(found: LevelEffects, errors: float) -> Floats:
    """Each level's, then the interaction's, with the variances off by so many of their errors."""
    scales = np.exp(errors * np.minimum(found.variance_errors, 1) / 2)
    moved = [each._replace(se=each.se * k) for each, k in zip(found.effects, scales, strict=True)]
    of_levels = 2 * stdtr(found.degrees, [-abs(each.log / each.se) for each in moved])
    return np.append(of_levels, interaction(found._replace(effects=moved)).pvalue)


def _until_clear(
    batches: Batches, trial: AnalysisSet, levels: list[Flags], test: Test, plan: Plan
) -> tuple[LevelEffects, int, bool]:
    """The effects, their reruns, and whether an interval or the test is still too close to call."""
    alphas = usual_alpha("two-sided"), 1 - plan.confidence
    for count in counts_to_try(batches, plan, is_slow=True):
        comparison = batches.with_resamples(count).comparison(trial)
        found = effects_by_level(comparison, levels, test)
        too_close = any(straddles(_pvalues(found, -CLEAR), _pvalues(found, CLEAR), alphas))
        if not too_close:
            break
    return found, count, too_close


def subgroup_test(primary: Test | None, plan: Plan) -> Test:
    """What gives each level's hazard ratio: a Cox model, or an adjusted log-rank test."""
    if primary is None or plan.subgroups_follow != "primary":
        variance = "usual" if plan.subgroups_follow == "usual" else "design"
        return Test(statistic=Cox(), variance=VARIANCES[variance]).with_ties(plan.ties)
    statistic, stratified = primary.statistic, primary.stratified
    if primary.is_adjusted:
        return Test(statistic=LogRank(stratified=stratified), adjusted=primary.adjusted or True)
    model = statistic if isinstance(statistic, Cox) else Cox(stratified=stratified)
    variance = "design" if primary.variance.uses_design else "usual"
    return Test(statistic=model, variance=VARIANCES[variance]).with_ties(plan.ties)


def analyze_subgroups(batches: Batches, plan: Plan, test: Test) -> Subgroups:
    cohort, effects, interactions = batches.cohort, [], []
    if not test.resamples_under(batches.design):
        test = test.changed(variance=VARIANCES["usual"])
    needs, named = test.needs, test.named
    trial, kept = cohort.having(*needs, named=named), cohort.rows_with(*needs, named=named)
    further, close = [], []

    def estimate(factor: str, levels: list[Flags]) -> LevelEffects:
        if test.adjusted:
            return adjusted_by_level(batches.comparison(trial), levels, test, 1 - plan.confidence)
        found, reruns, too_close = _until_clear(batches, trial, levels, test, plan)
        if reruns > plan.first_resamples:
            further.append(f"{reruns:,} for {factor}")
        if too_close:
            close.append(factor)
        return found

    def add(factor: str, levels: dict[str, Flags]) -> LevelEffects:
        found = estimate(factor, list(levels.values()))
        for k, (level, rows) in enumerate(levels.items()):
            reason = reason_for((effect := found.effects[k]).failure, trial, rows)
            ratio = HazardRatio.of(effect, plan.confidence, rows.sum(), reason, found.degrees[k])
            if found.limits is not None:
                lower, upper = np.exp(found.limits[k]).tolist()
                ratio = replace(ratio, lower=lower, upper=upper)
            effects.append(
                {"factor": factor, "level": level} | _counts(trial, rows) | asdict(ratio)
            )
        return found

    if cohort.subgroups:
        add(EVERYONE, {EVERYONE: np.ones(len(trial.time), np.bool_)})
    for factor in cohort.subgroups:
        levels = {factor.shown.names[k]: factor.values[kept] == k for k in factor.in_order}
        interactions.append({"factor": factor.name} | _interaction(add(factor.name, levels)))
    notes = []
    if further:
        notes.append(f"Near a decision the subgroups had more reruns: {listing(further)}.")
    if close:
        notes.append(
            f"In the subgroups by {listing(close)}, whether an interval excludes 1 or the "
            "interaction is significant is too close to call."
        )
    return Subgroups(
        frame_of(effects, ["factor", "level"], [*_COUNTS, *_EFFECT]),
        frame_of(interactions, ["factor"], ["chi_square", "df", "pvalue", "failure"]),
        notes,
    )
