"""The comparison: from each patient's arm number to the two-arm trial that a test is given."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from carsurv.common.memory import Remembering
from carsurv.inference.trials import Trials
from carsurv.numerics.arrays import Arms, Flags, Floats
from carsurv.randomization.design import Design


@dataclass(frozen=True, eq=False)
class Comparison(Remembering):
    """One arm against the control, in each trial of a batch."""

    trials: Trials
    design: Design
    """The two-arm design that assigned these patients."""
    treated: Flags
    """(trials, patients). False for a patient outside the analysis."""
    effect: Floats | None = None
    """(trials,): the effect under test, on the scale of an estimate. By default, none."""

    def supposing(self, effect: Floats | float) -> "Comparison":
        """The same trials, to be tested against another effect."""
        supposed = replace(self, effect=np.full(len(self.treated), effect, float))
        supposed.remember("as observed", self.as_observed)
        return supposed

    @property
    def as_observed(self) -> "Comparison":
        """The owner of the fits and curves, which no supposed effect changes."""
        if self.effect is None:
            return self
        return self.once("as observed", lambda: replace(self, effect=None))

    @property
    def pi(self) -> float:
        """The chance of treatment."""
        return self.design.allocation

    @cached_property
    def unassigned(self) -> Flags:
        """(trials,): a user's design failed in one of its resamples. The resamplers set it."""
        return np.zeros(len(self.treated), np.bool_)


def compare(trials: Trials, design: Design, arms: Arms, arm: int = 1) -> Comparison:
    """Compare `arm` with the control, leaving the patients of any other arm out."""
    pair = trials.restricted_to((arms == 0) | (arms == arm))
    return Comparison(pair, design.for_pair(arm), (arms == arm) & pair.included)
