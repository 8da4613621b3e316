"""A case: how patients and their outcomes arise, as data. A scenario fixes its parameters."""

import keyword
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    SerializerFunctionWrapHandler,
    WrapSerializer,
    model_validator,
)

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
    setting,
)
from carsurv.numerics.arrays import Floats
from carsurv.numerics.boundaries import MOST_LOOKS
from carsurv.simulation.cases.expression_checks import ExpressionChecks, Placed
from carsurv.simulation.cases.expressions import Expression, Formula, Name, names_behind, tree_key
from carsurv.simulation.cases.population import Pool, Population, file_alone

TREATMENT_NAMES = ("theta", "treated")
MOST_ENDPOINTS = 6
OUTCOME_KEYS = ("event_time", "censoring_time", "competing_time")


T = TypeVar("T")
Values = dict[str, Any]
Evaluate = Callable[[Keys, Expression, Values], T]
"""From an expression's keys, itself, and the values of further names."""


def _one_or_list(expressions: tuple[Expression, ...]) -> str | list[str]:
    texts = [expression.text for expression in expressions]
    return texts[0] if len(texts) == 1 else texts


AtEachLook = Annotated[
    Several[Formula], Field(min_length=1, max_length=MOST_LOOKS), PlainSerializer(_one_or_list)
]


def events_by_endpoint(value: Any) -> Any:
    return value if isinstance(value, dict) else {"": value}


def _one_as_itself(values: Any, serialize: SerializerFunctionWrapHandler) -> Any:
    data = serialize(values)
    if isinstance(data, dict):
        return data.get("", data)
    return data[0] if len(data) == 1 else data


_Events = Annotated[
    dict[str, AtEachLook],
    Field(min_length=1),
    BeforeValidator(events_by_endpoint),
    WrapSerializer(_one_as_itself),
]


class Cut(Settings):
    """When the data are analysed: at the events or the time, whichever comes first.

    A list gives several looks.
    """

    events: _Events | None = setting(
        None,
        "At this number of events. With endpoints, such as {pfs: 300}: when all that it names "
        "have.",
    )
    time: AtEachLook | None = setting(
        None, "At this date, on the clock of `accrual` or `entry_time`."
    )
    min_follow_up: AtEachLook | None = setting(
        None, "It also waits until this long after the last patient's entry."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.events or self.time or self.min_follow_up):
            raise mistake("give `events`, `time` or `min_follow_up`")
        for key, values in self._lists:
            if 1 < len(values) < self.looks:
                cause = f"give one value for all {self.looks} looks or one for each, not "
                raise mistake(f"{cause}{len(values)}", key)
        return self

    @property
    def looks(self) -> int:
        return max(len(values) for _, values in self._lists)

    @property
    def _lists(self) -> list[tuple[str, tuple[Expression, ...]]]:
        events = [("events", values) for values in (self.events or {}).values()]
        return [*events, ("time", self.time or ()), ("min_follow_up", self.min_follow_up or ())]


def _check_looks(cuts: tuple[Cut, ...]) -> tuple[Cut, ...]:
    if not 1 <= sum(cut.looks for cut in cuts) <= MOST_LOOKS:
        raise mistake(f"give from 1 to {MOST_LOOKS} looks")
    return cuts


Cuts = Annotated[Several[Cut], AfterValidator(_check_looks), WrapSerializer(_one_as_itself)]


class Accrual(Settings):
    """Patients arrive at random, at rates that change at the breaks. The last runs until n."""

    rates: Annotated[Several[Formula], Field(min_length=1, max_length=100)] = setting(
        ..., "Patients in a month, or in whatever unit the case's times have."
    )
    breaks: Several[Formula] = setting((), "The dates at which the rate changes.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.rates) != len(self.breaks) + 1:
            cause = f"there are {len(self.rates)} rates and {len(self.breaks)} breaks"
            raise mistake(f"{cause}; give one more rate than breaks, since the last runs until n")
        return self


def steady_accrual(value: Any) -> Any:
    return value if isinstance(value, dict | Accrual) else {"rates": value}


def _numbered(keys: Keys, values: Sequence[T]) -> list[tuple[Keys, T]]:
    """Stored results are keyed by these, and a single value has no position there."""
    return [((*keys, k) if len(values) > 1 else keys, value) for k, value in enumerate(values)]


def _check_variable(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,63}", name):
        raise ValueError("a name has up to 64 of A-Z, a-z, 0-9 and _, and starts with a letter")
    if name in (*TREATMENT_NAMES, "inf") or keyword.iskeyword(name):
        raise ValueError(f"{name!r} is a reserved word; choose another name")
    return name


Variable = Annotated[str, AfterValidator(_check_variable)]


class Endpoint(Settings):
    """One of several outcomes of the same patients."""

    label: Label | None = setting(None, "The name shown in tables and figures.")
    event_time: Formula
    censoring_time: Formula | None = setting(None, "In place of the case's.")
    competing_time: Formula | None = setting(None, "In place of the case's.")


def event_time_alone(value: Any) -> Any:
    return value if isinstance(value, dict | Endpoint) else {"event_time": value}


_Scenarios = dict[
    Annotated[Label, Field(min_length=1)], Annotated[dict[Variable, Number], Field(max_length=100)]
]
_Endpoints = dict[Variable, Annotated[Endpoint, BeforeValidator(event_time_alone)]]


class Case(Settings):
    """A data-generating mechanism, with the strata and working model of its analysis."""

    label: Label | None = setting(None, "The name shown in tables and figures.")
    population: Annotated[Population, BeforeValidator(file_alone)] | None = setting(
        None, "An earlier trial's file, whose rows the patients are drawn from."
    )
    parameters: dict[Variable, Grid[Number]] = setting(
        {}, "Numbers that expressions may use, and that a study may vary.", max_length=100
    )
    scenarios: Annotated[_Scenarios, Field(min_length=1, max_length=1000)] | None = setting(
        None, "Named sets of parameters' values, in place of their full grid."
    )
    covariates: dict[Variable, Formula] = setting(
        {},
        "Baseline variables, each with a name and an expression that may use those above it.",
        max_length=200,
    )
    times: Annotated[dict[Variable, Formula], Field(max_length=100)] | None = setting(
        None,
        "Named times that endpoints can share. Each may use the effect, and the times above it.",
    )
    event_time: Formula | None = setting(
        None, "The time from entry to the event, or `inf` for never."
    )
    endpoints: Annotated[_Endpoints, Field(min_length=1, max_length=MOST_ENDPOINTS)] | None = (
        setting(None, "In place of `event_time`: several outcomes, which may share the `times`.")
    )
    censoring_time: Formula | None = setting(None, "The time from entry to loss of follow-up.")
    competing_time: Formula | None = setting(
        None, "The time from entry to an event that rules the other out."
    )
    entry_time: Formula | None = setting(
        None, "The date of entry. Patients are randomized in this order."
    )
    accrual: Annotated[Accrual, BeforeValidator(steady_accrual)] | None = setting(
        None,
        "In place of `entry_time`: patients a month, as `25` or `{rates: [10, 35], breaks: [6]}`. "
        "They arrive as a Poisson process until there are n.",
    )
    analysis: Cuts | None = setting(
        None,
        "When the data are cut: `{events: 300}`, `{time: 36}`, or both for whichever comes first. "
        "`min_follow_up: 12` also waits that long after the last entry.",
    )
    time_unit: Annotated[str, Field(max_length=30)] | None = setting(
        None, "The report's word for the unit of time. With `accrual` it is months by default."
    )
    strata: Several[Formula] = setting(
        (), "The discrete factors that the designs balance.", max_length=100
    )
    working_model: Several[Formula] = setting(
        (),
        "The terms that adjusted and score tests use. `factor(x)` takes x as categories.",
        max_length=200,
    )

    @model_validator(mode="after")
    def _check_expressions(self) -> Self:
        if self.accrual and self.entry_time:
            raise mistake("give either `accrual` or `entry_time`", "accrual")
        for name in self.covariates:
            if name in self.parameter_names:
                raise mistake(f"{name!r} is also a parameter", "covariates", name)
        for name in self.times or ():
            if name in (*self.parameter_names, *self.covariates, "arm"):
                raise mistake(f"{name!r} has another meaning here; choose another", "times", name)
        if self.pool or not self.population:  # Otherwise its columns are not known yet.
            names = self.parameter_names, self.covariates, self.times or {}, self.effect_names
            ExpressionChecks(*names, self.pool).check(list(self.expressions()))
        return self

    @model_validator(mode="after")
    def _check_endpoints(self) -> Self:
        if self.event_time and self.endpoints:
            raise mistake("give either `event_time` or `endpoints`", "endpoints")
        if not (self.event_time or self.endpoints):
            raise mistake("this key is required, unless there are `endpoints`", "event_time")
        for name in self.endpoints or ():
            if name.lower() in ("any", "all") or len(name) > 40:
                cause = "an endpoint's name has up to 40 characters, and is not `any` or `all`"
                raise mistake(cause, "endpoints", name)
        names = self.endpoint_names
        for position, cut in enumerate(self.analysis or ()):
            for name in (cut.events or {}).keys() - set(names):
                if name or len(names) > 1:
                    cause = unknown("endpoint", name, filter(None, names))
                    whose = f"say whose events these are, as in {{{names[0]}: 300}}"
                    raise mistake(cause if name else whose, "analysis", position, "events")
        return self

    @model_validator(mode="after")
    def _check_scenarios(self) -> Self:
        for name, values in (self.scenarios or {}).items():
            for key in self.parameter_names:
                if key not in values and key not in self.parameters:
                    cause = f"give {key} a value here, or a default under `parameters`"
                    raise mistake(cause, "scenarios", name)
                if key in values and not (key in self.parameters or self.uses(key)):
                    raise mistake(f"no expression of the case uses {key}", "scenarios", name, key)
        return self

    @cached_property
    def set_by_scenarios(self) -> list[str]:
        return [*dict.fromkeys(key for values in (self.scenarios or {}).values() for key in values)]

    @cached_property
    def parameter_names(self) -> list[str]:
        return [*dict.fromkeys([*self.parameters, *self.set_by_scenarios])]

    def _calendar(self) -> Iterator[tuple[Keys, Sequence[Expression]]]:
        for keys, cut in _numbered(("analysis",), self.analysis or ()):
            for endpoint, values in (cut.events or {}).items():
                yield (*keys, "events", endpoint) if endpoint else (*keys, "events"), values
            yield (*keys, "time"), cut.time or ()
            yield (*keys, "min_follow_up"), cut.min_follow_up or ()
        for key, values in self.accrual or ():
            yield ("accrual", key), values

    def expressions(self) -> Iterator[Placed]:
        known = self.parameter_names
        for place in self._calendar():
            yield from ((keys, value, known) for keys, value in _numbered(*place))
        if self.pool:
            known = [*known, *(name for name in self.pool.headings if name not in self.own_names)]
        for name, expression in self.covariates.items():
            yield ("covariates", name), expression, known
            known = [*known, name]
        for key in ("strata", "working_model"):
            for position, expression in enumerate(getattr(self, key)):
                yield (key, position), expression, known
        if self.entry_time is not None:
            yield ("entry_time",), self.entry_time, known
        known = [*known, *self.effect_names]
        for name, expression in (self.times or {}).items():
            yield ("times", name), expression, known
            known = [*known, name]
        yield from ((keys, expression, known) for keys, expression in self._outcomes.items())

    @cached_property
    def pool(self) -> Pool | None:
        return self.population.pool if self.population and self.population.found else None

    @cached_property
    def own_names(self) -> set[str]:
        """They come before any column of the same name."""
        return {*self.parameter_names, *self.covariates, *(self.times or ()), *self.effect_names}

    @property
    def free_names(self) -> list[str]:
        """Those that only a population's columns can give."""
        names = (name for _, expression, _ in self.expressions() for name in expression.names)
        return [name for name in dict.fromkeys(names) if name not in self.own_names]

    @property
    def is_fitted(self) -> bool:
        return any(expression.is_fitted for _, expression, _ in self.expressions())

    @cached_property
    def has_prior(self) -> bool:
        """Its trials differ by `per_trial`, so that a power is an assurance."""
        return any(expression.has_prior for _, expression, _ in self.expressions())

    def is_factor(self, term: Expression) -> bool:
        """A column of categories is one without being told, as in a real trial."""
        match term.tree:
            case Name(name, None) if self.pool and name not in self.own_names:
                return self.pool.column(name).is_factor
        return term.is_factor

    def changed(self, **changes: Any) -> "Case":
        """Checked again. A population is not read again."""
        kept = self.model_dump(exclude={"population"}, exclude_none=True)
        return Case.model_validate(kept | {"population": self.population} | changes)

    @cached_property
    def _outcomes(self) -> dict[Keys, Expression]:
        owners: dict[Keys, Settings] = {(): self}
        owners |= {
            ("endpoints", name): endpoint for name, endpoint in (self.endpoints or {}).items()
        }
        every = {(*at, key): getattr(owners[at], key) for at in owners for key in OUTCOME_KEYS}
        return {keys: expression for keys, expression in every.items() if expression is not None}

    def outcome_times(self, evaluate: Evaluate[T], effect: Values) -> dict[str, dict[str, T]]:
        """Each endpoint's times, by those of `OUTCOME_KEYS` that it has or takes from the case."""
        for name, expression in (self.times or {}).items():
            effect = effect | {name: evaluate(("times", name), expression, effect)}
        found = {keys: evaluate(keys, outcome, effect) for keys, outcome in self._outcomes.items()}
        return {
            name: {
                str(keys[-1]): values
                for keys, values in found.items()
                if keys[:-1] in ((), ("endpoints", name))
            }
            for name in self.endpoint_names
        }

    @property
    def endpoint_names(self) -> tuple[str, ...]:
        """With `event_time` there is one endpoint, whose name is empty."""
        return tuple(self.endpoints or [""])

    def endpoint_label(self, name: str) -> str:
        return (self.endpoints and self.endpoints[name].label) or name

    def event_time_of(self, endpoint: str) -> Expression:
        return self._outcomes[
            ("endpoints", endpoint, "event_time") if endpoint else ("event_time",)
        ]

    @cached_property
    def definitions(self) -> dict[str, Expression]:
        """The covariates, and then the times."""
        return self.covariates | (self.times or {})

    def field_of(self, name: str) -> str:
        """It names the random streams of one of the `definitions`."""
        return f"covariates.{name}" if name in self.covariates else f"times.{name}"

    def is_fitted_in(self, endpoint: str) -> bool:
        """Whether its event time comes from the population's model, at least in part."""
        own = self.event_time_of(endpoint)
        names = names_behind(own.tree, self.definitions) & self.definitions.keys()
        return own.is_fitted or any(self.definitions[name].is_fitted for name in names)

    def has_competing(self, endpoint: str) -> bool:
        own = self.endpoints and self.endpoints[endpoint].competing_time
        return bool(own or self.competing_time)

    @property
    def counted_endpoint(self) -> str:
        """Whose events are called the trial's: the first that the last cut by events waits for."""
        waited_for = (name for cut in reversed(self.analysis or ()) for name in cut.events or ())
        return next(waited_for, "") or self.endpoint_names[0]

    def settings(self) -> dict[str, Any]:
        """Everything that affects the patients and their analysis."""
        labels: Any = {"label": True, "time_unit": True, "endpoints": {"__all__": {"label"}}}
        return self.model_dump(mode="json", exclude=labels, exclude_none=True)

    @property
    def effect_names(self) -> tuple[str, ...]:
        """A covariate or a parameter that is called `arm` keeps that name."""
        is_taken = "arm" in self.covariates or "arm" in self.parameter_names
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
        return sum(cut.looks for cut in self.analysis or ()) or 1

    @property
    def unit(self) -> str:
        """Of time; empty if it is not known."""
        return self.time_unit or ("months" if self.accrual else "")

    def time_text(self, time: float) -> str:
        """To three digits, with the unit."""
        number = f"{float(f'{time:.3g}'):,g}"
        return f"{number} {self.unit.removesuffix('s') if number == '1' else self.unit}".strip()

    @property
    def follow_up_depends_on_n(self) -> bool:
        """More patients take longer to recruit, or have a given number of events sooner."""
        return bool(self.accrual) or any(cut.events for cut in self.analysis or ())

    @property
    def draws(self) -> list[str]:
        """The names of the distributions that it draws from."""
        return sorted(
            {name for _, expression, _ in self.expressions() for name in expression.draws}
        )

    def uses(self, name: str) -> bool:
        return any(name in expression.names for _, expression, _ in self.expressions())

    @cached_property
    def content_key(self) -> str:
        """Stands for every expression, whatever its spacing; not for the label or parameters."""
        parts = [(keys, tree_key(expression.tree)) for keys, expression, _ in self.expressions()]
        return (
            digest(parts, self.pool.stated, self.pool.found.sha256) if self.pool else digest(parts)
        )

    @cached_property
    def population_key(self) -> str:
        """Names the random streams. Cases that differ only in their analysis share patients."""
        analysis = ("analysis", "strata", "working_model")
        parts = [(keys, tree_key(expression.tree)) for keys, expression, _ in self.expressions()]
        return digest([(keys, tree) for keys, tree in parts if keys[0] not in analysis])


@dataclass(frozen=True, eq=False)
class Null:
    """Makes hypotheses just true in any case: these arms' patients fare as they would on control.

    For a margin, their events then come at this ratio to the hazard of all controls together.
    """

    endpoints: Sequence[str]
    arms: Sequence[int]
    hazard_ratio: float = 1
    controls: Floats = field(default_factory=lambda: np.empty(0))
    """A large sample of their event times in rising order, if there is a ratio."""

    def moved(self, times: Floats, uniforms: Floats) -> Floats:
        """Each patient keeps their rank, and ties are broken at random. Visits so stay visits."""
        count = len(self.controls)
        below, up_to = (self.controls.searchsorted(times, side) for side in ("left", "right"))
        beyond = 1 - (below + uniforms * (up_to - below + 1)) / (count + 1)
        ranks = count * (1 - beyond ** (1 / self.hazard_ratio))
        return np.where(np.isnan(times), np.nan, self.controls.take(ranks.astype(int), mode="clip"))


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    case: Case
    parameters: dict[str, float]
    strength: float = 1
    """The share that is left of what the covariates explain. It is no part of a stored study."""
    title: str = ""
    """Its name among the case's `scenarios`, if that has any."""
    null: Null | None = None
    """Like `strength`, it is for a protocol's section alone."""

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
        case.pop("scenarios", None)
        return {"case": case, "parameters": self.parameters}

    @property
    def name_with_parameters(self) -> str:
        """As a study file spells them, for messages; tables and figures use `label`."""
        return f"{self.name} {self.parameter_text}".strip()

    @property
    def label(self) -> str:
        return self.label_without(())

    def label_without(self, left_out: Collection[str]) -> str:
        """Its title stands for the values that it sets, unless some of those are `left_out`."""
        titled = (self.case.scenarios or {}).get(self.title, {})
        names = [self.case.label or self.name]
        if self.title and set(left_out).isdisjoint(self.case.set_by_scenarios):
            defaults = (key for key, values in self.case.parameters.items() if len(values) == 1)
            left_out = [*left_out, *titled, *set(defaults) & set(self.case.set_by_scenarios)]
            names.append(self.title)
        shown = ((key, value) for key, value in self.parameters.items() if key not in left_out)
        return ", ".join([*names, *(f"{key} = {number_text(value)}" for key, value in shown)])
