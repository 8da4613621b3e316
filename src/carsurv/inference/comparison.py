"""What a test is given: trials, and which of their patients are treated."""

from dataclasses import dataclass

from carsurv.common.memory import Remembering
from carsurv.inference.trials import Trials
from carsurv.numerics.arrays import Flags
from carsurv.randomization.design import Design


@dataclass(frozen=True, eq=False)
class Comparison(Remembering):
    """One arm against the control, in each trial of a batch."""

    trials: Trials
    design: Design
    """The two-arm design that assigned these patients."""
    treated: Flags
    """(trials, patients)."""

    @property
    def pi(self) -> float:
        """The chance of treatment."""
        return self.design.allocation
