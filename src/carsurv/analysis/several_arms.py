"""The analysis of a trial with several arms: each against the control, as one family."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from carsurv.analysis.all_arms import AllArms
from carsurv.analysis.by_arm import ByArm
from carsurv.analysis.findings import Findings
from carsurv.analysis.records import OverallTest
from carsurv.common.text import shared_and_own
from carsurv.inference.effects.overall import overall_logrank
from carsurv.inference.result import Failure
from carsurv.reading.columns.labels import arm_name
from carsurv.reading.patients.cohort import at_rows, strata_of
from carsurv.reading.patients.steps import read_named_factor


def merged(texts: Mapping[str, Sequence[str]]) -> list[str]:
    """What is said of every comparison or endpoint comes once; the rest says which it is of."""
    shared, own = shared_and_own(texts)
    return [*shared, *(f"For {name}: {text}" for name, each in own.items() for text in each)]


def _counts(pairs: Sequence[Findings]) -> pd.DataFrame:
    """The control's columns, and then `treated_1_patients` and so on."""
    control = pd.concat([pair.counts.filter(like="control_") for pair in pairs])
    by_arm = [control[~control.index.duplicated()]]
    for arm, pair in enumerate(pairs, 1):
        treated = pair.counts.filter(like="treated_")
        treated.columns = treated.columns.str.replace("treated_", f"treated_{arm}_")
        by_arm.append(treated)
    return pd.concat(by_arm, axis=1).fillna(0).astype(int)


def _overall(everyone: AllArms, first: Findings) -> OverallTest:
    """It is stratified as the primary test is, and leaves out those who have no stratum."""
    stratified = first.primary_test.stratified if first.primary_test else False
    names = list(first.context.cohort.columns.strata if stratified is True else stratified or ())
    factors = [read_named_factor(everyone.source, name) for name in names]
    rows = np.flatnonzero(~np.isnan(sum((each.values for each in factors), everyone.time)))
    [strata] = strata_of(at_rows(factors, rows), rows)[0].codes.astype(int)
    outcomes = everyone.time[rows], everyone.event[rows], everyone.arm[rows]
    chi_square, df = overall_logrank(*outcomes, strata)
    if not df:
        return OverallTest(np.nan, 0, np.nan, names, len(rows), Failure.NO_VARIANCE.reason)
    return OverallTest(chi_square, df, float(chdtrc(df, chi_square)), names, len(rows), None)


def as_family(pairs: Sequence[Findings], by_arm: ByArm, everyone: AllArms) -> Findings:
    """The tests, hazard ratios and looks stay in the `pairs`."""
    first = pairs[0]
    procedure = first.context.plan.rule.procedure
    if first.context.plan.hypotheses:
        note = "The hypotheses allow for the several arms. The other p-values and intervals do not."
    elif first.looks:
        note = f"Multiplicity: {procedure}. A look's events are those of all the arms."
    else:
        note = f"Corrected p: over each test's {len(pairs)} comparisons, with {procedure}."
        note += " The intervals are not corrected."
    comparisons = {
        each.arms.index[1]: replace(each, context=each.context._replace(is_of_family=True))
        for each in pairs
    }

    def stacked(table: str) -> pd.DataFrame:
        by_pair = {arm: getattr(each, table) for arm, each in comparisons.items()}
        return pd.concat(by_pair, names=["arm"])

    return Findings(
        tests={},
        hazard_ratios={},
        counts=_counts(pairs),
        notes=[*merged({arm_name(arm): each.notes for arm, each in comparisons.items()}), note],
        warnings=merged({arm_name(arm): each.warnings for arm, each in comparisons.items()}),
        primary=first.primary,
        arms=by_arm.arms,
        survival=by_arm.survival,
        rmst=by_arm.rmst,
        incidence=by_arm.incidence,
        proportional_hazards=stacked("proportional_hazards"),
        subgroups=stacked("subgroups"),
        interactions=stacked("interactions"),
        baseline=by_arm.baseline,
        overall=_overall(everyone, first),
        context=first.context._replace(curves=by_arm.curves),
        comparisons=comparisons,
    )
