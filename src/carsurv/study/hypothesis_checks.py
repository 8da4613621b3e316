"""Whether a study's hypotheses fit its cases, designs and tests. Keys start below the study."""

from itertools import product

from pydantic import ValidationError
from pydantic_core import PydanticCustomError

from carsurv.cases.probe import Probe
from carsurv.cases.scenario import Scenario
from carsurv.common.errors import counted, shorten
from carsurv.common.settings import explain, mistake
from carsurv.decisions.hypotheses import MOST_HYPOTHESES, Hypothesis
from carsurv.inference.testing.looks import why_no_conditional_power, why_not_at_looks
from carsurv.study.model import StudyFile


def _check_arm(file: StudyFile, study: str, hypothesis: Hypothesis, *keys: str) -> None:
    for name in file.studies[study].designs:
        arms = file.designs[name].arms
        if hypothesis.arm is None and arms > 2:
            raise mistake(f"design {name!r} has several arms, so name its `arm`", *keys)
        if (hypothesis.arm or 1) >= arms:
            cause = f"design {name!r} has {counted(arms - 1, 'arm')} besides the control"
            raise mistake(cause, *keys, "arm")


def _check_looks(file: StudyFile, study: str, hypothesis: Hypothesis, *keys: str) -> None:
    for name, case in file.cases_of(study).items():
        if hypothesis.looks and hypothesis.looks[-1] > case.looks:
            raise mistake(f"case {name!r} has {counted(case.looks, 'look')}", *keys, "looks")
        interim = hypothesis.last_look(case.looks)
        if hypothesis.futility and not interim:
            raise mistake(f"in case {name!r} it has no interim look", *keys, "futility")
        if hypothesis.futility and len(hypothesis.futility.values) not in (1, interim):
            cause = f"give one value, or one for each of the {interim} looks before its last"
            raise mistake(cause, *keys, "futility")


def _check_test(file: StudyFile, study: str, text: str, *keys: str) -> None:
    try:
        test = file.test(text)
    except ValueError as error:
        raise mistake(str(error), *keys, "test") from None
    if file.looks(study) > 1 and (reason := why_not_at_looks(test)):
        raise mistake(f"{shorten(text)} {reason}", *keys, "test")


def check_hypotheses(file: StudyFile, study: str) -> None:
    settings, endpoints = file.studies[study], file.endpoints(study)
    for name, case in file.cases_of(study).items():
        if case.endpoint_names != endpoints:
            cause = f"a study's cases must have the same endpoints, and {name!r} has others"
            raise mistake(cause, "cases")
    if file.has_hypotheses(study) and settings.planned_events:
        cause = "each hypothesis has events of its own; give these under `hypotheses`"
        raise mistake(cause, "planned_events")
    if len(endpoints) > 1 and settings.multiplicity == "dunnett":
        raise mistake("dunnett is for several arms on one endpoint; use holm", "multiplicity")
    if not settings.hypotheses and len(endpoints) * (file.arms(study) - 1) > MOST_HYPOTHESES:
        cause = f"the limit is {MOST_HYPOTHESES} hypotheses, and each arm on each endpoint is one"
        raise mistake(f"{cause}; list those to test under `hypotheses`")
    for name, hypothesis in (settings.hypotheses or {}).items():
        hypothesis.endpoint_among(name, endpoints)
        _check_arm(file, study, hypothesis, "hypotheses", name)
        _check_looks(file, study, hypothesis, "hypotheses", name)
        if hypothesis.test:
            _check_test(file, study, hypothesis.test, "hypotheses", name)


def check_monitoring(file: StudyFile, study: str) -> None:
    """Of every hypothesis, whether the study states it or not."""
    settings, alphas = file.studies[study], [alpha for _, alpha in file.levels(study)]
    filled = file.rule(study).filled(file.endpoints(study), file.arms(study))
    cases = [case for case in file.cases_of(study).values() if case.looks > 1]
    for (name, each), case in product(filled.items(), cases):
        stated = (settings.hypotheses or {}).get(name, Hypothesis())
        spending, futility = (
            ("hypotheses", name, key) if getattr(stated, key) else (key,)
            for key in ("spending", "futility")
        )
        levels, looks = (
            [*alphas, *(a * each.weight for a in alphas if each.weight)],
            len(each.looks or ()) or case.looks,
        )
        if each.spending and looks > 1 and (why := each.spending.why_not_for(levels, looks)):
            raise mistake(why, *spending)
        for text in [each.test] if each.test else settings.tests:
            why = why_no_conditional_power(file.test(text))
            if why and each.futility and each.futility.conditional_power:
                raise mistake(f"{shorten(text)} {why}; give a rule by `z`", *futility)


def why_no_population(scenario: Scenario, where: str) -> str | None:
    try:
        case = scenario.case.changed(strata=where)
        if Probe(Scenario(scenario.name, case, scenario.parameters)).is_condition(case.strata[0]):
            return None
    except (ValidationError, PydanticCustomError) as error:
        return f"in case {scenario.name!r}: {explain(error)[1]}"
    return "write a condition that is true or false, such as stage == 1"
