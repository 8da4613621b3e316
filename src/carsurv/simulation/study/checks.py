"""Whether a study's hypotheses fit its cases, designs and tests. Keys start below the study."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, product

from pydantic import ValidationError
from pydantic_core import PydanticCustomError

from carsurv.common.errors import counted, shorten, unknown
from carsurv.common.settings import Keys, explain, mistake
from carsurv.decisions.hypotheses import MOST_HYPOTHESES, Hypothesis
from carsurv.decisions.multiplicity import why_not_with_looks
from carsurv.inference.flexible_columns import TooManyColumns
from carsurv.inference.result import PVALUE_FIELDS
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.statistics.statistic import Estimate
from carsurv.inference.testing.running import (
    look_fields,
    why_no_conditional_power,
    why_not_at_looks,
)
from carsurv.inference.testing.test import Test
from carsurv.numerics.boundaries import MOST_LOOKS
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.cases.evaluation import Probe
from carsurv.simulation.cases.patients import columns_in_pilot, planned_looks
from carsurv.simulation.study.grid import (
    PARAMETER,
    count_cells,
    drawn_scenarios,
    scenarios,
    side_named,
)
from carsurv.simulation.study.model import MOST_CELLS, FigureSettings, Imbalance, Study, StudyFile
from carsurv.simulation.theory.expectations import AssumedTimes

MOST_KEPT = 100_000_000
_IMBALANCE_COLUMNS = ("n", "variance", "mcse", "replicates")
_TEST_FIELDS = ("failure", *PVALUE_FIELDS.values(), *Estimate._fields, *look_fields(MOST_LOOKS))


def _check_arm(file: StudyFile, study: str, hypothesis: Hypothesis, *keys: str) -> None:
    for name in file.studies[study].designs:
        arms = file.designs[name].arms
        if hypothesis.arm is None and arms > 2:
            raise mistake(f"design {name!r} has several arms, so name its `arm`", *keys)
        if (hypothesis.arm or 1) >= arms:
            cause = f"design {name!r} has {counted(arms - 1, 'arm')} besides the control"
            raise mistake(cause, *keys, "arm")


def _check_own_looks(file: StudyFile, study: str, hypothesis: Hypothesis, *keys: str) -> None:
    for name, case in file.cases_of(study).items():
        if hypothesis.looks and hypothesis.looks[-1] > case.looks:
            raise mistake(f"case {name!r} has {counted(case.looks, 'look')}", *keys, "looks")
        interim = hypothesis.last_look(case.looks)
        if hypothesis.futility and not interim:
            raise mistake(f"in case {name!r} it has no interim look", *keys, "futility")
        if hypothesis.futility and len(hypothesis.futility.values) not in (1, interim):
            cause = f"give one value, or one for each of the {interim} looks before its last"
            raise mistake(cause, *keys, "futility")


def _check_own_test(file: StudyFile, study: str, text: str, *keys: str) -> None:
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
        _check_own_looks(file, study, hypothesis, "hypotheses", name)
        if hypothesis.test:
            _check_own_test(file, study, hypothesis.test, "hypotheses", name)


def check_monitoring(file: StudyFile, study: str) -> None:
    """Of every hypothesis, whether the study states it or not."""
    settings, alphas = file.studies[study], [alpha for _, alpha in file.levels(study)]
    cases = [case for case in file.cases_of(study).values() if case.looks > 1]
    for (name, hypothesis), case in product(file.hypotheses(study).items(), cases):
        stated = (settings.hypotheses or {}).get(name, Hypothesis())
        spending, futility = (
            ("hypotheses", name, key) if getattr(stated, key) else (key,)
            for key in ("spending", "futility")
        )
        levels = [*alphas, *(a * hypothesis.weight for a in alphas if hypothesis.weight)]
        looks = len(hypothesis.looks or ()) or case.looks
        if (
            hypothesis.spending
            and looks > 1
            and (why := hypothesis.spending.why_not_for(levels, looks))
        ):
            raise mistake(why, *spending)
        for text in [hypothesis.test] if hypothesis.test else settings.tests:
            why = why_no_conditional_power(file.test(text))
            if why and hypothesis.futility and hypothesis.futility.conditional_power:
                raise mistake(f"{shorten(text)} {why}; give a rule by `z`", *futility)


def why_no_population(scenario: Scenario, where: str) -> str | None:
    try:
        case = scenario.case.changed(strata=where)
        if Probe(Scenario(scenario.name, case, scenario.parameters)).is_condition(case.strata[0]):
            return None
    except (ValidationError, PydanticCustomError) as error:
        return f"in case {scenario.name!r}: {explain(error)[1]}"
    return "write a condition that is true or false, such as stage == 1"


@contextmanager
def _under(*keys: str | int) -> Iterator[None]:
    """Put `keys` before those of any mistake in the block."""
    try:
        yield
    except PydanticCustomError as error:
        inner_keys, cause = explain(error)
        raise mistake(cause, *keys, *inner_keys) from None


def _require(kind: str, name: str, choices: Iterable[str], *keys: str | int) -> None:
    if name not in choices:
        raise mistake(unknown(kind, name, choices), *keys)


def _check_fit(file: StudyFile, design: str, case: Case, what: str, *keys: str | int) -> None:
    if mismatch := file.designs[design].factor_mismatch(len(case.strata)):
        raise mistake(f"design {design!r} does not fit {what}: {mismatch}", *keys)


def _check_tests(file: StudyFile, name: str) -> None:
    study = file.studies[name]
    for position, text in enumerate(study.tests):
        try:
            file.test(text)
        except ValueError as error:
            raise mistake(str(error), "tests", position) from None
        for field in _TEST_FIELDS:
            if f"{text}_{field}" in study.tests:
                cause = f"{text}_{field} is the name of a column of {text}; rename one of them"
                raise mistake(cause, "tests", position)


def _check_estimates(file: StudyFile, name: str) -> None:
    study = file.studies[name]
    own = [hypothesis.test for hypothesis in (study.hypotheses or {}).values()]
    used = study.own_tests if own and all(own) else file.tests_of(name)
    if study.estimates and not any(file.test(text).statistic.estimand for text in used):
        cause = "none of the tests has an estimate; logrank, cox, rmst, milestone and incidence do"
        raise mistake(cause, "estimates")
    for key, case in file.cases_of(name).items():
        if study.estimates and case.has_prior:
            cause = f"case {key!r} has a per_trial draw, so its trials share no true value"
            raise mistake(f"{cause}; make that a parameter to study the estimates", "estimates")


def unusable_setting(scenario: Scenario, test: Test) -> tuple[str, str] | None:
    """The setting with a factor or a term that the scenario cannot give, if any, and the cause."""
    named = {
        "stratified": ("strata", test.statistic.factors),
        "adjusted": ("working_model", test.terms),
    }
    for setting, (key, texts) in named.items():
        try:
            if texts:
                case = scenario.case.changed(**{key: texts})
                Probe(Scenario(scenario.name, case, scenario.parameters))
        except (ValidationError, PydanticCustomError) as error:
            return setting, f"in case {scenario.name!r}: {explain(error)[1]}"
    return None


def _check_effect_is_used(study: Study, name: str, case: Case) -> None:
    if not any(study.thetas):
        return
    key, null = ("hazard_ratio", 1) if study.hazard_ratio else ("theta", 0)
    if not case.uses("theta"):
        raise mistake(f"{key} is not {null}, but case {name!r} never uses `theta`", key)
    if not (case.uses("treated") or case.uses_arm):
        raise mistake(f"{key} is not {null}, but case {name!r} never uses `treated`", key)


def _check_references(file: StudyFile, name: str) -> None:
    study = file.studies[name]
    for position, design in enumerate(study.designs):
        _require("design", design, file.designs, "designs", position)
    for position, choice in enumerate(study.cases):
        if not choice:
            raise mistake("name a case", "cases", position)
        for case_name, overrides in choice.items():
            _require("case", case_name, file.cases, "cases", position)
            case = file.cases[case_name]
            for key in overrides:
                place: Keys = "cases", position, case_name, key
                _require("parameter", key, case.parameter_names, *place)
                if key in case.set_by_scenarios:
                    raise mistake("the case's `scenarios` set it; choose among them", *place)
            for k, design in enumerate(study.designs):
                _check_fit(file, design, case, f"case {case_name!r}", "designs", k)
            _check_effect_is_used(study, case_name, case)
    titles = {case: list(file.cases[case].scenarios or ()) for case in file.cases_of(name)}
    for position, title in enumerate(study.scenarios or ()):
        _require("scenario", title, [*chain(*titles.values())], "scenarios", position)
    for case_name, own in titles.items():
        if own and study.scenarios and set(own).isdisjoint(study.scenarios):
            raise mistake(f"this leaves out every scenario of case {case_name!r}", "scenarios")
    for design, tests in study.omit.items():
        _require("design of this study", design, study.designs, "omit", design)
        for position, test in enumerate(tests):
            _require("test of this study", test, study.tests, "omit", design, position)
        if len(tests) == len(study.tests):
            raise mistake("this omits every test; leave the design out instead", "omit", design)


def check_figure(file: StudyFile, name: str, figure: FigureSettings) -> None:
    study = file.studies[name]
    own = {"cases": file.cases_of(name), "designs": study.designs, "tests": study.tests}
    for key, choices in own.items():
        for position, item in enumerate(getattr(figure, key) or ()):
            _require(f"{key[:-1]} of this study", item, choices, "figure", key, position)
    found = drawn_scenarios(file, name, figure)
    named: dict[Keys, str | None] = {("x",): figure.x, ("y",): figure.y}
    named |= {("panels", position): side for position, side in enumerate(figure.panels or ())}
    sides: list[str] = []
    for keys, text in named.items():
        if text is None:
            continue
        with _under("figure", *keys):
            sides.append(side_named(text, found))
            if sides[-1] in sides[:-1]:
                raise mistake(f"{text} has another place in the figure already")
    for text in figure.labels or ():
        with _under("figure", "labels", text):
            if not side_named(text, found).startswith(PARAMETER):
                raise mistake("name a parameter; a case, a design and a test have a `label`")
    if figure.y and figure.kind != "heatmap":
        raise mistake("only `kind: heatmap` has a `y`", "figure", "y")
    if figure.rate == "without_futility" and not file.has_futility(name):
        raise mistake("the study has no futility rule", "figure", "rate")
    if figure.rate == "size_adjusted" and not study.size_adjusted:
        raise mistake("give the study `size_adjusted: true`", "figure", "rate")


def _check_looks(file: StudyFile, name: str) -> None:
    study = file.studies[name]
    if file.looks(name) == 1:
        if study.futility:
            cause = "no case of this study has interim analyses; list their events under `analysis`"
            raise mistake(cause, "futility")
        return
    for position, text in enumerate(study.tests):
        if reason := why_not_at_looks(file.test(text)):
            raise mistake(f"{shorten(text)} {reason}", "tests", position)
    if file.arms(name) > 2 and (reason := why_not_with_looks(file.rule(name).multiplicity)):
        raise mistake(reason, "multiplicity")
    given = len(study.futility.values) if study.futility else 1
    for case_name, case in file.cases_of(name).items():
        if case.looks > 1 and given not in (1, case.looks - 1):
            interim = counted(case.looks - 1, "interim look")
            cause = f"case {case_name!r} has {interim}, but there are {given} values"
            raise mistake(f"{cause}; give one for all or one for each", "futility")


def _check_good_side(file: StudyFile, name: str, scenario: Scenario) -> None:
    """A two-sided study's futility rule hopes for fewer events, so some effect must give fewer."""
    study, arms = file.studies[name], file.arms(name)
    if all(side != "two-sided" for side, _ in file.levels(name)) or file.has_margin(name):
        return
    for hypothesis in file.hypotheses(name).values():
        if not hypothesis.futility:
            continue
        place = hypothesis.endpoint or "", hypothesis.arm, hypothesis.where or "", LogRank()
        thetas = {min(study.thetas), max(study.thetas)}
        sides = set().union(
            *(AssumedTimes(scenario, t, arms).sides_with_effect(*place) for t in thetas)
        )
        if "greater" in sides and "less" not in sides:
            cause = (
                f"in {scenario.label} treatment only ever brings more events, and a two-sided test "
                "does not say whether that is good; give `alternative` as greater or less"
            )
            raise mistake(cause, "studies", name, "futility")


def _check_size_adjusted(file: StudyFile, name: str) -> None:
    study, key = file.studies[name], "size_adjusted"
    if not study.size_adjusted:
        return
    if file.looks(name) > 1 or file.has_margin(name):
        other = "a margin" if file.has_margin(name) else "interim analyses"
        raise mistake(f"size-adjusted power does not work with {other}", key)
    if 0 not in study.thetas or len(study.thetas) == 1:
        null = "a `hazard_ratio` of 1" if study.hazard_ratio else "a `theta` of 0"
        raise mistake(f"give {null}, which sets the critical values, and at least one other", key)
    sides = {side for side, _ in file.levels(name)}
    if count_cells(file, name) * len(study.tests) * len(sides) * study.replicates > MOST_KEPT:
        raise mistake(f"it keeps every p-value, and the limit is {MOST_KEPT:,} of them", key)


def _check_null(file: StudyFile, name: str, scenario: Scenario) -> None:
    """A critical value must come from trials in which no hypothesis is false."""
    if not file.studies[name].size_adjusted:
        return
    times = AssumedTimes(scenario, 0, arms := file.arms(name), 20_000)
    statistics = [test.statistic for test in file.tests_of(name).values()]
    for endpoint, arm, statistic in product(file.endpoints(name), range(1, arms), statistics):
        if times.sides_with_effect(endpoint, arm, "", statistic):
            cause = f"{scenario.label} has an effect even at θ = 0, and so gives no critical value"
            raise mistake(cause, "studies", name, "size_adjusted")


def _check_flexible(file: StudyFile, name: str, scenario: Scenario) -> None:
    """One trial of the largest size shows whether its columns would pass their limits."""
    for terms in {test.terms for test in file.tests_of(name).values() if test.flexible}:
        try:
            columns_in_pilot(scenario, max(file.studies[name].n), terms)
        except TooManyColumns as error:
            raise mistake(f"in case {scenario.name!r}: {error}", "studies", name, "tests") from None


def _check_scenarios(file: StudyFile, name: str) -> None:
    study, seen = file.studies[name], dict[tuple[str, str], Scenario]()
    tests = {text: file.test(text) for text in study.tests}
    for scenario in scenarios(file, name):
        first = seen.setdefault((scenario.name, scenario.parameter_text), scenario)
        if first.title != scenario.title:
            cause = f"it has the same values as {first.title!r}"
            raise mistake(cause, "cases", scenario.name, "scenarios", scenario.title)
        if first is not scenario:
            raise mistake(f"{scenario.label} is listed twice", "studies", name, "cases")
        with _under("cases", scenario.name):
            probe = Probe(scenario, file.arms(name))
            probe.check_times(study.thetas)
        for position, (text, test) in enumerate(tests.items()):
            if unusable := unusable_setting(scenario, test):
                setting, cause = unusable
                if text in file.tests:
                    raise mistake(cause, "tests", text, setting)
                raise mistake(f"{shorten(text)}: {cause}", "studies", name, "tests", position)
        for key, hypothesis in (study.hypotheses or {}).items():
            place = "studies", name, "hypotheses", key
            if hypothesis.where and (why := why_no_population(scenario, hypothesis.where)):
                raise mistake(why, *place, "where")
            if hypothesis.test and (
                unusable := unusable_setting(scenario, file.test(hypothesis.test))
            ):
                raise mistake(unusable[1], *place, "test")
        _check_good_side(file, name, scenario)
        _check_null(file, name, scenario)
        waiting = (k for k in planned_looks(scenario) if not k.date and k.latest == math.inf)
        events = max((count for look in waiting for count in look.events.values()), default=0)
        if events > min(study.n):
            cause = f"{min(study.n)} patients cannot have the {events} events of {scenario.label}"
            raise mistake(cause, "studies", name, "n")
    for scenario in {scenario.name: scenario for scenario in seen.values()}.values():
        _check_flexible(file, name, scenario)


def _check_imbalance(file: StudyFile, imbalance: Imbalance) -> None:
    _require("design", imbalance.design, file.designs, "design")
    if file.designs[imbalance.design].arms > 2:
        cause = "this table is for two arms; for several, give a study `balance: true`"
        raise mistake(cause, "design")
    for name in imbalance.covariates:
        if name in _IMBALANCE_COLUMNS:
            raise mistake(
                "the summary has a column of this name; choose another", "covariates", name
            )
    try:
        case = imbalance.as_case()
    except ValidationError as error:
        keys, cause = explain(error)
        raise mistake(cause, *(keys if keys[0] == "covariates" else ["covariates"])) from None
    _check_fit(file, imbalance.design, case, "these covariates", "design")
    Probe(Scenario("imbalance", case, {}))


def check_study_file(file: StudyFile) -> None:
    """Raise a `mistake` for the first thing that would stop the file from running."""
    if not file.studies and file.imbalance is None:
        raise mistake("there is nothing to run; add a study", "studies")
    total, folders = 0, set()
    for name in file.studies:
        with _under("studies", name):
            if name.lower() in folders:
                raise mistake("another study's name differs from this only in capitals")
            folders.add(name.lower())
            _check_tests(file, name)
            _check_references(file, name)
            check_hypotheses(file, name)
            _check_estimates(file, name)
            _check_looks(file, name)
            check_monitoring(file, name)
            _check_size_adjusted(file, name)
            total += count_cells(file, name)
            if total > MOST_CELLS:
                raise mistake(f"this makes {total:,} cells; the limit is {MOST_CELLS:,} in a file")
            check_figure(file, name, file.studies[name].figure or FigureSettings())
    for name in file.studies:
        _check_scenarios(file, name)
    if file.imbalance is not None:
        with _under("imbalance"):
            _check_imbalance(file, file.imbalance)
