"""What a rejection rate measures: it is a type I error just where its own hypothesis is true.

With a margin, that depends on the test's own true effect.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from carsurv.common.memory import Remembering
from carsurv.decisions.hypotheses import ANY, Hypothesis
from carsurv.inference.result import Alternative
from carsurv.inference.testing.test import Test
from carsurv.simulation.engine.truths import CellTruths
from carsurv.simulation.summaries.tables import Row
from carsurv.study.cells import Cell
from carsurv.theory.margins import Measure, Standing
from carsurv.theory.outlook import Outlook

# Enough to see an effect in a small subgroup, and few enough for a grid of thousands of cells.
_PATIENTS = 20_000


@dataclass(frozen=True)
class Measures(Remembering):
    truths: CellTruths

    def _has_effect(self, cell: Cell, test: Test, side: Alternative, each: Hypothesis) -> bool:
        statistic, arms = test.statistic, cell.design.arms
        place = each.endpoint or "", each.arm, each.where or ""
        compared = statistic.sees_competing_events, statistic.follow_up_needed, statistic.estimand
        outlook = Outlook(cell.scenario, cell.theta, arms, _PATIENTS)
        key = cell.scenario.key, cell.theta, arms, place, compared
        return side in self.once(key, lambda: outlook.sides_with_effect(*place, statistic))

    def _of_test(
        self, cell: Cell, test: Test, side: Alternative, hypotheses: Sequence[Hypothesis]
    ) -> Row:
        truth, error = math.nan, math.nan
        if test.margin is None:
            has_effect = any(self._has_effect(cell, test, side, each) for each in hypotheses)
            measure = Measure.POWER if has_effect else Measure.LEVEL
        else:
            effects = (self.truths.effect(cell, test, each) for each in hypotheses)
            standing = Standing.of_best_arm(test, side, effects)
            (truth, error), measure = standing.reported, standing.measure
        margin = math.nan if test.margin is None else test.margin
        return {"margin": margin, "truth": truth, "truth_mcse": error, "measure": measure.value}

    def columns(self, cell: Cell, name: str, side: Alternative, aim: str = ANY) -> Row:
        """Of one hypothesis, or of any or all: the best says what any means, and the worst all."""
        if aim in cell.hypotheses:
            aimed = cell.hypotheses[aim]
            return self._of_test(cell, cell.run_for(name, aimed).test, side, [aimed])
        if not cell.has_named_hypotheses:
            return self._of_test(cell, cell.tests[name], side, [*cell.hypotheses.values()])
        measures = (self.columns(cell, name, side, each)["measure"] for each in cell.hypotheses)
        measure = (min if aim == ANY else max)(measures, key=list(Measure).index)
        return dict.fromkeys(("margin", "truth", "truth_mcse"), math.nan) | {"measure": measure}

    def of_row(self, cell: Cell, row: Mapping[str, Any]) -> Row:
        """For a row of the summary, or of its comparisons or hypotheses."""
        aim = list(cell.hypotheses)[row["arm"] - 1] if "arm" in row else row.get("hypothesis", ANY)
        return self.columns(cell, row["test"], row["alternative"], aim)

    def is_power(self, cell: Cell, name: str, side: Alternative) -> bool:
        return self.columns(cell, name, side)["measure"] == Measure.POWER
