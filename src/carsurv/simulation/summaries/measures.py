"""What a rejection rate measures. With a margin, that depends on the test's own true effect."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from carsurv.decisions.hypotheses import ANY, Hypothesis
from carsurv.inference.result import Alternative
from carsurv.inference.testing.test import Test
from carsurv.simulation.engine.truths import CellTruths
from carsurv.simulation.summaries.tables import Row
from carsurv.study.cells import Cell
from carsurv.theory.margins import Measure, Standing


class Measures(NamedTuple):
    truths: CellTruths

    def _of_test(
        self, cell: Cell, test: Test, side: Alternative, hypotheses: Sequence[Hypothesis]
    ) -> Row:
        truth, error = math.nan, math.nan
        measure = Measure.POWER if cell.theta else Measure.LEVEL
        if test.margin is not None:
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

    def is_power(self, cell: Cell, name: str, side: Alternative) -> bool:
        return self.columns(cell, name, side)["measure"] == Measure.POWER
