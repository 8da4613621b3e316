"""The settings by which statistics become decisions. A study and a real trial hold the same."""

from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from carsurv.common.settings import Settings, Whole, mistake, setting
from carsurv.decisions.futility import Futility
from carsurv.decisions.hypotheses import Hypothesis, by_procedure
from carsurv.decisions.multiplicity import PROCEDURES, Multiplicity
from carsurv.decisions.spending import AnySpending, Spending
from carsurv.inference.testing.test import Test


class Rule(NamedTuple):
    """`DecisionSettings` with their defaults filled in."""

    spending: Spending = Spending()
    futility: Futility | None = None
    """It does not bind, so the efficacy bounds take no account of it."""
    planned_events: int | None = None
    multiplicity: Multiplicity = "holm"
    hypotheses: Mapping[str, Hypothesis] = {}
    """As they were stated. If there are any, they take the place of `multiplicity`."""
    look_back: bool = True
    tests: Mapping[str, Test] = {}
    """Those that hypotheses have of their own, by their text."""

    def filled(self, endpoints: Sequence[str], arms: int) -> dict[str, Hypothesis]:
        """A trial's hypotheses, each with its endpoint, arm, spending and any futility rule."""
        stated = self.hypotheses or by_procedure(self.multiplicity, endpoints, arms)
        return {
            name: each.changed(
                endpoint=each.endpoint_among(name, endpoints),
                arm=each.arm or 1,
                spending=each.spending or self.spending,
                futility=each.futility or self.futility,
                planned_events=each.planned_events or self.planned_events,
            )
            for name, each in stated.items()
        }

    @property
    def procedure(self) -> str:
        return "a graph of hypotheses" if self.hypotheses else PROCEDURES[self.multiplicity]


class DecisionSettings(Settings):
    spending: AnySpending | None = setting(
        None,
        "At looks: obrien_fleming (the default), pocock, hwang_shih_decani(gamma=-4), power(rho=2) "
        "or cumulative=0.001,0.01,0.025.",
    )
    futility: Futility | None = setting(
        None,
        "At looks: when to give up, by z, hazard_ratio or conditional_power, as in z=0,-0.5.",
    )
    planned_events: Annotated[Whole, Field(ge=1)] | None = setting(
        None, "The events whose share sets the alpha spent, if not those of the last look."
    )
    multiplicity: Multiplicity | None = setting(
        None,
        "With several comparisons: holm (the default), bonferroni (the default with looks), "
        "dunnett, fixed_sequence or none.",
    )
    hypotheses: Mapping[str, Hypothesis] | None = None
    look_back: bool | None = setting(
        None,
        "Whether alpha that is passed on also counts at the earlier looks. By default it does.",
    )

    @model_validator(mode="after")
    def _check_procedure(self) -> Self:
        if self.hypotheses and self.multiplicity:
            raise mistake("`hypotheses` share out alpha themselves; leave this out", "multiplicity")
        return self

    def as_rule(self, has_looks: bool) -> Rule:
        return Rule(
            self.spending or Spending(),
            self.futility,
            self.planned_events,
            self.multiplicity or ("bonferroni" if has_looks else "holm"),
            self.hypotheses or {},
            self.look_back is not False,
        )
