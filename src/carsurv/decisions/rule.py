"""The settings by which statistics become decisions. A study and a real trial hold the same."""

from typing import Annotated, NamedTuple

from pydantic import Field

from carsurv.common.settings import Settings, Whole
from carsurv.decisions.multiplicity import Multiplicity
from carsurv.decisions.spending import AnySpending, Spending
from carsurv.decisions.stopping import Futility


class Rule(NamedTuple):
    """`DecisionSettings` with their defaults filled in."""

    spending: Spending = Spending()
    futility: Futility | None = None
    """It does not bind, so the efficacy bounds take no account of it."""
    planned_events: int | None = None
    multiplicity: Multiplicity = "holm"


class DecisionSettings(Settings):
    spending: AnySpending | None = None
    """With interim analyses: obrien_fleming (the default), pocock or hwang_shih_decani."""
    futility: Futility | None = None
    """With interim analyses: when to give up. It does not change the efficacy bounds."""
    planned_events: Annotated[Whole, Field(ge=1)] | None = None
    """The events whose share sets the alpha spent, if not those of the last look."""
    multiplicity: Multiplicity | None = None
    """With several arms. By default holm, or with interim analyses bonferroni."""

    def as_rule(self, has_looks: bool) -> Rule:
        multiplicity = self.multiplicity or ("bonferroni" if has_looks else "holm")
        return Rule(self.spending or Spending(), self.futility, self.planned_events, multiplicity)
