"""The setting `flexible`, against a mixed model that is written out in full."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from support import DATA, one_trial, patients_of, results_of, small_study, words

from carsurv import InputError, PermutedBlock, Simple, run_study
from carsurv.inference import flexible_columns
from carsurv.inference.result import Failure
from carsurv.inference.testing.registry import from_text, make_test, text_of
from carsurv.inference.testing.running import run_looks
from carsurv.inference.trials import Comparison, Term
from carsurv.simulation.engine import simulate
from carsurv.simulation.study.grid import cells
from carsurv.simulation.study.loading import load_study_file

FLEXIBLE = "logrank(flexible=true)"
SEEDS = st.integers(0, 10**6)
Z = stats.norm.ppf(0.975)
WEIGHTS = {
    "logrank(": plain.fleming_harrington(0, 0),
    "modest(s_star=0.5,": lambda curve, t: 1 / max(curve(t), 0.5),
}


class Trial:
    """Its hazard has a curve, an interaction and a drift."""

    def __init__(self, seed, n=90, levels=(2, 3), terms=2, pi=0.5, tied=False, has_order=True):
        rng = np.random.default_rng(seed)
        self.factors = [rng.permutation(np.arange(n) % count) for count in levels]
        self.terms = list(rng.normal(size=(terms, n)).round(1))
        self.order = np.arange(n) // 3 * 1.0 if has_order else None
        risk = sum(x**2 for x in self.terms[:1]) + (self.factors[0] == self.factors[-1])
        time = rng.exponential(np.exp(np.arange(n) / n - risk) * 6)
        self.time, self.event = np.ceil(time * 2) if tied else time, rng.random(n) < 0.8
        self.treated, self.pi = rng.permutation(np.arange(n) < pi * n), pi

    @property
    def outcomes(self):
        return self.time, self.event, self.treated

    def batch(self, resamples=0):
        terms = np.reshape(self.terms, (-1, len(self.time))).T
        trials = one_trial(self.time, self.event, terms, self.factors, resamples)
        return replace(trials, arrival=self.order)

    def result(self, text=FLEXIBLE, batch=None):
        design = Simple(allocation=self.pi)
        return results_of(batch or self.batch(), design, self.treated, [text])[text]

    def maker(self, score, phi, flags=()):
        columns = plain.flexible_columns(self.factors, self.terms, self.order, flags)
        return plain.mixed_model(plain.pseudo_outcomes(score, phi, self.treated), *columns)

    def by_hand(self, weight=WEIGHTS["logrank("], strata=0, flags=()):
        [u], [[v]], [phi], _ = plain.weighted(*self.outcomes, strata + 0 * self.time, [weight])
        return plain.flexible_z(u, v, phi, self.treated, self.maker(u, phi, flags), self.pi)


@pytest.mark.parametrize("row", [*pd.read_csv(DATA / "flexible.csv").itertuples()])
def test_the_reference_values(row):
    data = pd.read_csv(DATA / row.file)
    trials = one_trial(data.time, data.event, data[["age", "marker"]], [data.stage, data.sex])
    trials.arrival = data["patient"].to_numpy(float) if row.order_known else None
    comparison = Comparison(trials, Simple(), np.array([data.arm], bool))
    statistic = from_text(row.test).changed(adjusted=True, flexible=True).computed
    [u], [v], _ = statistic.score(comparison)
    assert (u / v**0.5, *statistic.columns(comparison)) == pytest.approx(
        (row.z, row.trace), abs=1e-6
    )


@settings(max_examples=25)
@given(
    SEEDS,
    st.sampled_from([(2,), (2, 3), (2, 3, 2), (11,), (2, 10, 12), (12, 11)]),
    st.sampled_from([0, 1, 3, 14]),  # With 14 there are more columns than patients.
    st.sampled_from([0.5, 2 / 3, 0.25]),
    st.booleans(),
    st.booleans(),
    st.sampled_from(list(WEIGHTS)),
)
def test_rank_tests_against_numpy(seed, levels, terms, pi, tied, has_order, call):
    trial = Trial(seed, 90, levels, terms, pi, tied, has_order)
    found = trial.result(f"{call}flexible=true)")
    assert found.statistic[0] == pytest.approx(trial.by_hand(WEIGHTS[call])[0], abs=1e-6)


def test_stratified_risk_sets_against_numpy():
    trial = Trial(1)
    expected, _ = trial.by_hand(strata=3 * trial.factors[0] + trial.factors[1])
    assert trial.result("logrank(stratified=true,flexible=true)").statistic == pytest.approx(
        expected
    )


@settings(max_examples=6)
@given(SEEDS, st.sampled_from([None, 1.4]), st.sampled_from([0.5, 2 / 3]))
def test_the_estimate_and_its_interval_keep_the_shrinkage_of_the_tested_value(seed, margin, pi):
    trial, tested = Trial(seed, pi=pi), np.log(margin or 1)
    score_at = partial(plain.tied_score, *trial.outcomes, strata=0 * trial.time)
    maker = trial.maker(*score_at(tested)[::2])

    def z_at(theta):
        return plain.flexible_z(*score_at(theta), trial.treated, maker, pi)[0]

    found = trial.result(f"logrank(flexible=true{f',margin={margin}' if margin else ''})")
    expected = [optimize.brentq(lambda x, z=z: z_at(x) - z, -2, 2) for z in (0, Z, -Z)]
    assert found.statistic[0] == pytest.approx(z_at(tested), abs=1e-6)
    numbers = [found.estimates[key][0] for key in ("estimate", "lower", "upper")]
    assert numbers == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("margin", ["", ",margin=1.4"])
def test_each_look_is_the_test_of_those_who_have_entered(margin):
    whole, first, text = Trial(2, pi=2 / 3), Trial(2, pi=2 / 3), f"logrank(flexible=true{margin})"
    first.time, first.event, first.treated = (each[:60] for each in whole.outcomes)
    first.factors, first.terms = ([x[:60] for x in each] for each in (whole.factors, whole.terms))
    first.order, has_entered = whole.order[:60], np.arange(90)[None] < 60
    design, tests = Simple(allocation=2 / 3), {"": from_text(text).with_estimates()}
    looks = [
        Comparison(whole.batch().restricted_to(has_entered), design, whole.treated & has_entered),
        Comparison(whole.batch(), design, whole.treated[None]),
    ]
    found = [results[0][""] for results in run_looks([[(look, tests)] for look in looks])]
    for result, trial in zip(found, (first, whole), strict=True):
        assert result.statistic == pytest.approx(trial.result(text).statistic)
        assert result.sequential["log_hazard_ratio"] == pytest.approx(
            result.estimates["estimate"], abs=1e-6
        )
    if not margin:
        early, late = first.by_hand()[1], whole.by_hand()[1]
        expected = early @ late[:60] / np.sqrt(early @ early * (late @ late))
        assert found[1].sequential["correlation_1"] == pytest.approx(expected)


def test_maxcombo_is_the_most_extreme_of_its_flexible_parts():
    trial = Trial(3)
    pairs = (0, 0), (0, 1)
    z, parts = zip(*(trial.by_hand(plain.fleming_harrington(*pair)) for pair in pairs), strict=True)
    found, top = trial.result("maxcombo(weights=[[0,0],[0,1]],flexible=true)"), np.abs(z).max()
    normal = stats.multivariate_normal(cov=plain.correlation(np.inner(parts, parts)))
    inside = normal.cdf([top, top], lower_limit=[-top, -top])
    assert (abs(found.statistic[0]), found.pvalue("two-sided")[0]) == pytest.approx(
        (top, 1 - inside), abs=1e-4
    )


def test_rerandomization_shrinks_each_rerun_afresh():
    trial, design = Trial(4, n=40), PermutedBlock()
    batch, text = trial.batch(resamples=19), "logrank(flexible=true,variance=rerandomization)"
    found, observed = results_of(batch, design, trial.treated, [text])[text], trial.by_hand()[0]
    reruns = []
    for trial.treated in design.assign(
        batch.strata.codes[0], batch.strata.levels, words(batch, "reruns")
    ).T:
        reruns.append(trial.by_hand()[0])
    assert found.pvalue("less") == (1 + np.sum(np.array(reruns) <= observed)) / 20
    assert found.statistic == pytest.approx(observed / np.sqrt(np.mean(np.square(reruns))))


@settings(max_examples=10)
@given(SEEDS)
def test_a_missing_number_is_the_mean_with_a_flag_and_a_missing_category_a_level(seed):
    trial = Trial(seed, terms=1)
    [x], grade = trial.terms, np.random.default_rng(seed).integers(3, size=90)
    terms = [Term("", np.where(x > 1, np.nan, x)[None], False)]
    terms.append(Term("", np.where(grade == 1, np.nan, grade)[None], True))
    batch = replace(trial.batch(), working_model=terms)
    trial.terms, trial.factors = [np.where(x > 1, x[x <= 1].mean(), x)], [*trial.factors, grade]
    assert trial.result(batch=batch).statistic == pytest.approx(trial.by_hand(flags=[x > 1])[0])


@settings(max_examples=10)
@given(SEEDS)
def test_units_constants_and_repeats_of_a_factor_change_nothing(seed):
    trial = Trial(seed)
    expected = trial.result().statistic
    trial.terms = [1e7 - 1e3 * trial.terms[1], 1e-9 * trial.terms[0], 0 * trial.time + 0.1]
    trial.terms.append(trial.factors[1] ** 2)
    trial.factors = [trial.factors[1] > 0, 5 - trial.factors[1], trial.factors[0], 0 * trial.time]
    assert trial.result().statistic == pytest.approx(expected, abs=1e-6)


def test_with_nothing_to_adjust_for_it_is_nearly_the_usual_test():
    trial = Trial(5, levels=(1,), terms=0, has_order=False)
    usual = trial.result("logrank").statistic
    assert trial.result().statistic == pytest.approx(usual * (89 / 90) ** 0.5, rel=0.01)


@pytest.mark.parametrize(
    ("change", "failure"),
    [
        (lambda trial: trial.event.fill(False), Failure.NO_EVENTS),
        (lambda trial: trial.treated.fill(True), Failure.ONE_ARM),
        (lambda trial: trial.terms.append(trial.treated * 1.0), Failure.NO_VARIANCE),
        (lambda trial: trial.terms.extend(np.eye(20)), Failure.NO_VARIANCE),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_trial_that_it_cannot_test_fails(change, failure):
    change(trial := Trial(6, n=20, pi=2 / 3))
    assert trial.result().failure == failure


@pytest.mark.parametrize(
    ("limit", "value"), [("MOST_COLUMNS", 34), ("MOST_VALUES", 35 * 90 - 1)], ids=str
)
def test_the_limits_count_its_columns(monkeypatch, limit, value):
    """12 curves, 6 of drift, and 6 + 10 + 1 products."""
    monkeypatch.setattr(flexible_columns, limit, value + 1)
    assert not Trial(7).result().failure
    monkeypatch.setattr(flexible_columns, limit, value)
    with pytest.raises(InputError, match="35 columns for 90 patients"):
        Trial(7).result()


def test_a_study_past_the_limit_is_refused_as_it_is_read():
    study = small_study(tests=FLEXIBLE, n=[100, 20_000])
    study["cases"]["one"]["covariates"]["site"] = "floor(uniform(0, 4000))"
    study["cases"]["one"]["strata"] = "site"
    with pytest.raises(InputError, match=r"tests: in case 'one'.* for 20,000 patients"):
        load_study_file(study)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("cox(flexible=true)", r"flexible: cox cannot be adjusted: logrank\(flexible=true\)"),
        ("logrank(flexible=true,variance=design)", "`flexible` allows for the design already"),
        ("logrank(flexible=true,adjusted=false)", "adjusted: `flexible` implies it"),
    ],
)
def test_what_cannot_work_is_refused_by_name(text, cause):
    with pytest.raises(ValueError, match=cause):
        from_text(text)


def test_it_implies_adjusted_and_survives_being_stored():
    assert from_text("logrank(adjusted=true,flexible=true)") == from_text(FLEXIBLE)
    for text in (FLEXIBLE, "rmst(tau=2,adjusted=[age],flexible=true,margin=-1)"):
        assert make_test((test := from_text(text)).settings()) == test and text_of(test) == text


def test_it_keeps_the_level_that_linear_terms_lose_and_gains_their_power():
    study = small_study(tests=["logrank(adjusted=true)", FLEXIBLE], designs="blocks", n=120)
    study["studies"]["main"] |= {"replicates": 1500}
    study["cases"]["one"] = {
        "covariates": {"a": "bernoulli(0.5)", "b": "bernoulli(0.5)"},
        "event_time": "exponential(rate=exp(theta*treated + 2.5*(a == b)))",
        "strata": ["a", "b"],
    }
    (linear, level), (linear_power, power) = run_study(study)["rate"].to_numpy().reshape(2, 2)
    assert linear < 0.02 and level == pytest.approx(0.05, abs=0.017) and power > linear_power + 0.15


@pytest.mark.parametrize("kind", ["", ",flexible=true"])
def test_a_term_that_is_undefined_fails_its_test_and_is_not_filled(kind):
    batch = (trial := Trial(8)).batch()
    batch.terms = {"x": patients_of(90, covariates={"x": "normal(0, 1)"}).term("log(x)")}
    assert trial.result(f"logrank(adjusted=[x]{kind})", batch).failure == Failure.INVALID_DATA


@pytest.mark.filterwarnings("error")
def test_a_term_that_nobody_has_changes_nothing():
    batch = (trial := Trial(8)).batch()
    batch.working_model = [*batch.working_model, Term("", np.full((1, 90), np.nan), False)]
    assert trial.result(batch=batch).statistic == trial.result().statistic


def test_a_trial_longer_than_the_cache_takes_at_once():
    trial = Trial(3, n=1100)
    assert trial.result().statistic[0] == pytest.approx(trial.by_hand()[0], abs=1e-6)


@pytest.mark.parametrize("text", [FLEXIBLE, "logrank(adjusted=true)"])
def test_trials_with_unlike_columns_do_not_affect_each_other(text):
    """Rare levels come and go, so a factor is large in some trials and small in others."""
    study = small_study(tests=text, n=40)
    rare = {"site": "floor(uniform(0, 11))", "a": "bernoulli(0.04)", "b": "bernoulli(0.5)"}
    study["cases"]["one"]["covariates"] |= rare | {"count": "poisson(0.1)"}
    study["cases"]["one"] |= {"strata": [*rare], "working_model": ["count"]}
    cell = cells(load_study_file(study), next(iter(study["studies"])))[0]

    def z(start, stop):
        return [*next(simulate([cell], 1, 0, start, stop)).results[text].statistic]

    assert z(0, 24) == [value for r in range(24) for value in z(r, r + 1)]
