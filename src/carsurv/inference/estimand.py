"""What an estimate is of, and the scale that it is computed on."""

import math
from typing import NamedTuple

import numpy as np

from carsurv.numerics.arrays import Floats


class Estimand(NamedTuple):
    """Treated against control. On the scale of computation, 0 is no effect."""

    name: str
    symbol: str
    """For a narrow column."""
    is_ratio: bool = False
    """It is computed as its logarithm."""
    is_time: bool = False
    """It has the unit of the trial's times."""
    rises_with_events: bool = False
    """More events on treatment make it larger."""

    @property
    def computed_name(self) -> str:
        return f"log {self.name}" if self.is_ratio else self.name

    def reported(self, computed: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(computed) if self.is_ratio else computed

    def near_text(self, value: float, margin: float) -> str:
        """A reported value, with the digits that tell it from a margin."""
        distance = abs(margin - self.is_ratio)
        return f"{value:z.{max(0, 2 - math.floor(math.log10(distance)))}f}"


HAZARD_RATIO = Estimand("hazard ratio", "HR", is_ratio=True, rises_with_events=True)
RMST_DIFFERENCE = Estimand("RMST difference", "ΔRMST", is_time=True)
SURVIVAL_DIFFERENCE = Estimand("survival difference", "ΔS")
INCIDENCE_DIFFERENCE = Estimand("incidence difference", "ΔF", rises_with_events=True)


def estimand_named(name: str) -> Estimand:
    """One of ours, or else a plug-in's own."""
    ours = HAZARD_RATIO, RMST_DIFFERENCE, SURVIVAL_DIFFERENCE, INCIDENCE_DIFFERENCE
    return next((each for each in ours if each.name == name), Estimand(name, name))
