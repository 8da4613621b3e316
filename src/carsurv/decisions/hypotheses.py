"""The hypotheses that a trial tests together, the rule that decides them, and both in words.

A study and a real trial hold the same settings.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Annotated, Any, NamedTuple, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from carsurv.common.errors import unknown
from carsurv.common.settings import (
    Distinct,
    Label,
    Number,
    Settings,
    Whole,
    mistake,
    number_text,
    setting,
)
from carsurv.common.text import joined, rounded
from carsurv.decisions.multiplicity import PROCEDURES, Graph, Multiplicity
from carsurv.decisions.spending import AnySpending, Spending
from carsurv.decisions.stopping import (
    Futility,
    SequentialTest,
    bound_pvalue_text,
    bound_text,
    futility_settings,
)
from carsurv.inference.result import Alternative, Result
from carsurv.inference.testing.test import Test
from carsurv.numerics.arrays import Floats
from carsurv.numerics.boundaries import MOST_LOOKS

MOST_HYPOTHESES = 12
ANY, ALL = "any", "all"
# Thirds that are written to nine digits still add up to 1.
_ROUNDING = 1e-8
_Share = Annotated[Number, Field(ge=0, le=1)]
_Look = Annotated[Whole, Field(ge=1, le=MOST_LOOKS)]
BOUND_HEADINGS = "Alpha held", "Look", "Share of events", "Spent so far", "Bound", "as p", "as HR"


def no_settings(value: Any) -> Any:
    return {} if value is None else value


def all_to_one(value: Any) -> Any:
    return {value: 1} if isinstance(value, str) else value


class Hypothesis(Settings):
    """That one arm does no better than the control, on one endpoint and in one population."""

    label: Label | None = setting(None, "The name shown in tables and figures.")
    endpoint: str | None = setting(
        None, "Its endpoint; by default the only one, or the one with its name."
    )
    arm: Any = None
    where: Any = None
    """A study and a plan each declare these two in their own way."""
    test: str | None = setting(None, "Its own test, in place of the others'.")
    weight: _Share = setting(
        0.0, "Its share of alpha at the start. The weights add up to at most 1."
    )
    passes: Annotated[dict[str, _Share], BeforeValidator(all_to_one)] = setting(
        {}, "The share of its alpha that each other gets once it is rejected. A lone name gets all."
    )
    looks: Annotated[Distinct[_Look], AfterValidator(lambda looks: tuple(sorted(looks)))] | None = (
        setting(None, "The looks at which it is tested, counted from 1. The last is its final one.")
    )
    spending: AnySpending | None = setting(None, "Its own spending function.")
    futility: Annotated[Futility, BeforeValidator(futility_settings)] | None = setting(
        None, "When to give it up, at any look before its last. Its alpha then passes to no other."
    )
    planned_events: Annotated[Whole, Field(ge=1)] | None = setting(
        None, "The events, of its own endpoint and patients, at which it has spent all its alpha."
    )

    def changed(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def is_tested_at(self, look: int) -> bool:
        """The look is counted from 0, as is the `last_look`."""
        return self.looks is None or look + 1 in self.looks

    def last_look(self, looks: int) -> int:
        """Of a trial with so many."""
        return min(self.looks[-1], looks) - 1 if self.looks else looks - 1

    def shares(self, of_events: Floats, is_final: bool) -> Floats:
        """As a `SequentialTest` takes them, from each look's share of its planned events.

        The last of its own looks is final, as is that of a list of spending, and so is the trial's
        latest if that `is_final`.
        """
        looks = of_events.shape[-1]
        shares = of_events * [self.is_tested_at(k) for k in range(looks)]
        if is_final or (self.looks and self.looks[-1] <= looks):
            shares[..., self.last_look(looks)] = 1
        own = [k for k in range(looks) if self.is_tested_at(k)]
        if self.spending and len(self.spending.cumulative or ()) == len(own) > 0:
            shares[..., own[-1]] = 1
        return shares

    def sequential_test(
        self, results: Sequence[Result], shares: Floats, to_come: Sequence[Any]
    ) -> SequentialTest:
        """Of one that `Rule.filled` gave."""
        assert self.spending
        return SequentialTest(results, shares, self.spending, self.futility, to_come)

    def endpoint_among(self, name: str, endpoints: Sequence[str]) -> str:
        """`name` is its own. A trial with no named endpoints has one, whose name is empty."""
        if self.endpoint is None and (len(endpoints) == 1 or name in endpoints):
            return name if name in endpoints else endpoints[0]
        if self.endpoint is None:
            raise mistake(f"name its `endpoint`: one of {', '.join(endpoints)}", "hypotheses", name)
        if self.endpoint not in endpoints:
            cause = unknown("endpoint", self.endpoint, filter(None, endpoints))
            raise mistake(cause, "hypotheses", name, "endpoint")
        return self.endpoint


def why_not_a_name(name: Any) -> str | None:
    """Of a hypothesis, or of a plan's endpoint, which has it in the names of its files."""
    if isinstance(name, str) and re.fullmatch(r"\w[\w-]{0,39}", name):
        return None
    return "a name has up to 40 letters, digits, _ and -; any other text is for its `label`"


Stated = TypeVar("Stated", bound=Hypothesis)


def checked_graph(hypotheses: dict[str, Stated]) -> dict[str, Stated]:
    """A pydantic validator."""
    if len(hypotheses) > MOST_HYPOTHESES:
        raise mistake(f"the limit is {MOST_HYPOTHESES} hypotheses")
    for name, hypothesis in hypotheses.items():
        if name.lower() in (ANY, ALL):
            raise mistake(
                f"{name!r} stands for {name} of the hypotheses; choose another name", name
            )
        if cause := why_not_a_name(name):
            raise mistake(cause, name)
        for other in hypothesis.passes:
            if other == name:
                raise mistake("it cannot pass alpha to itself", name, "passes", other)
            if other not in hypotheses:
                raise mistake(unknown("hypothesis", other, hypotheses), name, "passes", other)
        if (total := sum(hypothesis.passes.values())) > 1 + _ROUNDING:
            cause = f"the shares must add up to at most 1, but make {number_text(total)}"
            raise mistake(cause, name, "passes")
    if (total := sum(hypothesis.weight for hypothesis in hypotheses.values())) == 0:
        raise mistake("give at least one hypothesis a `weight`, which is its share of alpha")
    if total > 1 + _ROUNDING:
        raise mistake(f"the weights must add up to at most 1, but make {number_text(total)}")
    if len({hypothesis.label or name for name, hypothesis in hypotheses.items()}) < len(hypotheses):
        raise mistake("two hypotheses have the same label")
    return hypotheses


def by_procedure(
    method: Multiplicity, endpoints: Sequence[str], arms: int
) -> dict[str, Hypothesis]:
    """Each arm on each endpoint. Dunnett's procedure is no graph, and gets Bonferroni's."""
    places = {
        ", ".join(filter(None, [endpoint, f"arm {arm}" * (arms > 2 or not endpoint)])): {
            "endpoint": endpoint,
            "arm": arm,
        }
        for endpoint, arm in product(endpoints, range(1, arms))
    }
    names, found = list(places), {}
    for h, name in enumerate(names):
        weight, passes = 1 if method == "none" else 1 / len(names), {}
        if method == "holm":
            passes = {other: 1 / (len(names) - 1) for other in names if other != name}
        elif method == "fixed_sequence":
            weight, passes = int(h == 0), dict.fromkeys(names[h + 1 : h + 2], 1.0)
        found[name] = Hypothesis().changed(weight=weight, passes=passes, **places[name])
    return found


def graph_of(hypotheses: Mapping[str, Hypothesis]) -> Graph:
    every = hypotheses.values()
    passes = (
        tuple(hypothesis.passes.get(other, 0) for other in hypotheses) for hypothesis in every
    )
    return Graph(tuple(hypothesis.weight for hypothesis in every), tuple(passes))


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
            name: hypothesis.changed(
                endpoint=hypothesis.endpoint_among(name, endpoints),
                arm=hypothesis.arm or 1,
                spending=hypothesis.spending or self.spending,
                futility=hypothesis.futility or self.futility,
                planned_events=hypothesis.planned_events or self.planned_events,
            )
            for name, hypothesis in stated.items()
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
        None, "At looks: when to give up, by z, hazard_ratio or conditional_power, as in z=0,-0.5."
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


def percent_text(share: float, digits: int = 4) -> str:
    return "< 0.0001%" if 0 < share < 1e-6 else rounded(100 * share, f".{digits}g") + "%"


def sides_text(side: Alternative) -> str:
    return "two-sided" if side == "two-sided" else "one-sided"


def graph_sentences(hypotheses: Mapping[str, Hypothesis], alpha: float) -> Iterator[str]:
    labels = {name: hypothesis.label or name for name, hypothesis in hypotheses.items()}
    starts = {labels[name]: alpha * h.weight for name, h in hypotheses.items() if h.weight}
    if [*starts.values()] == [alpha]:
        yield f"Testing starts with {joined(starts)}, at the full level."
    else:
        shares = (f"{percent_text(level)} to {label}" for label, level in starts.items())
        yield f"The initial allocation of alpha is {joined(shares)}."
    for name, hypothesis in hypotheses.items():
        if passes := [
            f"to {labels[k]}{'' if x == 1 else f' ({percent_text(x)} of it)'}"
            for k, x in hypothesis.passes.items()
            if x
        ]:
            rejected = f"the null hypothesis for {labels[name]} is rejected"
            yield f"If {rejected}, its alpha passes {joined(passes)}."


def look_back_text(looks_back: bool, look: str = "look") -> str:
    if looks_back:
        return (
            f"A hypothesis that gains alpha is retested at each earlier {look}, at its new level."
        )
    return f"Alpha that is passed on counts only from that {look} on."


def bound_cells(row: Mapping[str, Any], side: Alternative) -> list[str]:
    """One of `bound_rows`, under the `BOUND_HEADINGS`."""
    ratio = row["bound_hazard_ratio"]
    return [
        percent_text(row["level"]),
        f"{row['look']:.0f}",
        rounded(row["share_of_events"], ".1%"),
        percent_text(row["spent"], 3),
        bound_text(row["bound"], side),
        bound_pvalue_text(row["bound_p"]),
        f"{ratio:.3f}" if ratio > 0 else "–",
    ]
