"""Evaluating a scenario's expressions on arrays of patients, and probing them for faults."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from itertools import count
from typing import Any

import numpy as np

from carsurv.common.digests import digest
from carsurv.common.settings import Keys, mistake, number_text
from carsurv.numerics.arrays import Floats
from carsurv.numerics.hazards import MOST_STEPS
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import level_codes
from carsurv.simulation.cases.case import OUTCOME_KEYS, Case, Scenario, Values
from carsurv.simulation.cases.curves import Risks
from carsurv.simulation.cases.draws import DISTRIBUTIONS, FITTED, FROM_HAZARD, SURVIVAL
from carsurv.simulation.cases.expression_checks import CALENDAR_KEYS
from carsurv.simulation.cases.expressions import (
    FUNCTIONS,
    OPERATORS,
    Call,
    Constant,
    Draw,
    Expression,
    Name,
    Node,
    names_behind,
    undefined_where,
    walk,
)
from carsurv.simulation.cases.hazard import Hazard
from carsurv.simulation.cases.population import Pool

MOST_GROUPS = 10_000
ROW = "the row"
"""No expression can have this name."""
# Quantiles with no closed form come from this many patients: group sizes err by under 0.1 point.
_REFERENCE_PATIENTS = 400_000
_PATIENTS = 1024
# Six standard deviations of a normal. Anything rarer is left to fail its replicate, visibly.
_TAIL = 1e-9
_OF_OUTCOMES = ("times", "endpoints", *OUTCOME_KEYS)
_OUTCOME_COUNTS: dict[str, Callable[[Draw], int]] = {
    "bernoulli": lambda draw: 2,
    "categorical": lambda draw: len(draw.arguments[0][1]),
}
# A kind of patient that is rarer than this changes no curve.
_RAREST = 1e-13
Uniforms = Callable[[str, int], Floats]
"""From a field's name and a draw's position in it."""


def _shared_within(levels: Any, draws: Floats) -> Floats:
    """Everyone takes the draw of the first patient of their trial who has their level."""
    codes, count = level_codes(np.broadcast_to(levels, draws.shape))
    groups = codes + count * np.arange(len(draws))[:, None]
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    return undefined_where(np.isnan(levels), draws.take(first)[group].reshape(draws.shape))


@dataclass
class Evaluator:
    """Named values, and the sources of randomness that expressions need.

    A draw with a bad argument gives NaN for that patient, so that an unused branch of `where`
    does no harm and a used one fails its replicate.
    """

    values: dict[str, Any]
    uniforms: Uniforms
    quantiles: Callable[[str, Node, Floats], Floats]
    """The population's quantiles of a node in a field, at the given probabilities."""
    risks: Callable[[str, Node], Risks]
    """The population's values of a node in a field, as the `risk` of a stated curve."""
    pool: Pool | None = None
    """The rows of the case's population, of which `values[ROW]` gives each patient's."""
    trial_uniforms: Uniforms | None = None
    """(trials, 1), if arrays are (trials, patients).

    In a mere sample, each patient has a level and a trial of their own.
    """
    complaints: list[tuple[Any, str, Any]] = field(default_factory=list)
    """For each requirement that was broken: where, what it was, and the value."""

    def evaluate(self, name: str, expression: Expression, /, **extra: Any) -> Any:
        self.values.update(extra)
        self.complaints.clear()
        with np.errstate(all="ignore"):
            return self.value(name, expression.tree)

    def outcome_times(
        self, scenario: Scenario, theta: float, arms: Any, shape: tuple[int, int]
    ) -> dict[str, dict[str, Floats]]:
        """As `Case.outcome_times` gives them, each of that shape."""

        def evaluate(keys: Keys, expression: Expression, known: Values) -> Floats:
            values = self.evaluate(".".join(map(str, keys)), expression, **known)
            return np.broadcast_to(values, shape)

        case, null = scenario.case, scenario.null
        if null is None:
            return case.outcome_times(evaluate, case.effect(theta, arms))
        on_control, found = (case.outcome_times(evaluate, case.effect(theta, a)) for a in (0, arms))
        for endpoint in null.endpoints:
            times = on_control[endpoint]
            if null.hazard_ratio != 1:
                times["event_time"] = null.moved(times["event_time"], self.uniforms("null", 0))
            for key, own in found[endpoint].items():
                found[endpoint][key] = np.where(np.isin(arms, null.arms), times[key], own)
        return found

    def value(self, name: str, node: Node) -> Any:
        match node:
            case Constant(value):
                return np.float64(value)
            case Name(key, level) if self.pool and key not in self.values:
                return self.pool.values(key, level)[self.values[ROW]]
            case Name(key):
                return self.values[key]
            case Call("quantile_group", (x, groups)):
                return self._quantile_group(name, x, self.value(name, groups))
            case Call("per_level", (level, draw)) if self.trial_uniforms:
                return _shared_within(self.value(name, level), self.value(name, draw))
            case Call("per_trial", (draw,)) if self.trial_uniforms:
                return replace(self, uniforms=self.trial_uniforms).value(name, draw)
            case Call("exp", (power,)) if self._goes_by_treatment_alone(power):
                both = replace(self, values=self.values | {"treated": np.arange(2.0)})
                return np.exp(both.value(name, power)).take(self.values["treated"].astype(int))
            case Call(function, arguments):
                apply = (OPERATORS.get(function) or FUNCTIONS[function]).apply
                return apply(*(self.value(name, argument) for argument in arguments))
            case _:
                return self.draw(name, node, self.uniforms(name, node.position))

    def _goes_by_treatment_alone(self, node: Node) -> bool:
        """It then has only two values, which spares a slow function for each patient."""
        part = Expression("", node)
        varying = {key for key in part.names if key not in self.values or np.ndim(self.values[key])}
        return varying == {"treated"} and not part.is_random

    def arguments(self, name: str, node: Draw) -> dict[str, Any]:
        found, lists = dict[str, Any](), DISTRIBUTIONS[node.distribution].lists
        for key, items in node.arguments:
            if (node.distribution, key) == (FROM_HAZARD, "hazard"):
                found[key] = Hazard.of(items[0], partial(self.value, name))
            else:
                values = [self.value(name, item) for item in items]
                found[key] = values if key in lists else values[0]
        return found

    def draw(self, name: str, node: Draw, uniforms: Floats) -> Floats:
        arguments, distribution = self.arguments(name, node), DISTRIBUTIONS[node.distribution]
        model: tuple[Any, ...] = ()
        if self.pool and node.distribution == FITTED:
            model = self.pool.baseline, self.pool.risk[self.values[ROW]]
        if node.distribution == SURVIVAL and (risk := node.argument("risk")):
            model = (self.risks(name, risk),)
        result = distribution.quantile(uniforms, *model, **arguments)
        for holds, requirement, shown in distribution.requirements(**arguments):
            if not np.all(holds):
                self.complaints.append((~holds, f"{node.distribution}'s {requirement}", shown))
                result = undefined_where(~holds, result)
        return result

    def _quantile_group(self, name: str, x: Node, groups: Any) -> Any:
        if np.ndim(groups) or not 1 <= groups <= MOST_GROUPS or groups != int(groups):
            raise ValueError(
                f"quantile_group needs one whole number of groups, from 1 to {MOST_GROUPS:,}"
            )
        values = self.value(name, x)
        cuts = self.quantiles(name, x, np.arange(1, int(groups)) / groups)
        if len(cuts) > 16:
            below = np.searchsorted(cuts, values)
        else:  # A few comparisons beat a search, whose branches cannot be predicted.
            below = sum(((values > cut).astype(np.uint8) for cut in cuts), np.zeros((), np.uint8))
        return undefined_where(np.isnan(values), below + 1.0)


def start_evaluator(
    scenario: Scenario,
    uniforms: Uniforms,
    quantiles: Callable[[str, Node, Floats], Floats] | None = None,
) -> Evaluator:
    """An evaluator that knows the scenario's parameters and any rows, and no covariates yet."""

    def population(name: str, node: Node, probabilities: Floats) -> Floats:
        return _population_quantiles(scenario, name, node, tuple(probabilities))

    def risks(name: str, node: Node) -> Risks:
        used = names_behind(node, scenario.case.definitions)
        parameters = tuple(item for item in scenario.parameters.items() if item[0] in used)
        return _risks(_RiskKey(scenario, scenario.case.content_key, parameters, name, node))

    values: dict[str, Any] = {k: np.float64(v) for k, v in scenario.parameters.items()}
    if pool := scenario.case.pool:
        values[ROW] = (uniforms("population", 0) * len(pool)).astype(np.int64)
    return Evaluator(values, uniforms, quantiles or population, risks, pool)


def parameter_value(scenario: Scenario, expression: Expression) -> float:
    """The value of an expression that uses nothing but the parameters."""
    return float(start_evaluator(scenario, lambda *draw: np.empty(0)).evaluate("", expression))


def draw_covariates(
    scenario: Scenario, uniforms: Uniforms, trial_uniforms: Uniforms | None = None
) -> Evaluator:
    """An evaluator that knows the parameters and covariates, and reuses each draw's uniforms."""
    evaluator = start_evaluator(scenario, cache(uniforms))
    evaluator.trial_uniforms = trial_uniforms and cache(trial_uniforms)
    for name, expression in scenario.case.covariates.items():
        evaluator.values[name] = evaluator.evaluate(f"covariates.{name}", expression)
    return evaluator


def even_uniforms(patients: int) -> Uniforms:
    """A Kronecker sequence, whose even spread gives a share to about 1 / patients."""
    primes = (n for n in count(2) if all(n % k for k in range(2, math.isqrt(n) + 1)))

    @cache
    def uniforms(name: str, position: int) -> Floats:
        multiples = np.arange(1, patients + 1) * math.sqrt(next(primes))
        return multiples - np.floor(multiples)

    return uniforms


def _behind(case: Case, node: Node) -> dict[str, Expression]:
    """The definitions that it rests on, in their order."""
    needed = names_behind(node, case.definitions)
    return {name: expression for name, expression in case.definitions.items() if name in needed}


def _value_alone(evaluator: Evaluator, case: Case, name: str, node: Node) -> Any:
    """Nothing is drawn that it does not need."""
    for key, expression in _behind(case, node).items():
        evaluator.values[key] = evaluator.value(case.field_of(key), expression.tree)
    return evaluator.value(name, node)


@dataclass
class _EveryKind(Evaluator):
    """It has one patient of each kind. In place of uniforms it takes the numbers of outcomes."""

    chances: dict[tuple[str, int], Any] = field(default_factory=dict)
    """Of each patient's outcome, by the draw's field and position."""

    def draw(self, name: str, node: Draw, uniforms: Floats) -> Floats:
        given = self.arguments(name, node)
        chances = given.get("probabilities") or [1 - given["p"], given["p"]]
        self.chances[name, node.position] = sum(p * (uniforms == k) for k, p in enumerate(chances))
        return uniforms + (node.distribution == "categorical")


@dataclass(frozen=True)
class _RiskKey:
    """Scenarios that differ only in other parameters have the same risks."""

    scenario: Scenario = field(compare=False)
    case_key: str
    parameters: tuple[tuple[str, float], ...]
    name: str
    node: Node


@lru_cache(maxsize=64)
def _risks(key: _RiskKey) -> Risks:
    """From every kind of patient, if they can be counted, and otherwise from an even sample."""
    case = key.scenario.case
    trees = {case.field_of(name): used.tree for name, used in _behind(case, key.node).items()}
    counts = {("population", 0): len(case.pool)} if case.pool else {}
    for name, tree in [*trees.items(), (key.name, key.node)]:
        for draw in (node for node in walk(tree) if isinstance(node, Draw)):
            outcomes = _OUTCOME_COUNTS.get(draw.distribution, lambda draw: _REFERENCE_PATIENTS + 1)
            counts[name, draw.position] = outcomes(draw)
    evaluator = start_evaluator(key.scenario, even_uniforms(_REFERENCE_PATIENTS))
    chances: dict[tuple[str, int], Any] = {}
    if (kinds := math.prod(counts.values())) <= _REFERENCE_PATIENTS:
        outcomes_of = np.indices([*counts.values()]).reshape(len(counts), kinds)
        numbers = dict(zip(counts, outcomes_of, strict=True))
        evaluator = _EveryKind(**vars(evaluator), chances=chances)
        evaluator.uniforms = lambda *draw: numbers[draw] * 1.0
        evaluator.values[ROW] = numbers.get(("population", 0))
    with np.errstate(all="ignore"):
        values = np.atleast_1d(_value_alone(evaluator, case, key.name, key.node))
    risks, shares = np.broadcast_arrays(values, math.prod(chances.values(), start=1.0))
    risks, shares = risks[shares > _RAREST], shares[shares > _RAREST]
    for bad in risks[~((risks > 1e-100) & (risks < 1e100))]:
        raise ValueError(f"survival's risk must be finite and above 0, but can be {bad:.6g}")
    return Risks(risks, shares)


@lru_cache(maxsize=1024)
def _population_quantiles(
    scenario: Scenario, name: str, node: Node, probabilities: tuple[float, ...]
) -> Floats:
    covariates = scenario.case.covariates
    while isinstance(node, Name) and node.name in covariates:
        name, node = f"covariates.{node.name}", covariates[node.name].tree
    # A fixed stream, so that the groups belong to the case and not to the seed.
    stream, first = Stream.named("population quantiles"), np.arange(1)
    evaluator = start_evaluator(
        scenario, lambda *draw: stream.branch(*draw).uniforms(first, _REFERENCE_PATIENTS)
    )
    needed = set(Expression("", node).names)
    is_fixed = needed <= scenario.parameters.keys() and not Expression("", node).plugins
    if isinstance(node, Draw) and node.position == 0 and is_fixed:
        return evaluator.draw(name, node, np.array(probabilities))

    values = _value_alone(evaluator, scenario.case, name, node)
    return np.nanquantile(values, probabilities, method="inverted_cdf")


@lru_cache(maxsize=1024)
def _uniforms(name: str, position: int) -> Floats:
    """Half of the patients are ordinary; the others have each draw at an extreme or not."""
    generator = np.random.default_rng(int(digest(name, position), 16))
    uniforms = generator.uniform(_TAIL, 1 - _TAIL, _PATIENTS)
    kind = generator.integers(3, size=_PATIENTS)
    kind[: _PATIENTS // 2] = 0
    return np.choose(kind, [uniforms, _TAIL, 1 - _TAIL])


class Probe:
    """A trial run on extreme patients, which raises a `mistake` at the first expression to fail."""

    def __init__(self, scenario: Scenario, arms: int = 2) -> None:
        self._scenario, self._arms = scenario, arms
        self._evaluator = start_evaluator(scenario, _uniforms, self._quantiles)
        earlier: dict[Keys, tuple[Keys, float]] = {}
        for keys, expression, _ in scenario.case.expressions():
            if keys[0] in _OF_OUTCOMES:
                continue
            values = self._evaluate(keys, expression)
            if keys[0] == "covariates":
                self._evaluator.values[str(keys[1])] = values
            elif not np.isfinite(values).all():
                raise self._mistake(keys, "the value can be infinite")
            if keys[0] in CALENDAR_KEYS:
                kind = tuple(key for key in keys if isinstance(key, str))
                self._check_calendar(keys, kind[1], float(values), earlier.get(kind, ((), 0)))
                earlier[kind] = keys, float(values)

    def _check_calendar(self, keys: Keys, key: str, value: float, last: tuple[Keys, float]) -> None:
        """`last` is the value of its kind before it, or 0. Another cut's may be the same."""
        accrual, position = self._scenario.case.accrual, keys[2] if len(keys) > 2 else 0
        before, is_same_list = last[1], last[0][:2] == keys[:2]
        if accrual and key == "rates":
            if value < 0:
                raise self._mistake(keys, f"a rate must not be negative, but is {value:g}")
            if value == 0 and position == len(accrual.rates) - 1:
                raise self._mistake(keys, "the last rate runs until n, so it must be above 0")
        elif key == "min_follow_up":
            if value < 0:
                raise self._mistake(keys, f"must not be negative, but is {value:g}")
        elif value <= 0 or (key == "events" and value != round(value)):
            kind = "whole number" if key == "events" else "number"
            raise self._mistake(keys, f"must be a {kind} above 0, but is {value:g}")
        elif value < before or (value == before and is_same_list):
            cause = f"these count from the start and so must rise, but {value:g} follows {before:g}"
            raise self._mistake(keys, cause)

    def _quantiles(self, name: str, node: Node, probabilities: Floats) -> Floats:
        values = np.sort(np.ravel(self._evaluator.value(name, node)))
        return values[(probabilities * len(values)).astype(int)]

    def _mistake(self, keys: Keys, cause: str, theta: float = 0) -> Exception:
        settings = [self._scenario.parameter_text, f"theta={number_text(theta)}" if theta else ""]
        context = ", ".join(filter(None, settings))
        return mistake(f"{cause} (with {context})" if context else cause, *keys)

    def _evaluate(self, keys: Keys, expression: Expression, /, **extra: Any) -> Any:
        try:
            values = self._evaluator.evaluate(".".join(map(str, keys)), expression, **extra)
        except ValueError as error:
            raise self._mistake(keys, str(error)) from None
        undefined = np.isnan(values)
        if not undefined.any():
            return values
        cause = "the value can be undefined, as are 0/0 and the log or root of a negative number"
        if FROM_HAZARD in expression.draws:
            cause = (
                "before `up_to`, the hazard can be negative or undefined, have an infinite "
                f"integral, or change too often to be followed in {MOST_STEPS:,} steps"
            )
        for broken, requirement, shown in self._evaluator.complaints:
            culprits, shown = np.broadcast_arrays(broken & undefined, shown)
            if culprits.any() and not np.isnan(example := shown[culprits][0]):
                varies = not culprits.all()
                cause = f"{requirement}, but {'can be' if varies else 'is'} {example:.6g}"
                if varies:
                    cause += "; exp(...) or max(..., 0) keeps a value in range"
                break
        raise self._mistake(keys, cause, extra.get("theta", 0))

    def check_times(self, thetas: Iterable[float]) -> None:
        for theta in thetas:
            self._times(theta)

    def depends_on_treatment(self, theta: float) -> bool:
        """Whether the arm changes any of a patient's times."""
        return any((time[0] != time).any() for time in self._times(theta))

    def _times(self, theta: float) -> list[Floats]:
        """Each time of each endpoint as (arms, patients)."""

        def evaluate(keys: Keys, expression: Expression, known: Values) -> Floats:
            values = self._evaluate(keys, expression, **known)
            if keys[0] != "times" and values.min() < 0:
                cause = f"a time must not be negative, but can be {values.min():.3g}"
                raise self._mistake(keys, cause, theta)
            return np.broadcast_to(values, (self._arms, _PATIENTS))

        case = self._scenario.case
        found = case.outcome_times(evaluate, case.effect(theta, np.arange(self._arms)[:, None]))
        return [values for times in found.values() for values in times.values()]

    def is_condition(self, expression: Expression) -> bool:
        return bool(np.isin(self._evaluate(("strata",), expression), (0, 1)).all())
