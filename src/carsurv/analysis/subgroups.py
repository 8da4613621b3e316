"""A real trial's hazard ratio in each subgroup, and the tests of interaction."""

import math
from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from carsurv.analysis.batches import Batches
from carsurv.analysis.close_calls import CLEAR, counts_to_try, straddles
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
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.statistics.statistic import Baseline, StratifiedStatistic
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
    batches: Batches, trial: AnalysisSet, levels: list[Flags], plan: Plan
) -> tuple[LevelEffects, int, bool]:
    """The effects, their reruns, and whether an interval or the test is still too close to call."""
    alphas = usual_alpha("two-sided"), 1 - plan.confidence
    for count in counts_to_try(batches, plan, is_slow=True):
        comparison = batches.with_resamples(count).comparison(trial)
        found = effects_by_level(comparison, levels, plan.ties)
        too_close = any(straddles(_pvalues(found, -CLEAR), _pvalues(found, CLEAR), alphas))
        if not too_close:
            break
    return found, count, too_close


def adjusted_like(primary: Test | None) -> Test | None:
    """The log-rank test for the subgroups, if the primary test is `adjusted`."""
    if primary is None or not primary.adjusted:
        return None
    statistic = primary.statistic
    stratified = isinstance(statistic, StratifiedStatistic) and statistic.stratified
    return Test(statistic=LogRank(stratified=stratified), adjusted=primary.adjusted)


def analyze_subgroups(batches: Batches, plan: Plan, adjusted: Test | None) -> Subgroups:
    cohort, effects, interactions = batches.cohort, [], []
    needs: Iterable[Baseline] = () if batches.design.nu == 1 else ("strata", "order")
    needs, named = (adjusted.needs, adjusted.named) if adjusted else (needs, ())
    trial, kept = cohort.having(*needs, named=named), cohort.rows_with(*needs, named=named)
    further, close = [], []

    def estimate(factor: str, levels: list[Flags]) -> LevelEffects:
        if adjusted:
            return adjusted_by_level(
                batches.comparison(trial), levels, adjusted, 1 - plan.confidence
            )
        found, reruns, too_close = _until_clear(batches, trial, levels, plan)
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
    for name, values, names in cohort.subgroups:
        levels = {level: values[kept] == code for code, level in enumerate(names)}
        interactions.append({"factor": name} | _interaction(add(name, levels)))
    keys, test = ["factor", "level"], ["chi_square", "df", "pvalue", "failure"]
    notes = []
    if further:
        notes.append(f"Near a decision the subgroups had more reruns: {listing(further)}.")
    if close:
        notes.append(
            f"In the subgroups by {listing(close)}, whether an interval excludes 1 or the "
            "interaction is significant is too close to call."
        )
    return Subgroups(
        pd.DataFrame(effects, columns=[*keys, *_COUNTS, *_EFFECT]).set_index(keys),
        pd.DataFrame(interactions, columns=["factor", *test]).set_index("factor"),
        notes,
    )
