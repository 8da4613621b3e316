"""What a study's effect may be called, so that no arm is given a ratio that it does not have."""

from collections.abc import Iterator
from itertools import product

from carsurv.study.grid import scenarios
from carsurv.study.model import StudyFile
from carsurv.theory.outlook import Outlook


def _is_each_ratio(file: StudyFile, study: str) -> Iterator[bool | None]:
    """Whether exp(θ) is each arm's hazard ratio on each endpoint; None if there is no telling."""
    theta, arms = max(file.studies[study].thetas, key=abs), file.arms(study)
    for scenario in {each.name: each for each in scenarios(file, study)}.values():
        outlook, endpoints = Outlook(scenario, theta, arms), scenario.case.endpoint_names
        may_differ = len(endpoints) > 1 or (arms > 2 and scenario.case.uses_arm)
        for pair in product(endpoints, range(1, arms)):
            yield outlook.has_ratio(*pair) if outlook.hazard_ratios(*pair) or may_differ else None


def effect_name(file: StudyFile, study: str) -> str:
    if not file.studies[study].hazard_ratio:
        return "θ"
    return "exp(θ)" if False in _is_each_ratio(file, study) else "HR"


def effect_axis(file: StudyFile, study: str) -> str:
    if (name := effect_name(file, study)) == "HR":
        return "Hazard ratio"
    if name == "θ" and all(_is_each_ratio(file, study)):
        return "θ, the log hazard ratio"
    return f"{name}, the treatment's effect on the event time"
