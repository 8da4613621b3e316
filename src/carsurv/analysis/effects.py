"""A contrast's hazard ratios: those of other programs, their trend, and those in subgroups."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, stdtr

from carsurv.analysis.contrast import Contrast
from carsurv.analysis.plan import Plan, usual_alpha
from carsurv.analysis.records import HazardRatio, OverallTest, Record
from carsurv.analysis.testing import CLEAR, counts_to_try, reason_for, straddles, why_withheld
from carsurv.common.errors import listing
from carsurv.common.notes import note
from carsurv.data.columns.covariates import strata_of
from carsurv.data.patients.table import PatientTable
from carsurv.inference.hazard_ratios import (
    Effect,
    LevelEffects,
    adjusted_by_level,
    adjusted_effect,
    cox_effect,
    effects_by_level,
    interaction,
    overall_logrank,
    trend_in_effect,
)
from carsurv.inference.result import Failure
from carsurv.inference.statistics.adjusted_by_arm import AdjustedLogRank
from carsurv.inference.statistics.cox_model import Cox
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.testing.registry import VARIANCES, text_of
from carsurv.inference.testing.test import Test
from carsurv.numerics.arrays import Flags, Floats, Integers

EVERYONE = "(all)"
"""The factor, and its one level, of the row that has all the patients."""


def _models(contrast: Contrast) -> dict[str, Cox]:
    ties = contrast.plan.ties
    models = {"cox": Cox(ties=ties)}
    if contrast.has_strata:
        models["cox_stratified"] = Cox(stratified=True, ties=ties)
    if contrast.covariate_names:
        models["cox_covariates"] = Cox(covariates=True, ties=ties)
    return models


def hazard_ratios(contrast: Contrast) -> Iterator[Record]:
    plan, has_terms = contrast.plan, [contrast.has_strata, bool(contrast.covariate_names)]

    def record(name: str, effect: Effect, rows: Integers, withheld: str | None = None) -> Record:
        shown, reason = Effect() if withheld else effect, reason_for(effect.failure, contrast, rows)
        ratio = HazardRatio.of(shown, plan.confidence, len(rows), withheld or reason)
        return Record("hazard_ratios", ratio, method=name, events=contrast.events_of(rows))

    for name, model in _models(contrast).items():
        rows = contrast.rows(*model.needs)
        yield record(name, cox_effect(model, contrast.comparison(rows)), rows)
    adjusted = ("adjusted", False, any(has_terms)), ("adjusted_stratified", True, all(has_terms))
    for name, stratified, applies in adjusted:
        if applies:
            comparison = contrast.comparison(rows := contrast.rows("strata", "covariates"))
            withheld = why_withheld(AdjustedLogRank(stratified=stratified), comparison, plan)
            yield record(name, adjusted_effect(comparison, stratified), rows, withheld)


def proportional_hazards(contrast: Contrast) -> Iterator[Record]:
    """For each model that has treatment alone."""
    for name, model in _models(contrast).items():
        if not model.covariates:
            comparison = contrast.comparison(rows := contrast.rows(*model.needs))
            found = trend_in_effect(comparison, bool(model.stratified), contrast.plan.ties)
            test = {
                "statistic": found.statistic[0],
                "chi_square": np.square(found.statistic[0]),
                "pvalue": found.pvalue("two-sided")[0],
                "failure": reason_for(Failure(found.failure[0]), contrast, rows),
            }
            yield Record("proportional_hazards", test, method=name)


def overall_test(table: PatientTable, primary: Test | None) -> Record:
    """Of all the arms. It is stratified as the primary test is, on those who have a stratum."""
    stratified = primary.stratified if primary else False
    factors = table.strata if stratified is True else [table.factors[n] for n in stratified or ()]
    names, time = [factor.name for factor in factors], table.merged_time
    rows = np.flatnonzero(~np.isnan(sum((factor.values for factor in factors), time)))
    [strata] = strata_of(factors, rows)[0].codes.astype(int)
    chi_square, df = overall_logrank(time[rows], table.event[rows], table.arm[rows], strata)
    test = OverallTest(np.nan, 0, np.nan, names, len(rows), Failure.NO_VARIANCE.reason)
    if df:
        test = OverallTest(chi_square, df, float(chdtrc(df, chi_square)), names, len(rows), None)
    return Record("overall", test, method="logrank", events=int(table.event[rows].sum()))


def subgroup_test(primary: Test | None, plan: Plan) -> Test:
    """What gives each level's hazard ratio: a Cox model, or an adjusted log-rank test."""
    if primary is None or plan.subgroup_variance != "primary":
        variance = "usual" if plan.subgroup_variance == "usual" else "design"
        return Test(statistic=Cox(), variance=VARIANCES[variance]).with_ties(plan.ties)
    statistic, stratified = primary.statistic, primary.stratified
    if primary.is_adjusted:
        adjusted, flexible = primary.adjusted or True, primary.flexible
        return Test(statistic=LogRank(stratified=stratified), adjusted=adjusted, flexible=flexible)
    model = statistic if isinstance(statistic, Cox) else Cox(stratified=stratified)
    variance = "design" if primary.variance.uses_design else "usual"
    return Test(statistic=model, variance=VARIANCES[variance]).with_ties(plan.ties)


def _counts(contrast: Contrast, rows: Integers) -> dict[str, int]:
    treated, counts = contrast.table.arm[rows] > 0, dict[str, int]()
    for arm, own in (("control", rows[~treated]), ("treated", rows[treated])):
        counts |= {f"{arm}_patients": len(own), f"{arm}_events": contrast.events_of(own)}
    return counts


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
    moved = [
        effect._replace(se=effect.se * k) for effect, k in zip(found.effects, scales, strict=True)
    ]
    of_levels = 2 * stdtr(found.degrees, [-abs(effect.log / effect.se) for effect in moved])
    return np.append(of_levels, interaction(found._replace(effects=moved)).pvalue)


def _until_clear(
    contrast: Contrast, rows: Integers, levels: list[Flags], test: Test
) -> tuple[LevelEffects, int, bool]:
    """The effects, their reruns, and whether an interval or the test is still too close to call."""
    plan = contrast.plan
    if test.adjusted:
        found = adjusted_by_level(contrast.comparison(rows), levels, test, 1 - plan.confidence)
        return found, 0, False
    alphas = usual_alpha("two-sided"), 1 - plan.confidence
    for count in counts_to_try(contrast, is_slow=True):
        found = effects_by_level(contrast.comparison(rows, count), levels, test)
        too_close = any(straddles(_pvalues(found, -CLEAR), _pvalues(found, CLEAR), alphas))
        if not too_close:
            break
    return found, count, too_close


def subgroups(contrast: Contrast, test: Test) -> Iterator[Record]:
    """All the patients come first, and each factor's test of interaction after its levels."""
    if not contrast.table.subgroups:
        return
    method, plan, further, close = text_of(test), contrast.plan, [], []
    if not test.resamples_under(contrast.design):
        test = test.changed(variance=VARIANCES["usual"])
    rows = contrast.rows_of(test)
    factors = [(EVERYONE, {EVERYONE: np.ones(len(rows), np.bool_)})] + [
        (factor.name, {factor.shown.names[k]: factor.values[rows] == k for k in factor.in_order})
        for factor in contrast.table.subgroups
    ]
    for factor, levels in factors:
        found, reruns, too_close = _until_clear(contrast, rows, [*levels.values()], test)
        further += [f"{reruns:,} for {factor}"] * (reruns > plan.first_resamples)
        close += [factor] * too_close
        for k, (level, members) in enumerate(levels.items()):
            effect, own = found.effects[k], rows[members]
            reason = reason_for(effect.failure, contrast, own)
            ratio = HazardRatio.of(effect, plan.confidence, len(own), reason, found.degrees[k])
            if found.limits is not None:
                lower, upper = np.exp(found.limits[k]).tolist()
                ratio = replace(ratio, lower=lower, upper=upper)
            values, events = _counts(contrast, own) | asdict(ratio), contrast.events_of(own)
            yield Record(
                "subgroups", values, subgroup=factor, level=level, method=method, events=events
            )
        if levels is not factors[0][1]:
            yield Record("interactions", _interaction(found), subgroup=factor, method=method)
    if further:
        note("resamples", f"Near a decision the subgroups had more reruns: {listing(further)}.")
    if close:
        note(
            "close call",
            f"In the subgroups by {listing(close)}, whether an interval excludes 1 or the "
            "interaction is significant is too close to call.",
        )
