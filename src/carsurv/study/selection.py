"""Picking one part of a study's grid, for commands that work on one."""

import math
from collections.abc import Mapping, Sequence

from pydantic import TypeAdapter, ValidationError
from pydantic_core import PydanticCustomError

from carsurv.cases.case import Scenario
from carsurv.cases.probe import Probe
from carsurv.common.caller import argument, argument_name
from carsurv.common.errors import InputError, listing, unknown
from carsurv.common.settings import explain, number_text, parse_number, parse_whole
from carsurv.inference.testing.looks import why_not_at_looks
from carsurv.inference.testing.naming import from_argument
from carsurv.inference.testing.test import Test
from carsurv.study.checks import unusable_factor
from carsurv.study.grid import scenarios
from carsurv.study.model import Study, StudyFile
from carsurv.study.values import PatientCount

Given = str | float | None
"""A number as a flag's text, or from Python; None if it was not given."""


def choose(kind: str, name: str | None, choices: list[str]) -> str:
    """The named one of a study file's choices; the only one if none is named."""
    if name is None and len(choices) == 1:
        return choices[0]
    if name is None:
        raise InputError(f"name the {kind}: one of {listing(choices, 20)}")
    if not isinstance(name, str) or name not in choices:
        raise InputError(unknown(kind, str(name), choices))
    return name


def read_whole(name: str, value: Given) -> int:
    try:
        return parse_whole(value)
    except ValueError as error:
        raise InputError(f"{argument_name(name)}: {error}") from None


def read_number(kind: str, text: Given) -> float:
    try:
        return parse_number(text)
    except ValueError as error:
        raise InputError(f"{kind}: {error}") from None


def read_size(text: Given) -> int:
    try:
        return TypeAdapter(PatientCount).validate_python(text)
    except ValidationError as error:
        raise InputError(f"{argument_name('n')}: {explain(error)[1]}") from None


def choose_number(kind: str, text: Given, choices: Sequence[float]) -> float:
    by_text = {number_text(value): value for value in choices}
    given = None if text is None else number_text(read_number(kind, text))
    return by_text[choose(kind, given, list(by_text))]


def _given_theta(theta: Given, hazard_ratio: Given) -> float | None:
    if hazard_ratio is None:
        return None if theta is None else read_number(argument_name("theta"), theta)
    if theta is not None:
        raise InputError(f"give either {argument('hazard_ratio')} or {argument('theta')}")
    if (ratio := read_number(argument_name("hazard_ratio"), hazard_ratio)) <= 0:
        raise InputError(f"{argument_name('hazard_ratio')}: must be above 0, but is {hazard_ratio}")
    return math.log(ratio)


def choose_theta(study: Study, theta: Given, hazard_ratio: Given) -> float:
    """One of the study's effects. A table's rounding of it will do."""
    given = _given_theta(theta, hazard_ratio)
    if given is not None:
        nearest = min(study.thetas, key=lambda each: abs(each - given))
        if math.isclose(nearest, given, rel_tol=1e-5):
            return nearest
    by_text = {study.effect_text(each): each for each in study.thetas}
    kind = "hazard ratio" if study.hazard_ratio else "theta"
    return by_text[choose(kind, None if given is None else study.effect_text(given), list(by_text))]


def choose_effect(
    scenario: Scenario, arms: int, study: Study, theta: Given, hazard_ratio: Given
) -> float:
    """Any θ but 0 at which the scenario is defined; by default the study's only one."""
    given, effects = _given_theta(theta, hazard_ratio), [each for each in study.thetas if each]
    is_ratio = hazard_ratio is not None or (study.hazard_ratio and theta is None)
    flag = argument_name("hazard_ratio" if is_ratio else "theta")
    if given is None and len(effects) != 1:
        raise InputError(f"name the effect to detect with {flag}")
    effect = effects[0] if given is None else given
    try:
        if effect and Probe(scenario, arms).depends_on_treatment(effect):
            return effect
    except PydanticCustomError as error:
        raise InputError(f"{flag}: {explain(error)[1]}") from None
    raise InputError(f"{flag}: {scenario.label} has no effect to detect at θ = {effect:g}")


def choose_tests(file: StudyFile, scenario: Scenario, texts: Sequence[str]) -> dict[str, Test]:
    """Those of `--tests`, which may be others than the study's."""
    tests = from_argument(texts, file.named_tests)
    for text, test in tests.items():
        if cause := unusable_factor(scenario, test):
            raise InputError(f"{argument_name('tests')}: {text}: {cause}")
        if scenario.case.looks > 1 and (cause := why_not_at_looks(test)):
            raise InputError(f"{argument_name('tests')}: {text} {cause}")
    return tests


def choose_scenario(
    file: StudyFile, study: str, case: str | None, parameters: str | Mapping[str, float]
) -> Scenario:
    """`parameters` reads as in a summary, `a=1;b=2`, and need name only those that vary."""
    found = scenarios(file, study)
    name = choose("case", case, list(dict.fromkeys(each.name for each in found)))
    found = [each for each in found if each.name == name]
    if isinstance(parameters, Mapping):
        parameters = ";".join(f"{key}={value}" for key, value in parameters.items())
    given = {}
    for pair in str(parameters).replace(",", ";").split(";"):
        if pair.strip():
            key, _, text = pair.partition("=")
            given[choose("parameter", key.strip(), list(found[0].parameters))] = text
    for key in found[0].parameters:
        kind = f"value of {key} ({argument('parameters', f'{key}=...')})"
        value = choose_number(kind, given.get(key), [each.parameters[key] for each in found])
        found = [each for each in found if each.parameters[key] == value]
    return found[0]
