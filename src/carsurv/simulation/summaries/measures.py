"""What a rejection rate measures. With a margin, that depends on the test's own true effect."""

import math
from typing import NamedTuple

from carsurv.inference.result import Alternative
from carsurv.simulation.engine.truths import CellTruths
from carsurv.simulation.summaries.tables import Row
from carsurv.study.cells import Cell
from carsurv.theory.margins import Measure, Standing


class Measures(NamedTuple):
    truths: CellTruths

    def columns(self, cell: Cell, name: str, side: Alternative, arm: int | None = None) -> Row:
        """Of one arm's comparison, or else of any rejection."""
        test, truth, error = cell.tests[name], math.nan, math.nan
        measure = Measure.POWER if cell.theta else Measure.LEVEL
        if test.margin is not None:
            arms = [arm] if arm else range(1, cell.design.arms)
            effects = (self.truths.effect(cell, test, each) for each in arms)
            standing = Standing.of_best_arm(test, side, effects)
            (truth, error), measure = standing.reported, standing.measure
        margin = math.nan if test.margin is None else test.margin
        return {"margin": margin, "truth": truth, "truth_mcse": error, "measure": measure.value}

    def is_power(self, cell: Cell, name: str, side: Alternative) -> bool:
        return self.columns(cell, name, side)["measure"] == Measure.POWER
