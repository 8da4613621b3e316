"""The analysis of a trial with several arms: each against the control, as one family."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from carsurv.analysis.by_arm import ByArm
from carsurv.analysis.findings import Findings
from carsurv.decisions.multiplicity import PROCEDURES


def _merged(texts: Mapping[str, Sequence[str]]) -> list[str]:
    """What is said of every comparison comes once; the rest says which it is of."""
    first, *rest = texts.values()
    everywhere = [text for text in first if all(text in each for each in rest)]
    others = (f"For {arm}: {t}" for arm, each in texts.items() for t in each if t not in everywhere)
    return [*everywhere, *others]


def _counts(pairs: Sequence[Findings]) -> pd.DataFrame:
    """The control's columns, and then `treated_1_patients` and so on."""
    control = pd.concat([pair.counts.filter(like="control_") for pair in pairs])
    by_arm = [control[~control.index.duplicated()]]
    for arm, pair in enumerate(pairs, 1):
        treated = pair.counts.filter(like="treated_")
        treated.columns = treated.columns.str.replace("treated_", f"treated_{arm}_")
        by_arm.append(treated)
    return pd.concat(by_arm, axis=1).fillna(0).astype(int)


def as_family(pairs: Sequence[Findings], by_arm: ByArm) -> Findings:
    """The tests, hazard ratios and looks stay in the `pairs`."""
    first = pairs[0]
    method = first.context.plan.rule.multiplicity
    if first.looks:
        note = f"Multiplicity: {PROCEDURES[method]}. A look's events are those of all the arms."
    else:
        note = f"Adjusted p: over each test's {len(pairs)} comparisons, with {PROCEDURES[method]}."
        note += " The intervals are not adjusted."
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
        notes=[*_merged({arm: each.notes for arm, each in comparisons.items()}), note],
        warnings=_merged({arm: each.warnings for arm, each in comparisons.items()}),
        primary=first.primary,
        arms=by_arm.arms,
        survival=by_arm.survival,
        rmst=by_arm.rmst,
        proportional_hazards=stacked("proportional_hazards"),
        subgroups=stacked("subgroups"),
        interactions=stacked("interactions"),
        context=first.context._replace(curves=by_arm.curves),
        comparisons=comparisons,
    )
