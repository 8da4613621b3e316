"""What is valid in a study but probably not meant, such as looks that are out of reach."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice, product

import numpy as np

from carsurv.common.errors import listing
from carsurv.decisions.hypotheses import graph_of
from carsurv.inference.result import Failure
from carsurv.inference.statistics.adjusted import baseline_fit, mixed_model
from carsurv.inference.testing.running import FEWEST_AT_RISK, thin_at
from carsurv.inference.testing.test import Test
from carsurv.inference.trials import compare
from carsurv.numerics.arrays import Flags, Floats, Integers
from carsurv.randomization.coins import Simple
from carsurv.randomization.design import Shares
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.cases.patients import (
    CutData,
    Patients,
    cut,
    events_text,
    follow_up,
    planned_looks,
)
from carsurv.simulation.study.grid import scenarios
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.theory.effects import (
    Contrast,
    Measure,
    TrueEffect,
    even_arms,
    quick_true_effect,
)
from carsurv.simulation.theory.expectations import ExpectedCourse

_OFTEN = 0.05
_AT_RISK = f"under {FEWEST_AT_RISK} at risk"
# A forecast takes a twentieth of a second.
_MOST_FORECASTS = 100
# A true effect takes a third of a second.
_MOST_MARGINS = 20
# A larger trial can hardly have as many columns as patients, and counting them would be slow.
_MOST_TO_COUNT, _PATIENTS_TO_COUNT = 2000, 4000


def _problems(
    forecast: ExpectedCourse, k: int, tests: Mapping[str, Test]
) -> Iterator[tuple[Flags, str]]:
    """For each problem at look `k`: the trials that have it, and words with {} for their share."""
    data, look = forecast.looks[k], planned_looks(forecast.scenario)[k]
    is_reached, is_last = data.failure == Failure.NONE, k == len(forecast.looks) - 1
    fate = "those trials fail" if is_last else "the look is then passed over"
    yield (
        data.failure == Failure.CUT_NOT_REACHED,
        f"{{}} of trials never have its {events_text(look) or 'events'}, and they fail. Give fewer "
        "events, more patients, or a latest `time`",
    )
    if not is_last:
        is_same = is_reached & (data.date == forecast.looks[k + 1].date)
        yield is_same, "in {} of trials it falls on the date of the next look"
    if not tests:
        return
    of = f" of {forecast.endpoint}" if forecast.endpoint else ""
    yield is_reached & ~data.event.any(axis=1), f"{{}} of trials have no event{of} by then; {fate}"
    for name, test in tests.items():
        if needed := test.statistic.follow_up_needed:
            cause = f"an arm is not yet followed to {needed:g}, as {name}{of} needs; {fate}"
            reached = _follow_up_of_all_arms(forecast, data, test)
            yield is_reached & (reached < needed), f"in {{}} of trials {cause}"
        if time := thin_at(test):
            is_at_risk, arms = data.entered & (data.time >= time), range(len(forecast.shares))
            fewest = np.min([(is_at_risk & (forecast.arms == a)).sum(axis=1) for a in arms], axis=0)
            advice = "have the look later, or leave it out of the hypothesis's `looks`"
            yield (
                is_reached & (fewest > 0) & (fewest < FEWEST_AT_RISK),
                f"in {{}} of trials an arm has {_AT_RISK} at {time:g}. With so "
                f"few, {name}{of} rejects too often; {'follow them longer' if is_last else advice}",
            )


def _follow_up_of_all_arms(forecast: ExpectedCourse, data: CutData, test: Test) -> Floats:
    """(trials,). A curve that has fallen to 0 is known at all later times."""
    longest, ended = [], data.event
    if test.statistic.sees_competing_events and data.competing is not None:
        ended = ended | data.competing
    for arm in range(len(forecast.shares)):
        time = np.where(data.entered & (forecast.arms == arm), data.time, -np.inf)
        last = np.arange(len(time)), time.argmax(axis=1)
        longest.append(np.where(ended[last], np.inf, time[last]))
    return np.min(longest, axis=0)


def _tests_at(file: StudyFile, name: str, endpoint: str, k: int) -> dict[str, Test]:
    """Those that a hypothesis has on an endpoint at look `k`."""
    hypotheses = file.hypotheses(name).values()
    tested = (
        hypothesis
        for hypothesis in hypotheses
        if hypothesis.endpoint == endpoint and hypothesis.is_tested_at(k)
    )
    texts = (
        [hypothesis.test] if hypothesis.test else file.studies[name].tests for hypothesis in tested
    )
    return {text: file.test(text) for own_tests in texts for text in own_tests}


def _look_warnings(file: StudyFile, name: str) -> Iterator[str]:
    """Each problem where it is worst, among the study's smallest and largest n and θ."""
    study = file.studies[name]
    sizes, thetas = {min(study.n), max(study.n)}, {min(study.thetas), max(study.thetas)}
    allocations = sorted({file.designs[design].shares for design in study.designs})
    with_cuts = (scenario for scenario in scenarios(file, name) if scenario.case.analysis)
    worst: dict[tuple[str, int, str], tuple[float, str]] = {}
    cells = product(with_cuts, sorted(sizes), sorted(thetas), allocations, file.endpoints(name))
    for scenario, n, theta, shares, endpoint in islice(cells, _MOST_FORECASTS):
        forecast = ExpectedCourse(scenario, n, theta, shares, endpoint)
        for k in range(scenario.case.looks):
            look = f"look {k + 1}" if scenario.case.looks > 1 else "the analysis"
            cell = f"{scenario.name_with_parameters}, n = {n}"
            cell += f", {study.effect_label(theta)}" if scenario.case.uses("theta") else ""
            for trials, words in _problems(forecast, k, _tests_at(file, name, endpoint, k)):
                key = scenario.name, k, words
                if trials.mean() > worst.get(key, (_OFTEN, ""))[0]:
                    text = words.replace("{}", f"{trials.mean():.0%}", 1)
                    worst[key] = trials.mean(), f"{look} of {cell}: {text}."
    return (text for _, text in worst.values())


def _resample_warnings(file: StudyFile, name: str) -> Iterator[str]:
    """A re-randomization test's p-value is never below 1 / (1 + resamples)."""
    study, alpha = file.studies[name], min(alpha for _, alpha in file.levels(name))
    alpha *= min(hypothesis.weight or 1 for hypothesis in file.hypotheses(name).values())
    exact = [text for text, test in file.tests_of(name).items() if test.variance.is_exact]
    if exact and (needed := math.ceil(1 / alpha - 1e-9) - 1) > study.resamples:
        yield (
            f"{listing(exact)} cannot give a p-value as small as {alpha:.3g} with "
            f"{study.resamples:,} resamples; give {needed:,} or many more."
        )


def _columns_and_patients(
    scenario: Scenario, n: int, shares: Shares, test: Test, where: str
) -> tuple[Integers, Integers]:
    """In a few trials, for the pair of arms with the fewest patients."""
    patients = Patients(scenario, 0, n, np.arange(min(max(_PATIENTS_TO_COUNT // n, 1), 40)))
    arms = np.broadcast_to(even_arms(n, shares), patients.shape)
    trials = cut(follow_up(patients, 0, arms), planned_looks(scenario)[-1]).trials(0, [test], where)
    trials = compare(trials, Simple(), arms, 1 + int(np.argmin(shares[1:]))).trials
    if test.flexible:  # Its shrunk columns give way to the patients.
        return mixed_model(trials, test.terms or True).rank, trials.sizes
    fits = 1 if test.adjusted else 2  # `logrank_adjusted` fits each arm apart.
    return fits * baseline_fit(trials, test.terms or True).rank, trials.sizes


def _adjustment_warnings(file: StudyFile, name: str) -> Iterator[str]:
    """For each case and adjustment, at the smallest n."""
    study, hypotheses = file.studies[name], file.hypotheses(name).values()
    shares = max((file.designs[design].shares for design in study.designs), key=len)
    tested = (
        (text, h.where or "") for h in hypotheses for text in ([h.test] if h.test else study.tests)
    )
    adjusted = [
        (text, where) for text, where in dict.fromkeys(tested) if file.test(text).is_adjusted
    ]
    n, warned = min(study.n), set()
    for scenario, (text, where) in islice(
        product(scenarios(file, name), adjusted), _MOST_FORECASTS
    ):
        if n > _MOST_TO_COUNT or (scenario.name, text) in warned:
            continue
        columns, patients = _columns_and_patients(scenario, n, shares, file.test(text), where)
        if (share := np.mean((columns >= patients) & (patients > 0))) > _OFTEN:
            warned.add((scenario.name, text))
            yield (
                f"in {scenario.name_with_parameters}, n = {n}: in {share:.0%} of trials, the "
                f"adjustment of {text} has as many columns as there are patients, which leaves "
                "nothing to estimate its variance from. Its columns are the levels of the design's "
                "factors and the terms; give it fewer, or more patients."
            )


def _margin_warnings(file: StudyFile, name: str) -> Iterator[str]:
    """A cell whose hazard ratio equals a margin is meant to show that test's type I error."""
    study, side = file.studies[name], file.levels(name)[0][0]
    tests = dict(reversed(file.tests_of(name).items()))
    alike = {(test.estimator, test.margin): text for text, test in tests.items() if test.margin}
    cells = (
        (scenario, theta, text)
        for scenario, theta, text in product(scenarios(file, name), study.thetas, alike.values())
        if tests[text].has_margin_at(theta) and not scenario.case.has_prior
    )
    shares = file.designs[study.designs[0]].shares
    hypotheses = file.hypotheses(name, len(shares)).values()
    for scenario, theta, text in islice(cells, _MOST_MARGINS):
        tested = (h for h in hypotheses if (h.test == text if h.test else text in study.tests))
        if not (contrasts := [Contrast.of(shares, hypothesis) for hypothesis in tested]):
            continue
        trial = scenario, file.seed, max(study.n), theta
        found = quick_true_effect(tests[text], side, *trial, contrasts)
        if found.measure in (Measure.POWER, Measure.BEYOND) and found.effect * theta > 0:
            where = "inside" if found.measure is Measure.POWER else "beyond"
            yield (
                f"in {scenario.name_with_parameters} at {study.effect_label(theta)}, {text} "
                f"estimates {found.text}, which is {where} its margin. So that cell does not show "
                f"its type I error; one near {study.effect_label(_reaching(found, theta))} would."
            )


def _reaching(found: TrueEffect, theta: float) -> float:
    """The θ that puts the true effect at the margin, if the one is proportional to the other."""
    return math.log(round(math.exp(theta * found.test.null / found.effect), 3))


def _graph_warnings(file: StudyFile, name: str) -> Iterator[str]:
    hypotheses = file.hypotheses(name)
    graph = graph_of(hypotheses)
    for h, key in enumerate(hypotheses):
        if not graph.weights_of(h):
            yield f"the hypothesis {key} can never be rejected, since no alpha reaches it."


def extrapolation_warnings(forecast: ExpectedCourse) -> list[str]:
    """Where a trial leans on survival that its population's file does not show."""
    case, found = forecast.scenario.case, []
    for endpoint in filter(case.is_fitted_in, case.endpoint_names):
        assert case.pool and case.population
        end, unit = case.pool.baseline.end, f" {case.unit}".rstrip()
        if (share := replace(forecast, endpoint=endpoint).share_of_events_after(end)) > _OFTEN:
            found.append(
                f"with {forecast.n:,} patients, {share:.0%} of the {endpoint or 'trial'}'s events "
                f"come over {end:.3g}{unit} after entry, which is past the follow-up of "
                f"{case.population.file}. They rest on its late hazard staying constant."
            )
    return found


def _extrapolations(file: StudyFile, name: str) -> Iterator[str]:
    """For each case, the warnings of its first cell that has any."""
    study = file.studies[name]
    shares, sizes = file.designs[study.designs[0]].shares, sorted({min(study.n), max(study.n)})
    for case_name in (key for key, case in file.cases_of(name).items() if case.is_fitted):
        of_case = (scenario for scenario in scenarios(file, name) if scenario.name == case_name)
        cells = islice(product(of_case, sizes, sorted(study.thetas)), _MOST_FORECASTS)
        found = (extrapolation_warnings(ExpectedCourse(*cell, shares)) for cell in cells)
        yield from (f"in {case_name}, {text}" for text in next(filter(None, found), []))


def _reading_warnings(file: StudyFile, name: str) -> Iterator[str]:
    pools = (case.pool for case in file.cases_of(name).values() if case.pool)
    yield from dict.fromkeys(text for pool in pools for text in pool.notes_and_warnings()[1])


def result_warnings(file: StudyFile, name: str) -> list[str]:
    """What makes a study's numbers doubtful, and does not show in them as a failure does."""
    is_thin = file.looks(name) > 1 and any(map(thin_at, file.tests_of(name).values()))
    looks = [text for text in _look_warnings(file, name) if _AT_RISK in text] if is_thin else []
    others = *_resample_warnings(file, name), *_adjustment_warnings(file, name)
    return [*_extrapolations(file, name), *looks, *others]


def run_warnings(file: StudyFile, name: str) -> list[str]:
    return [*_reading_warnings(file, name), *result_warnings(file, name)]


def study_warnings(file: StudyFile, name: str) -> list[str]:
    kinds = (
        _reading_warnings,
        _extrapolations,
        _graph_warnings,
        _look_warnings,
        _resample_warnings,
        _adjustment_warnings,
        _margin_warnings,
    )
    return [warning for kind in kinds for warning in kind(file, name)]
