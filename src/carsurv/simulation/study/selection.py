"""Picking one part of a study's grid, for commands that work on one."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Annotated, Any

from pydantic import BeforeValidator
from pydantic_core import PydanticCustomError

from carsurv.common.errors import InputError, argument, argument_name, listing, unknown
from carsurv.common.settings import Arguments, Flag, Number, explain, number_text, setting
from carsurv.inference.statistics.competing import Gray
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.testing.registry import from_argument
from carsurv.inference.testing.running import why_not_at_looks
from carsurv.inference.testing.test import Test
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.cases.evaluation import Probe
from carsurv.simulation.study.checks import unusable_setting
from carsurv.simulation.study.grid import scenarios
from carsurv.simulation.study.loading import with_members
from carsurv.simulation.study.model import PatientCount, Study, StudyFile
from carsurv.simulation.theory.expectations import AssumedTimes


def choose(kind: str, name: str | None, choices: list[str]) -> str:
    """The named one of a study file's choices; the only one if none is named."""
    if name is None and len(choices) == 1:
        return choices[0]
    if name is None:
        raise InputError(f"name the {kind}: one of {listing(choices, 20)}")
    if not isinstance(name, str) or name not in choices:
        raise InputError(unknown(kind, str(name), choices))
    return name


def choose_number(kind: str, given: float | None, choices: Sequence[float]) -> float:
    by_text = {number_text(value): value for value in choices}
    return by_text[choose(kind, None if given is None else number_text(given), list(by_text))]


def choose_tests(
    file: StudyFile, study: str, scenario: Scenario, texts: Sequence[str]
) -> dict[str, Test]:
    """Those of `--tests`, which may be others than the study's."""
    tests: dict[str, Test] = {}
    for given in texts:
        # The members of `each` are not calls, and their group is no test.
        groups = {name.partition("(")[0]: test for name, test in file.tests.items()}
        texts_given = (
            [given] if given in file.tests else from_argument([given], file.named_tests | groups)
        )
        tests |= {text: file.test(text, study) for text in with_members(texts_given, file.tests)}
    for text, test in tests.items():
        if unusable := unusable_setting(scenario, test):
            raise InputError(f"{argument_name('tests')}: {text}: {unusable[1]}")
        if scenario.case.looks > 1 and (cause := why_not_at_looks(test)):
            raise InputError(f"{argument_name('tests')}: {text} {cause}")
    return tests


def _has_own_effect(scenario: Scenario, arms: int) -> bool:
    """At θ = 0. Censoring that depends on the arm is none."""
    times, places = AssumedTimes(scenario, 0, arms), scenario.case.endpoint_names
    return any(
        times.sides_with_effect(endpoint, arm, "", statistic)
        for endpoint, arm, statistic in product(places, range(1, arms), (LogRank(), Gray()))
    )


def _parameter_values(given: Any) -> Any:
    """They may be written as in a summary, `a=1;b=2`."""
    if isinstance(given, Mapping):
        return given
    pairs = (
        pair.partition("=") for pair in str(given).replace(",", ";").split(";") if pair.strip()
    )
    return {key.strip(): value for key, _, value in pairs}


_Parameters = Annotated[dict[Any, Number], BeforeValidator(_parameter_values), Flag("K=8,...")]
ChosenName = Annotated[Any, Flag("NAME")]
"""It is checked against the study file's own."""


class Choice(Arguments):
    """Flags or keywords, which need name only what a study has several of."""

    study: ChosenName = setting(None, "The study, if the file has several.")
    case: ChosenName = setting(None, "The case, if the study has several.")
    scenario: ChosenName = setting(None, "One of the case's named scenarios.")
    parameters: _Parameters = setting({}, "The case's parameters, if the study varies them.")
    n: PatientCount | None = setting(None, "The patients, if the study has several sizes.")
    theta: Number | None = setting(None, "The effect, if the study has several.")
    hazard_ratio: Number | None = setting(None, "The effect, in place of `theta`.")

    def study_in(self, file: StudyFile) -> str:
        return choose("study", self.study, list(file.studies))

    def scenario_in(self, file: StudyFile) -> Scenario:
        found = scenarios(file, self.study_in(file))
        name = choose("case", self.case, list(dict.fromkeys(scenario.name for scenario in found)))
        found = [scenario for scenario in found if scenario.name == name]
        titles = [*dict.fromkeys(scenario.title for scenario in found if scenario.title)]
        if self.scenario is not None or (titles and not self.parameters):
            title = choose("scenario", self.scenario, titles)
            found = [scenario for scenario in found if scenario.title == title]
        for key in self.parameters:
            choose("parameter", str(key), list(found[0].parameters))
        for key in dict.fromkeys([*self.parameters, *found[0].parameters]):
            kind = f"value of {key} ({argument('parameters', f'{key}=...')})"
            values = [scenario.parameters[key] for scenario in found]
            value = choose_number(kind, self.parameters.get(key), values)
            found = [scenario for scenario in found if scenario.parameters[key] == value]
        return found[0]

    @property
    def _effect(self) -> float | None:
        if (ratio := self.hazard_ratio) is None:
            return self.theta
        if self.theta is not None:
            raise InputError(f"give either {argument('hazard_ratio')} or {argument('theta')}")
        if ratio <= 0:
            raise InputError(f"{argument_name('hazard_ratio')}: must be above 0, but is {ratio:g}")
        return math.log(ratio)

    def theta_in(self, study: Study) -> float:
        """One of the study's effects. A table's rounding of it will do."""
        if (given := self._effect) is not None:
            nearest = min(study.thetas, key=lambda theta: abs(theta - given))
            if math.isclose(nearest, given, rel_tol=1e-5):
                return nearest
        by_text = {study.effect_text(theta): theta for theta in study.thetas}
        kind = "hazard ratio" if study.hazard_ratio else "theta"
        text = None if given is None else study.effect_text(given)
        return by_text[choose(kind, text, list(by_text))]

    def effect_flag(self, study: Study) -> str:
        is_ratio = self.hazard_ratio is not None or (study.hazard_ratio and self.theta is None)
        return argument_name("hazard_ratio" if is_ratio else "theta")

    def effect_to_detect(
        self, study: Study, scenario: Scenario, arms: int, tests: Mapping[str, Test]
    ) -> float:
        """A θ at which the scenario is defined; by default the study's only one that is no null.

        A scenario that states its own effect needs none.
        """
        plain = [name for name, test in tests.items() if test.margin is None]
        effects = [
            theta
            for theta in study.thetas
            if (theta or not plain) and not any(t.has_margin_at(theta) for t in tests.values())
        ]
        given, flag = self._effect, self.effect_flag(study)
        uses_theta = scenario.case.uses("theta")
        if given is not None and not uses_theta and (given or plain):
            cause = f"case {scenario.name!r} never uses `theta`, so its scenario states the effect"
            raise InputError(f"{flag}: {cause}; leave this out")
        if not effects and _has_own_effect(scenario, arms):
            effects = [0.0]
        if given is None and len(effects) != 1 and uses_theta:
            raise InputError(f"name the effect to detect with {flag}")
        effect = given if given is not None else effects[0] if effects else 0.0
        try:
            differs = Probe(scenario, arms).depends_on_treatment(effect)
            if (differs and (effect or _has_own_effect(scenario, arms))) or not plain:
                return effect
        except PydanticCustomError as error:
            raise InputError(f"{flag}: {explain(error)[1]}") from None
        cause = f"{scenario.label} has no effect to detect{f' at θ = {effect:g}' * uses_theta}"
        if len(plain) < len(tests):
            cause += f" for {listing(plain)}; name those with a margin in {argument('tests')}"
        raise InputError(f"{flag}: {cause}" if uses_theta else cause)
