"""The analysis of a trial with several arms: each against the control, as one family."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from carsurv.analysis.result import Analysis, Table, counts_table
from carsurv.inference.multiplicity import PROCEDURES, Multiplicity, adjusted_pvalues
from carsurv.inference.result import Alternative
from carsurv.numerics.arrays import Flags, Floats
from carsurv.randomization.design import Design


@dataclass(frozen=True, repr=False, eq=False)
class FamilyAnalysis(Analysis):
    """Its tests, hazard ratios and looks are in its `comparisons`."""

    def to_frame(self) -> pd.DataFrame:
        return pd.concat(
            {arm: each.to_frame() for arm, each in self.comparisons.items()}, names=["arm"]
        )

    def _curves(self) -> list[tuple[str, Floats, Flags]]:
        by_pair = [each._curves() for each in self.comparisons.values()]
        return [by_pair[0][0], *(treated for _, treated in by_pair)]

    def _headlines(self) -> list[str]:
        return [f"For {arm}: {each._headline()}" for arm, each in self.comparisons.items()]

    def _test_tables(self) -> list[Table]:
        return [
            (f"{arm} against {self._settings['control']}. {title}", rows, left)
            for arm, each in self.comparisons.items()
            for title, rows, left in each._test_tables()
        ]

    def _ratio_tables(self) -> list[Table]:
        return [table for each in self.comparisons.values() for table in each._ratio_tables()]

    def _counts_table(self) -> Table:
        names = [f"{self._settings['control']} (control)", *self.comparisons]
        return counts_table(self.counts, self._trial.columns.strata, names)


def _merged(texts: Mapping[str, Sequence[str]]) -> list[str]:
    """What is said of every comparison comes once; the rest says which it is of."""
    everywhere = [
        t for t in next(iter(texts.values())) if all(t in each for each in texts.values())
    ]
    others = (f"For {arm}: {t}" for arm, each in texts.items() for t in each if t not in everywhere)
    return [*everywhere, *others]


def _counts(pairs: Sequence[Analysis]) -> pd.DataFrame:
    by_arm = [
        each.counts.filter(like="treated_").rename(columns=lambda c, k=k: c.replace("_", f"_{k}_"))
        for k, each in enumerate(pairs, 1)
    ]
    control = pd.concat([each.counts.filter(like="control_") for each in pairs])
    joined = pd.concat([control[~control.index.duplicated()], *by_arm], axis=1)
    return joined.fillna(0).astype(int)


def _adjusted(
    pairs: Sequence[Analysis], method: Multiplicity, design: Design, side: Alternative
) -> list[Analysis]:
    names = list(pairs[0].tests)
    pvalues = np.array([[each.tests[name].pvalue for each in pairs] for name in names])
    adjusted = adjusted_pvalues(pvalues, method, design.shares, side).T.tolist()
    return [
        replace(
            each,
            tests={
                n: replace(each.tests[n], adjusted_pvalue=p)
                for n, p in zip(names, its, strict=True)
            },
        )
        for each, its in zip(pairs, adjusted, strict=True)
    ]


def as_family(
    pairs: Sequence[Analysis],
    primary: str | None,
    method: Multiplicity,
    design: Design,
    side: Alternative,
) -> Analysis:
    first = pairs[0]
    if first.looks:
        note = f"Multiplicity: {PROCEDURES[method]}. A look's events are those of all the arms."
    else:
        note = f"Adjusted p: over each test's {len(pairs)} comparisons, with {PROCEDURES[method]}."
        note += " The intervals are not adjusted."
        pairs = _adjusted(pairs, method, design, side)
    comparisons = {each._trial.arms[1]: replace(each, primary=primary) for each in pairs}
    settings = {"treated": list(comparisons), "multiplicity": method}
    return FamilyAnalysis(
        tests={},
        hazard_ratios={},
        counts=_counts(pairs),
        notes=[*_merged({arm: each.notes for arm, each in comparisons.items()}), note],
        warnings=_merged({arm: each.warnings for arm, each in comparisons.items()}),
        _settings=first._settings | settings,
        _trial=first._trial,
        primary=primary,
        _labels=first._labels,
        _instead=first._instead,
        comparisons=comparisons,
    )
