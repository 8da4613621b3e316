"""Analyse one arm against the control with the simulation's kernels, as a batch of one."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from carsurv.analysis import diagnostics
from carsurv.analysis.advice import Advice
from carsurv.analysis.batches import Batches
from carsurv.analysis.by_arm import ByArm
from carsurv.analysis.findings import Context, Findings
from carsurv.analysis.plan import Plan
from carsurv.analysis.prepared import Prepared
from carsurv.analysis.ratios import hazard_ratios, proportional_hazards
from carsurv.analysis.records import LookResult, TestResult
from carsurv.analysis.stated_design import assumed_settings
from carsurv.analysis.subgroups import analyze_subgroups, subgroup_test
from carsurv.common.caller import argument
from carsurv.common.errors import listing
from carsurv.inference.testing.registry import VARIANCES
from carsurv.inference.testing.test import Test
from carsurv.randomization.design import Design
from carsurv.reading.patients.cohort import Cohort


def _counts(cohort: Cohort) -> pd.DataFrame:
    trial, placed = cohort.having("strata"), cohort.rows_with("strata")
    names, codes = dict(trial.stratum_names), np.full(len(placed), trial.strata.count)
    codes[placed] = trial.strata.codes[0]
    if not placed.all():
        names[trial.strata.count] = "(missing)"
    columns = {}
    for arm, in_arm in (("control", ~cohort.treated), ("treated", cohort.treated)):
        for what, rows in (("patients", in_arm), ("events", in_arm & cohort.event)):
            counts = np.bincount(codes[rows], minlength=trial.strata.count + 1)
            columns[f"{arm}_{what}"] = counts[list(names)]
    return pd.DataFrame(columns, pd.Index(names.values(), name="stratum"))


def _order_of_arrival(cohort: Cohort) -> str:
    column, has_ties = cohort.ordered_by, not np.diff(cohort.arrival).all()
    if cohort.columns.rows_in_order:
        return f"Order of arrival: {f'{column}, then ' if column else ''}the order of the rows."
    if column:
        return f"Order of arrival: {column}{', with its ties in random orders' * has_ties}."
    return (
        "Order of arrival: not stated, so the reruns take random orders. To state it, give "
        f"{argument('order')} or {argument('rows_in_order', True)}."
    )


def _assumptions(
    cohort: Cohort, design: Design, tests: Mapping[str, Test], plan: Plan, follows_arrivals: bool
) -> list[str]:
    unstated = assumed_settings(design)
    strata = ", ".join(map(str, cohort.columns.strata))
    notes = [f"Design: {design}, {f'on {strata}' if strata else 'with no strata'}."]
    if unstated:
        notes[0] += f" Not stated, so assumed: {', '.join(unstated)}."
    if follows_arrivals or any(test.resamples for test in tests.values()):
        notes.append(
            f"Resamples: {plan.first_resamples:,}; seed: {plan.seed}; ± is the Monte Carlo error."
        )
    if follows_arrivals and design.nu != 1:
        notes.append(_order_of_arrival(cohort))
    return notes


def _warnings(batches: Batches) -> list[str]:
    cohort, modelled = batches.cohort, batches.cohort.having("covariates")
    warnings = [*cohort.source.warnings, *diagnostics.sparsity(cohort.having("strata"))]
    if batches.why_ruled_out:
        warnings.append(
            f"{batches.why_ruled_out} No test that relies on it is valid. Check the design, its "
            "allocation and the strata, and whether patients are missing."
        )
    warnings += diagnostics.diverging(modelled, batches.of(modelled))
    return [*warnings, *filter(None, [batches.unequal_censoring])]


def _close_calls(
    results: Mapping[str, TestResult], looks: Mapping[str, Sequence[LookResult]], plan: Plan
) -> Iterator[str]:
    further, close = [], []
    for name, result in results.items():
        if (result.resamples or 0) > plan.first_resamples:
            further.append(f"{result.resamples:,} for {name}")
        if result.too_close:
            close.append(name)
        close += [f"{name} at look {each.look}" for each in looks.get(name, []) if each.too_close]
    if further:
        yield f"Near a decision there were more resamples: {listing(further)}."
    if close:
        yield (
            f"Too close to call: {listing(close)}. With another seed the decision could go the "
            f"other way. A larger {argument('resamples')} may settle it; choosing a seed does not."
        )


def analyze_pair(
    trial: Prepared,
    advice: Advice,
    pair: int,
    looks: Mapping[str, list[LookResult]],
    by_arm: ByArm,
    endpoint: str,
) -> Findings:
    """Everything about one of the comparisons that the `advice` is for."""
    whole, plan = trial.design, trial.plan
    dates = (trial.cuts[0].calendar.texts, trial.cuts[0].calendar.unit) if trial.cuts else ([], "")
    verdicts, results = advice.verdicts[pair], advice.judged(pair)
    batches, tests, cohort = verdicts.batches, verdicts.tests, verdicts.batches.cohort
    by_level = subgroup_test(tests.get(advice.primary or ""), plan)
    is_in_doubt = any(each.doubt_of_design(by_level) for each in trial.batches)
    by_level = by_level.changed(variance=VARIANCES["usual"]) if is_in_doubt else by_level
    for_subgroups = bool(cohort.subgroups) and by_level.resamples_under(whole)
    follows_arrivals = for_subgroups or any(test.follows_arrivals for test in tests.values())
    assumptions = _assumptions(cohort, whole, tests, plan, follows_arrivals)
    if whole.arms > 2 and batches.design.nu != 1:
        note = f"A pair of arms is taken for a trial of its own, under {batches.design}."
        assumptions.insert(1, note)
    if cohort.subgroups and is_in_doubt:
        assumptions.append("The subgroups have the usual variance, as the design is in doubt.")
    subgroups = analyze_subgroups(batches, plan, by_level)
    assumptions += [*_close_calls(results, looks, plan), *subgroups.notes]
    return Findings(
        tests=results,
        hazard_ratios=hazard_ratios(batches, plan),
        counts=_counts(cohort),
        notes=[*cohort.source.notes, *assumptions, *verdicts.notes()],
        warnings=_warnings(batches),
        primary=advice.primary,
        arms=by_arm.arms,
        survival=by_arm.survival,
        rmst=by_arm.rmst,
        incidence=by_arm.incidence,
        proportional_hazards=proportional_hazards(batches, plan),
        subgroups=subgroups.effects,
        interactions=subgroups.interactions,
        baseline=by_arm.baseline,
        context=Context(
            cohort, whole, plan, tests, by_level, by_arm.curves, advice.to_run, endpoint, *dates
        ),
        looks=dict(looks),
    )
