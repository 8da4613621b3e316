"""A case: how patients and their outcomes arise, as data."""

import keyword
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    model_validator,
)

from carsurv.cases.draws import DISTRIBUTIONS
from carsurv.cases.expressions import Call, Draw, Expression, Name, Node, tree_key, walk
from carsurv.cases.formula import Formula
from carsurv.cases.functions import FUNCTIONS, OPERATORS
from carsurv.cases.timing import Accrual, Cut, steady_accrual
from carsurv.common.digests import digest
from carsurv.common.errors import unknown
from carsurv.common.settings import (
    Grid,
    Keys,
    Label,
    Number,
    Settings,
    Several,
    mistake,
    number_text,
)

TREATMENT_NAMES = ("theta", "treated")
CALENDAR_KEYS = ("analysis", "accrual")
"""Their values belong to the trial and not to a patient, so they may use only parameters."""
_OFF = ("no", "off", "false", "none", "None")


def _check_variable(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,63}", name):
        raise ValueError("a name has up to 64 of A-Z, a-z, 0-9 and _, and starts with a letter")
    if name in (*TREATMENT_NAMES, "inf") or keyword.iskeyword(name):
        raise ValueError(f"{name!r} is a reserved word; choose another name")
    return name


Variable = Annotated[str, AfterValidator(_check_variable)]


class Case(Settings):
    """A data-generating mechanism, with the strata and working model of its analysis."""

    label: Label | None = None
    """The name shown in tables and figures."""
    parameters: dict[Variable, Grid[Number]] = Field(default={}, max_length=100)
    """Numbers that expressions may use, and that a study may vary."""
    covariates: dict[Variable, Formula] = Field(default={}, max_length=200)
    """Baseline variables. Each may use those above it."""
    event_time: Formula
    """The time from entry to the event. It may use `theta`, `treated` and `arm`."""
    censoring_time: Formula | None = None
    """The time from entry to loss of follow-up. It may use `theta`, `treated` and `arm`."""
    entry_time: Formula | None = None
    """The date of entry. Patients are randomized in this order."""
    accrual: Annotated[Accrual, BeforeValidator(steady_accrual)] | None = None
    """In place of `entry_time`: patients in a month, as one rate or several."""
    analysis: Cut | None = None
    """The data cut, or the looks of a trial with interim analyses."""
    time_unit: Annotated[str, Field(max_length=30)] | None = None
    """The report's word for the unit of time. With `accrual` it is months by default."""
    strata: Several[Formula] = Field(default=(), max_length=100)
    """The discrete factors that the designs balance."""
    working_model: Several[Formula] = Field(default=(), max_length=200)
    """The terms of the Cox model in the score tests. `factor(x)` gives indicators."""

    @model_validator(mode="after")
    def _check_expressions(self) -> Self:
        if self.accrual and self.entry_time:
            raise mistake("give either `accrual` or `entry_time`", "accrual")
        for name in self.covariates:
            if name in self.parameters:
                raise mistake(f"{name!r} is also a parameter", "covariates", name)
        # The other checks follow names to their definitions, so all names must be sound first.
        for keys, expression, known in self.expressions():
            self._check_names(keys, expression, known)
        for keys, expression, _ in self.expressions():
            self._check_draws(keys, expression)
            self._check_calls(keys, expression)
            self._check_levels(keys, expression)
        return self

    def _check_draws(self, keys: Keys, expression: Expression) -> None:
        if expression.is_random and keys[0] == "accrual":
            raise mistake("give a rate; for dates that are drawn, use `entry_time`", *keys)
        if expression.is_random and keys[0] in ("strata", "working_model", "analysis"):
            raise mistake("a draw cannot stand here; define it under `covariates`", *keys)

    def _check_calls(self, keys: Keys, expression: Expression) -> None:
        """Three functions may stand only in certain places."""
        whole_term = expression.tree if keys[0] in ("strata", "working_model") else None
        for node in walk(expression.tree):
            match node:
                case Call("factor") if node is not whole_term:
                    raise mistake("factor(x) must be a whole term of `working_model`", *keys)
                case Call("per_level", arguments):
                    self._check_per_level(keys, *arguments)
                case Call("quantile_group"):
                    names = set(Expression("", node).names)
                    if keys[0] in CALENDAR_KEYS or names & set(self.effect_names):
                        raise mistake("quantile_group needs a baseline covariate", *keys)

    def _check_levels(self, keys: Keys, expression: Expression) -> None:
        needs_levels = keys[0] == "strata" or expression.is_factor
        if needs_levels and not self._is_discrete(expression.tree):
            raise mistake(
                f"`{expression.text}` is continuous, so each patient would have a level of "
                "their own; group it with quantile_group(x, 4) or a comparison",
                *keys,
            )

    def _check_per_level(self, keys: Keys, level: Node, draw: Node) -> None:
        if keys[0] != "covariates":
            raise mistake("per_level cannot stand here; define it under `covariates`", *keys)
        if not (
            isinstance(level, Name) and level.name in self.covariates and self._is_discrete(level)
        ):
            raise mistake("per_level starts with the name of a discrete covariate", *keys)
        if not Expression("", draw).is_random:
            raise mistake("per_level needs a draw, as in per_level(centre, normal(0, 0.3))", *keys)
        for name in Expression("", draw).names:
            if not self._is_alike_within(Name(name), level):
                raise mistake(f"{name} varies within a level of {level.name}", *keys)

    def _is_alike_within(self, node: Node, level: Name) -> bool:
        alike = {*self.parameters, level.name}

        def judge(node: Node) -> bool:
            match node:
                case Name(name):
                    return name in alike
                case Call("per_level", (other, _)):
                    return judge(other)
                case Call(_, arguments):
                    return all(map(judge, arguments))
            return not isinstance(node, Draw)

        for name, expression in self.covariates.items():
            if judge(expression.tree):
                alike.add(name)
        return judge(node)

    def _check_names(self, keys: Keys, expression: Expression, known: list[str]) -> None:
        for name in expression.names:
            if name in known:
                continue
            if name in self.effect_names:
                raise mistake(f"{name} belongs only in event_time and censoring_time", *keys)
            if name in self.covariates:
                is_calendar = keys[0] in CALENDAR_KEYS
                cause = "is not a parameter" if is_calendar else "must be defined above"
                raise mistake(f"the covariate {name!r} {cause}", *keys)
            if name == "hazard_ratio":
                raise mistake("a study's `hazard_ratio` is exp(theta) here", *keys)
            if name in _OFF:
                raise mistake(f"{name!r} is not a value; to have none, leave the key out", *keys)
            raise mistake(unknown("name", name, known), *keys)

    def _is_discrete(self, node: Node) -> bool:
        discrete = dict.fromkeys(self.parameters, True)

        def judge(node: Node) -> bool:
            match node:
                case Name(name):
                    return discrete[name]
                case Draw(distribution):
                    return DISTRIBUTIONS[distribution].discrete
                case Call(function, arguments):
                    values = arguments[1:] if function in ("where", "per_level") else arguments
                    always = (OPERATORS.get(function) or FUNCTIONS[function]).discrete
                    return always or all(map(judge, values))
            return True

        for name, expression in self.covariates.items():
            discrete[name] = judge(expression.tree)
        return judge(node)

    def expressions(self) -> Iterator[tuple[Keys, Expression, list[str]]]:
        """Every expression, with the keys that lead to it and the names that it may use."""
        known = list(self.parameters)
        for section in CALENDAR_KEYS:
            for key, values in getattr(self, section) or ():
                for position, value in enumerate(values or ()):
                    # Stored results are keyed by these, and a single cut has no position there.
                    keys = (section, key, position) if len(values) > 1 else (section, key)
                    yield keys, value, known
        for name, expression in self.covariates.items():
            yield ("covariates", name), expression, known
            known = [*known, name]
        for key in ("strata", "working_model"):
            for position, expression in enumerate(getattr(self, key)):
                yield (key, position), expression, known
        for key in ("entry_time", "event_time", "censoring_time"):
            if (value := getattr(self, key)) is not None:
                yield (key,), value, known if key == "entry_time" else [*known, *self.effect_names]

    def settings(self) -> dict[str, Any]:
        """Everything that affects the patients and their analysis."""
        return self.model_dump(mode="json", exclude={"label", "time_unit"}, exclude_none=True)

    @property
    def effect_names(self) -> tuple[str, ...]:
        """A covariate or a parameter that is called `arm` keeps that name."""
        is_taken = "arm" in self.covariates or "arm" in self.parameters
        return TREATMENT_NAMES if is_taken else (*TREATMENT_NAMES, "arm")

    def effect(self, theta: float, arms: Any) -> dict[str, Any]:
        """The values of `effect_names`, for arm numbers of which the control's is 0."""
        values = {"theta": np.float64(theta), "treated": np.greater(arms, 0) * 1.0}
        return values | {"arm": np.multiply(arms, 1.0)} if self.uses_arm else values

    @cached_property
    def uses_arm(self) -> bool:
        return "arm" in self.effect_names and self.uses("arm")

    @property
    def looks(self) -> int:
        return self.analysis.looks if self.analysis else 1

    @property
    def unit(self) -> str:
        """Of time; empty if it is not known."""
        return self.time_unit or ("months" if self.accrual else "")

    @property
    def follow_up_depends_on_n(self) -> bool:
        """More patients take longer to recruit, or have a given number of events sooner."""
        return bool(self.accrual or (self.analysis and self.analysis.events))

    def uses(self, name: str) -> bool:
        return any(name in expression.names for _, expression, _ in self.expressions())

    @cached_property
    def content_key(self) -> str:
        """Stands for every expression, whatever its spacing; not for the label or parameters."""
        return digest([(keys, tree_key(each.tree)) for keys, each, _ in self.expressions()])

    @cached_property
    def population_key(self) -> str:
        """Names the random streams. Cases that differ only in their analysis share patients."""
        analysis = ("analysis", "strata", "working_model")
        parts = [(keys, tree_key(each.tree)) for keys, each, _ in self.expressions()]
        return digest([(keys, tree) for keys, tree in parts if keys[0] not in analysis])


@dataclass(frozen=True, eq=False)
class Scenario:
    """A named case with one value for each of its parameters."""

    name: str
    case: Case
    parameters: dict[str, float]

    @cached_property
    def parameter_text(self) -> str:
        """`K=8`, or `a=1;b=2`."""
        return ";".join(f"{name}={number_text(value)}" for name, value in self.parameters.items())

    @cached_property
    def key(self) -> str:
        return digest(self.case.content_key, sorted(self.parameters.items()))

    def as_data(self) -> dict[str, Any]:
        """Without the case's other parameter values, whose edits must not count as this one's."""
        case = self.case.settings() | {"parameters": self.parameters}
        return {"case": case, "parameters": self.parameters}

    @property
    def name_with_parameters(self) -> str:
        """As a study file spells them, for messages; tables and figures use `label`."""
        return f"{self.name} {self.parameter_text}".strip()

    @property
    def label(self) -> str:
        values = (f"{name} = {number_text(value)}" for name, value in self.parameters.items())
        return ", ".join([self.case.label or self.name, *values])
