"""A trial run of a scenario on extreme patients, to find what could go wrong before it does."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from carsurv.cases.baseline import start_evaluator
from carsurv.cases.case import OUTCOME_KEYS, Values
from carsurv.cases.expression_checks import CALENDAR_KEYS
from carsurv.cases.expressions import Expression, Node
from carsurv.cases.scenario import Scenario
from carsurv.common.digests import digest
from carsurv.common.settings import Keys, mistake, number_text
from carsurv.numerics.arrays import Floats

_PATIENTS = 1024
# Six standard deviations of a normal. Anything rarer is left to fail its replicate, visibly.
_TAIL = 1e-9
_OF_OUTCOMES = ("times", "endpoints", *OUTCOME_KEYS)


@lru_cache(maxsize=1024)
def _uniforms(name: str, position: int) -> Floats:
    """Half of the patients are ordinary; the others have each draw at an extreme or not."""
    generator = np.random.default_rng(int(digest(name, position), 16))
    uniforms = generator.uniform(_TAIL, 1 - _TAIL, _PATIENTS)
    kind = generator.integers(3, size=_PATIENTS)
    kind[: _PATIENTS // 2] = 0
    return np.choose(kind, [uniforms, _TAIL, 1 - _TAIL])


class Probe:
    """Evaluates every expression of a scenario, raising a `mistake` at the first that can fail."""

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
        return any((each[0] != each).any() for each in self._times(theta))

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
