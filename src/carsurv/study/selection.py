"""Picking one part of a study's grid, for commands that work on one."""

from collections.abc import Sequence

from pydantic_core import PydanticCustomError

from carsurv.cases.case import Scenario
from carsurv.cases.probe import Probe
from carsurv.common.errors import InputError
from carsurv.common.settings import number_text, parse_number
from carsurv.study.grid import scenarios
from carsurv.study.loading import choose
from carsurv.study.model import StudyFile


def _canonical(kind: str, text: str) -> str:
    try:
        return number_text(parse_number(text))
    except ValueError as error:
        raise InputError(f"{kind}: {error}") from None


def choose_number(kind: str, text: str | None, choices: Sequence[float]) -> float:
    by_text = {number_text(value): value for value in choices}
    return by_text[choose(kind, None if text is None else _canonical(kind, text), list(by_text))]


def choose_effect(scenario: Scenario, text: str | None, choices: Sequence[float]) -> float:
    """Any θ but 0 at which the scenario is defined; by default the study's only one."""
    effects = [theta for theta in choices if theta]
    if text is None and len(effects) != 1:
        raise InputError("name the effect to detect with --theta")
    theta = effects[0] if text is None else float(_canonical("--theta", text))
    try:
        probe = Probe(scenario)
        if theta and probe.depends_on_treatment(theta):
            return theta
    except PydanticCustomError as error:
        raise InputError(f"--theta: {error.message()}") from None
    raise InputError(f"--theta: {scenario.label} has no effect to detect at θ = {theta:g}")


def choose_scenario(file: StudyFile, study: str, case: str | None, parameters: str) -> Scenario:
    """`parameters` reads as in a summary, `a=1;b=2`, and need name only those that vary."""
    found = scenarios(file, study)
    name = choose("case", case, list(dict.fromkeys(each.name for each in found)))
    found = [each for each in found if each.name == name]
    pairs = [
        pair.partition("=") for pair in parameters.replace(",", ";").split(";") if pair.strip()
    ]
    given = {choose("parameter", key.strip(), list(found[0].parameters)): v for key, _, v in pairs}
    for key in found[0].parameters:
        kind = f"value of {key} (--parameters {key}=...)"
        value = choose_number(kind, given.get(key), [each.parameters[key] for each in found])
        found = [each for each in found if each.parameters[key] == value]
    return found[0]
