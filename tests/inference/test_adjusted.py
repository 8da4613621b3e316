"""The setting `adjusted`, on any statistic."""

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from support import one_trial, results_of, words

from carsurv import InputError, Minimization, PermutedBlock, Simple
from carsurv.inference.result import Failure
from carsurv.inference.testing.registry import from_text, make_test, text_of

Z = stats.norm.ppf(0.975)
SEEDS = st.integers(0, 10**6)
WEIGHTS = {
    "logrank(": plain.fleming_harrington(0, 0),
    "fleming_harrington(rho=0,gamma=1,": plain.fleming_harrington(0, 1),
    "modest(s_star=0.5,": lambda curve, t: 1 / max(curve(t), 0.5),
}
WITH_INTERVALS = [
    *("logrank(adjusted=true)", "logrank_adjusted", "logrank_adjusted_stratified"),
    *("logrank(margin=1.5)", "logrank(margin=1.5,adjusted=true)", "cox(margin=2)"),
    *("rmst(tau=2,adjusted=true)", "rmst(tau=2,margin=-0.3,adjusted=true)"),
    *("logrank(margin=0.6,variance=design)", "milestone(time=2,margin=-0.2,variance=design)"),
]


class Trial:
    """At 2:1, with two factors and two covariates."""

    def __init__(self, seed, tied=False, n=90):
        time, self.event, _, self.w, z = plain.random_trial(seed, n=n, tied=tied, strata=6)
        self.time = time if tied else 6 * time  # The tied times are in sixths.
        self.treated, self.z = np.random.default_rng(seed + 1).random(n) < 2 / 3, z
        self.factors = [z % 2, z // 2]

    @property
    def outcomes(self):
        return self.time, self.event, self.treated

    def adjust(self, score, variance, phi):
        x = np.column_stack([plain.indicators(*self.factors), self.w])
        return plain.ancova(score, variance, phi, self.treated, x)

    def batch(self, resamples=0):
        return one_trial(self.time, self.event, self.w, self.factors, resamples)

    def result(self, text, design=None):
        return results_of(self.batch(), design or Simple(), self.treated, [text])[text]


@settings(max_examples=20)
@given(SEEDS, st.booleans(), st.sampled_from(list(WEIGHTS)), st.booleans())
def test_rank_tests_against_numpy(seed, tied, call, stratified):
    trial = Trial(seed, tied)
    [u], [[v]], [phi], _ = plain.weighted(*trial.outcomes, trial.z * stratified, [WEIGHTS[call]])
    u, v, _ = trial.adjust(u, v, phi)
    found = trial.result(f"{call}stratified={stratified},adjusted=true)")
    assert found.statistic[0] == pytest.approx(u / v**0.5, abs=1e-9)


@settings(max_examples=12)
@given(SEEDS, st.booleans(), st.booleans())
def test_differences_and_their_intervals_against_numpy(seed, tied, is_area):
    trial = Trial(seed, tied)
    difference, variance, phi = plain.survival_difference(*trial.outcomes, 3, is_area)

    def z_at(effect):
        u, v, _ = trial.adjust(difference - effect, variance, phi)
        return -u / v**0.5

    found = trial.result(
        "rmst(tau=3,adjusted=true)" if is_area else "milestone(time=3,adjusted=true)"
    )
    ends = [found.estimates[key][0] for key in ("lower", "estimate", "upper")]
    assert found.statistic[0] == pytest.approx(z_at(0), abs=1e-9)
    assert list(map(z_at, ends)) == pytest.approx([-Z, 0, Z], abs=1e-6)


@settings(max_examples=12)
@given(SEEDS, st.booleans(), st.booleans())
def test_the_hazard_ratio_its_interval_and_a_margin_against_numpy(seed, tied, stratified):
    trial = Trial(seed, tied)
    outcomes, strata = trial.outcomes, trial.z * stratified

    def z_at(theta):
        u, v, _ = trial.adjust(*plain.tied_score(*outcomes, theta, strata))
        return u / v**0.5

    found = trial.result(f"logrank(adjusted=true,stratified={stratified},margin=1.3)")
    assert found.statistic[0] == pytest.approx(z_at(np.log(1.3)), abs=1e-9)
    expected = [optimize.brentq(lambda t, z=z: z_at(t) - z, -2.5, 2.5) for z in (Z, 0, -Z)]
    ends = [found.estimates[key][0] for key in ("lower", "estimate", "upper")]
    assert ends == pytest.approx(expected, abs=1e-6)


def test_maxcombo_takes_its_correlations_from_the_adjusted_contributions():
    trial = Trial(5, n=150)
    weights = [plain.fleming_harrington(*each) for each in ((0, 0), (0, 1), (1, 0), (1, 1))]
    score, covariance, phi, _ = plain.weighted(*trial.outcomes, 0 * trial.z, weights)
    u, v, parts = map(
        np.array, zip(*map(trial.adjust, score, covariance.diagonal(), phi), strict=True)
    )
    least = (u / v**0.5).min()
    normal = stats.multivariate_normal(
        cov=plain.correlation(parts @ parts.T), allow_singular=True, seed=1
    )
    found = trial.result("maxcombo(adjusted=true)").pvalue("less")[0]
    assert found == pytest.approx(1 - normal.cdf(np.full(4, -least)), abs=2e-4)


@settings(max_examples=60)
@given(SEEDS, st.sampled_from([25, 90]), st.sampled_from(WITH_INTERVALS))
def test_an_interval_leaves_out_the_tested_value_just_when_the_test_rejects(seed, n, text):
    trial, null = Trial(seed, n=n), from_text(text).null
    trial.time = trial.time * np.where(trial.treated, 1 + seed % 3 / 2, 1)
    found = results_of(trial.batch(99), PermutedBlock(allocation="2/3"), trial.treated, [text])[
        text
    ]
    is_outside = (found.estimates["lower"] > null) | (found.estimates["upper"] < null)
    assert is_outside == (found.pvalue("two-sided") <= 0.05)


@settings(max_examples=15)
@given(SEEDS)
def test_units_repeats_and_the_order_of_patients_change_nothing(seed):
    trial, text = Trial(seed), "logrank(adjusted=true)"
    expected, order = trial.result(text), np.random.default_rng(seed).permutation(90)
    w = np.column_stack([1e6 + 1e3 * trial.w, trial.w.sum(axis=1), trial.factors[0], np.ones(90)])
    factors = [each[order] for each in reversed(trial.factors)]
    other = one_trial(trial.time[order], trial.event[order], w[order], factors)
    found = results_of(other, Minimization(), trial.treated[order], [text])[text]
    assert found.statistic == pytest.approx(expected.statistic, abs=1e-8)
    swapped = results_of(trial.batch(), Simple(), ~trial.treated, [text])[text]
    assert swapped.estimates["upper"] == pytest.approx(-expected.estimates["lower"], abs=1e-6)


def test_rerandomization_adjusts_each_rerun_afresh():
    trial, text = Trial(2), "logrank(adjusted=true,variance=rerandomization)"
    batch, design = trial.batch(39), Simple(allocation="2/3")
    found = results_of(batch, design, trial.treated, [text])[text]
    reruns = design.assign(batch.strata.codes[0], batch.strata.levels, words(batch, "reruns"))
    usual = "logrank(adjusted=true)"
    every = trial.treated, *reruns.T
    zs = [results_of(batch, design, arms, [usual])[usual].statistic[0] for arms in every]
    assert found.pvalue("less")[0] == np.mean(np.array(zs) <= zs[0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["logrank(adjusted=true)", "maxcombo(adjusted=true)"])
def test_baseline_data_that_give_the_arm_away_fail_the_trial(text):
    trial = Trial(1)
    for w in (trial.treated[:, None], np.random.default_rng(1).normal(size=(90, 90))):
        trial.w = w
        assert trial.result(text).failure[0] == Failure.NO_VARIANCE


def test_too_many_levels_beside_the_largest_factor_are_refused():
    trial = Trial(1, n=500)
    trial.factors = [np.arange(500) % 210]
    assert np.isfinite(trial.result("logrank(adjusted=true)").statistic[0])
    trial.factors.append(np.arange(500) % 201)
    with pytest.raises(InputError, match="limit of 200 levels"):
        trial.result("logrank(adjusted=true)")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("logrank(adjusted=true,variance=design)", "`adjusted` allows for the design already"),
        ("cox(adjusted=true)", r"logrank\(adjusted=true\) .* cox\(covariates=true\)"),
        ("logrank(adjusted=[age,age])", "age is listed twice"),
        ("maxcombo(margin=1.3)", "maxcombo can test only for no effect"),
        ("modest(t_star=3,margin=1.3)", "modest can test only for no effect"),
        ("logrank(margin=1.3,variance=rerandomization)", "rerandomization` can test only for no"),
        ("logrank(margin=1)", "1 is no effect"),
        ("rmst(tau=3,margin=0)", "0 is no effect"),
        ("cox(margin=-0.2)", "hazard ratio between 0.01 and 100"),
        ("rmst(tau=3,margin=-3)", "between -3 and 3"),
        ("milestone(time=30,margin=-10)", "between -1 and 1"),
    ],
)
def test_what_cannot_work_is_refused_by_name(text, cause):
    with pytest.raises(ValueError, match=cause):
        from_text(text)


@pytest.mark.parametrize(
    "text", ["logrank(adjusted=true)", "rmst(tau=3,adjusted=[age,factor(site)],margin=-0.5)"]
)
def test_a_test_survives_being_stored_and_written(text):
    test = from_text(text)
    for again in (make_test(test.settings()), from_text(text_of(test))):
        assert (again.computed, again.margin) == (test.computed, test.margin)
