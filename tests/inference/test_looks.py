"""The correlation between looks, and stopping rules."""

from itertools import product

import numpy as np
import plain
import pytest
from scipy import stats
from support import monitored_family, monitored_study, words

from carsurv.decisions.family import Outcome
from carsurv.decisions.hypotheses import Rule
from carsurv.decisions.stopping import Futility
from carsurv.inference.result import Result
from carsurv.inference.testing.registry import TESTS, from_text
from carsurv.inference.testing.running import run_looks, run_tests, why_not_at_looks
from carsurv.inference.trials import compare
from carsurv.randomization.registry import make_design
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.cases.patients import Patients, cut, follow_up, planned_looks

CASE = monitored_study()["cases"]["one"]
PAIRS = (1, 0), (2, 0), (2, 1)
CALLS = "fleming_harrington(rho=0,gamma=1{})", "rmst(tau=4{})", "cox(stratified=false{})"


def looks_at(design, trials, tests, resamples=49):
    """Each look's comparison, and its results."""
    scenario = Scenario("case", Case.model_validate(CASE), {})
    patients, design = Patients(scenario, 3, 200, np.arange(trials)), make_design(design)
    arms, named = patients.assign(design), {text: from_text(text) for text in tests}
    cuts = (cut(follow_up(patients, 0, arms), look) for look in planned_looks(scenario))
    comparisons = [compare(data.trials(resamples), design, arms) for data in cuts]
    return comparisons, [each[0] for each in run_looks([[(c, named)] for c in comparisons])]


def correlations(results, test):
    return np.array([results[k][test].sequential[f"correlation_{j + 1}"] for k, j in PAIRS]).T


def entered(comparison):
    trials, rows = comparison.trials, comparison.trials.included[0]
    return trials.time[0, rows], trials.event[0, rows], comparison.treated[0, rows]


def test_the_usual_correlation_is_the_root_of_the_informations_ratio():
    def information(time, event, treated):
        weights = [plain.fleming_harrington(0, 0), plain.fleming_harrington(0, 1)]
        ranks = plain.weighted(time, event, treated, 0 * time, weights)[1].diagonal()
        rmst = plain.survival_difference(time, event, treated, 4, True)[1]
        return [*ranks, 1 / rmst, 1 / plain.wald(time, event, treated, np.empty((len(time), 0)))[1]]

    tests = ["logrank", *(call.format("") for call in CALLS)]
    comparisons, results = looks_at("minimization", 1, tests)
    by_look = np.array([information(*entered(each)) for each in comparisons])
    for test, its in zip(tests, by_look.T, strict=True):
        expected = [np.sqrt(its[j] / its[k]) for k, j in PAIRS]
        assert correlations(results, test)[0] == pytest.approx(expected, abs=1e-7)


def test_the_designs_correlation_and_the_hazard_ratio_against_numpy():
    design = {"method": "permuted_block", "allocation": "2:1"}
    comparisons, results = looks_at(design, 1, ["logrank_design"])
    phi, last = np.zeros((3, 200)), comparisons[-1]
    assert comparisons[0].trials.sizes < 150 and last.trials.sizes == 200
    for k, comparison in enumerate(comparisons):
        time, event, treated = entered(comparison)
        weights = [plain.fleming_harrington(0, 0)]
        phi[k, : len(time)] = plain.weighted(time, event, treated, 0 * time, weights)[2][0]
        estimate = plain.wald(time, event, treated, np.empty((len(time), 0)))[0]
        assert results[k]["logrank_design"].sequential["log_hazard_ratio"] == pytest.approx(
            estimate
        )
    strata = last.trials.strata
    reruns = last.design.assign(strata.codes[0], strata.levels, words(last.trials, "reruns"))
    covariance = plain.design_covariance(phi, last.treated[0], reruns[:, :49], 2 / 3)
    expected = [covariance[j, k] / np.sqrt(covariance[j, j] * covariance[k, k]) for k, j in PAIRS]
    assert correlations(results, "logrank_design")[0] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("design", ["permuted_block", "urn"])
def test_the_robust_calibrated_and_adjusted_correlations_against_numpy(design):
    def by_patient(comparison):
        trials, rows = comparison.trials, comparison.trials.included[0]
        time, event, treated = entered(comparison)
        w, z = trials.covariates[0].T[rows], trials.strata.codes[0, rows].astype(int)
        m, nu = plain.residuals(time, event, w), comparison.design.nu
        found = {
            "score_robust": (treated - 0.5) * m,
            "score_calibrated": plain.calibrated_residuals(m, z, nu),
            "logrank_calibrated": plain.calibrated_residuals(
                plain.residuals(time, event, w[:, :0]), z, nu
            ),
        }
        for test, stratified in (
            ("logrank_adjusted", False),
            ("logrank_adjusted_stratified", True),
        ):
            o = plain.derived_outcomes(time, event, treated, 0 * time, z if stratified else None)
            found[test] = (
                np.where(treated, o, -o) - plain.adjustment(o, treated, w, z, stratified)[0]
            )
        return {test: np.pad(values, (0, 200 - len(time))) for test, values in found.items()}

    tests = ["score_robust", "score_calibrated", "logrank_calibrated"]
    tests += ["logrank_adjusted", "logrank_adjusted_stratified"]
    comparisons, results = looks_at(design, 1, tests)
    by_look = [by_patient(each) for each in comparisons]
    for test in tests:
        x = np.array([look[test] for look in by_look])
        expected = [plain.correlation(x @ x.T)[pair] for pair in PAIRS]
        assert correlations(results, test)[0] == pytest.approx(expected, abs=1e-7), test


@pytest.mark.parametrize("margin", [None, 1.3])
def test_an_adjusted_tests_looks_against_numpy(margin):
    def parts(comparison, theta):
        trials, rows = comparison.trials, comparison.trials.included[0]
        time, event, treated = entered(comparison)
        x = np.column_stack([plain.indicators(trials.strata.codes[0]), trials.covariates[0].T])
        o = plain.derived_outcomes(time, event, treated, theta * treated)
        score = plain.score_at(time, event, treated, theta)
        return plain.ancova(*score, np.where(treated, o, -o), treated, x[rows])[2]

    test = f"logrank(adjusted=true{f',margin={margin}' if margin else ''})"
    comparisons, results = looks_at("minimization", 1, [test])
    phi = np.zeros((3, 200))
    for k, comparison in enumerate(comparisons):
        phi[k, comparison.trials.included[0]] = parts(comparison, np.log(margin or 1))
        [estimate] = results[k][test].sequential["log_hazard_ratio"]
        assert parts(comparison, estimate).sum() == pytest.approx(0, abs=1e-6)
    expected = [plain.correlation(phi @ phi.T)[pair] for pair in PAIRS]
    assert correlations(results, test)[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "design", ["minimization", {"method": "permuted_block", "block_size": [2, 6]}]
)
def test_a_look_gives_what_it_would_alone(design):
    tests = ["logrank_design", "score_design", "logrank_adjusted"]
    for comparison, results in zip(*looks_at(design, 5, tests), strict=True):
        [alone] = run_tests([(comparison, {test: TESTS[test] for test in tests})])
        for test in tests:
            assert results[test].statistic.tolist() == alone[test].statistic.tolist()


@pytest.mark.parametrize(
    ("design", "tests"),
    [
        ("simple", [name for name, test in TESTS.items() if not why_not_at_looks(test)]),
        ("minimization", ["logrank_design", *(call.format(",variance=design") for call in CALLS)]),
        ("permuted_block", ["logrank_calibrated", "score_calibrated", "logrank_adjusted"]),
    ],
)
def test_the_correlation_is_that_of_the_statistics_over_trials(design, tests):
    _, results = looks_at(design, 2500, tests)
    for test, (pair, (k, j)) in product(tests, enumerate(PAIRS)):
        seen = np.corrcoef(results[k][test].statistic, results[j][test].statistic)[0, 1]
        assert correlations(results, test)[:, pair].mean() == pytest.approx(
            seen, abs=4 * (1 - seen**2) / 50
        ), test


def course(z, futility=None, side="less", shares=(1 / 3, 2 / 3, 1)):
    """The log hazard ratio is z / 10, and a z of NaN is a failure."""
    results = []
    for k, value in enumerate(z):
        result = Result(np.array([value], float), np.array([6 * np.isnan(value)], np.int8))
        result.sequential = {f"correlation_{j + 1}": np.sqrt([(j + 1) / (k + 1)]) for j in range(k)}
        result.sequential["log_hazard_ratio"] = result.statistic / 10
        results.append(result)
    rule = Rule(futility=futility and Futility.model_validate(futility))
    family = monitored_family(rule, [results], [np.array([shares])])
    return family.decide((side, 0.05 if side == "two-sided" else 0.025))[0]


@pytest.mark.parametrize(
    ("z", "futility", "side", "outcome"),
    [
        ([-3.72, 0, 0], None, "less", "rejected at 1"),
        ([-3.70, -2.52, 0], None, "less", "rejected at 2"),
        ([-3.70, -2.50, -2.0], None, "less", "rejected at 3"),
        ([5, 5, -1.99], None, "less", "ended at 3"),
        ([0, 2.52, 0], None, "greater", "rejected at 2"),
        ([0.1, -3, -3], {"z": [0, -0.5]}, "less", "futile at 1"),
        ([-0.1, -0.4, -3], {"z": [0, -0.5]}, "less", "futile at 2"),
        ([2, 2, 2], {"z": ["none", 3]}, "less", "ended at 3"),
        ([-1, -1, 2], {"z": 0}, "less", "ended at 3"),
        ([0.9, 1, -3], {"hazard_ratio": 1.1}, "less", "futile at 2"),
        ([0.1, -0.1, 3], {"z": 0}, "greater", "futile at 2"),
        ([3.72, 0, 0], {"z": 0}, "two-sided", "rejected at 1"),
        ([np.nan, -2.51, 0], {"z": 0}, "less", "rejected at 2"),
    ],
)
def test_where_a_trial_stops(z, futility, side, outcome):
    found = course(z, futility, side)
    word = {Outcome.CROSSED: "rejected", Outcome.FUTILE: "futile"}.get(found.ending[0], "ended")
    assert f"{word} at {found.last[0] + 1}" == outcome


def test_futility_does_not_bind_and_alpha_is_neither_lost_nor_overspent():
    assert course([0, 0, 0], {"z": -1}).bounds.tolist() == course([0, 0, 0]).bounds.tolist()
    whole = pytest.approx(stats.norm.isf(0.025))
    assert course([np.nan, np.nan, 0]).bounds[0].tolist() == [np.inf, np.inf, whole]
    early = course([-1, -9, -9], {"z": -5}, shares=(1.1, 1.3, 1))
    assert early.bounds[0].tolist() == [whole, np.inf, np.inf]
    assert (early.last[0], early.ending[0]) == (0, Outcome.NOT_CROSSED)
