"""Weighted tests, MaxCombo, RMST, milestones and Cox's test, with each variance."""

import numpy as np
import pandas as pd
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from lifelines.statistics import logrank_test
from lifelines.utils import restricted_mean_survival_time
from support import DATA, one_trial, results_of, words

from carsurv import Minimization, PermutedBlock, Simple
from carsurv.inference.result import Failure
from carsurv.inference.testing.registry import from_text
from carsurv.inference.testing.running import run_tests
from carsurv.inference.trials import Comparison
from carsurv.inference.variances.design import t_as_normal
from carsurv.numerics.normal_maximum import maximum_exceeds

REFERENCE = pd.read_csv(DATA / "beyond_logrank.csv").query("~quantity.str.startswith('median')")
DESIGNS = [PermutedBlock(), Minimization(), PermutedBlock(allocation="3/4")]
NONE = np.zeros((6, 0))
trials = st.builds(plain.random_trial, st.integers(0, 10**6), tied=st.booleans())
designs = st.sampled_from(DESIGNS)


def result_of(batch, design, treated, text):
    return results_of(batch, design, treated, [text])[text]


def batch_and_reruns(trial, design, resamples=39):
    time, event, _, w, z = trial
    batch = one_trial(time, event, w, [z], resamples, half=w[:, 0] > 0)
    return batch, design.assign(batch.strata.codes[0], batch.strata.levels, words(batch, "reruns"))


def counted(observed, others):
    others = np.asarray(others)[~np.isnan(others)]
    return (1 + (others >= observed - 1e-9).sum()) / (1 + len(others))


@pytest.mark.parametrize("file", REFERENCE["file"].unique())
def test_against_r(file):
    data = pd.read_csv(DATA / file)
    factors = [pd.factorize(data[name])[0] for name in ("stage", "region")]
    batch, treated = one_trial(data.months, data.died, data[["age"]], factors), data.arm == "drug"
    for _, _, quantity, text, value, _ in REFERENCE[REFERENCE["file"] == file].itertuples():
        method, _, wanted = quantity.replace("fh", "flemingharrington").partition("_")
        inside = [each for each in text.split(";") if not each.startswith(("sides", "unstrat"))]
        call = f"{method}({','.join(inside)})".replace("stratified", "stratified=true")
        call = call.replace("flemingharrington", "fleming_harrington")
        result = result_of(batch, Simple(), treated, call)
        found = {"z": result.statistic, "p": result.pvalue("less" if "=1" in text else "two-sided")}
        if result.estimates:
            statistic = from_text(call).statistic
            curves = statistic.curves(Comparison(batch, Simple(), np.array([treated])))
            unit = statistic.horizon if statistic.is_area else 1
            found |= {"difference": result.estimates["estimate"], "se": result.estimates["se"]}
            for k, arm in enumerate(("control", "treated")):
                found[arm] = unit * curves.value[:, k]
                found[f"{arm}_se"] = unit * np.sqrt(curves.variance[:, k])
        assert found[wanted][0] == pytest.approx(value, abs=1e-4 if wanted == "p" else 1e-6), call


@settings(max_examples=8)
@given(trials)
def test_against_lifelines(trial):
    time, event, treated, w, _ = trial
    tau = min(time[treated].max(), time[~treated].max())
    calls = ["fleming_harrington(rho=1,gamma=0.5)", f"rmst(tau={tau})", f"milestone(time={tau})"]
    fh, rmst, milestone = results_of(one_trial(time, event, w), Simple(), treated, calls).values()
    arms = time[treated], time[~treated], event[treated], event[~treated]
    theirs = logrank_test(*arms, weightings="fleming-harrington", p=1, q=0.5)
    assert fh.statistic[0] ** 2 == pytest.approx(theirs.test_statistic)
    one, zero = (KaplanMeierFitter().fit(time[arm], event[arm]) for arm in (treated, ~treated))
    means = [restricted_mean_survival_time(curve, tau) for curve in (one, zero)]
    assert rmst.estimates["estimate"][0] == pytest.approx(means[0] - means[1], abs=1e-3)
    assert milestone.estimates["estimate"][0] == pytest.approx(one.predict(tau) - zero.predict(tau))


WEIGHTS = {
    "logrank(": lambda curve, t: 1,
    "fleming_harrington(rho=0.5,gamma=2,": plain.fleming_harrington(0.5, 2),
    "modest(s_star=0.6,": lambda curve, t: 1 / max(curve(t), 0.6),
    "modest(t_star=2,": lambda curve, t: 1 / max(curve(t), curve(2)),
}


@settings(max_examples=40)
@given(trials, designs, st.sampled_from(list(WEIGHTS)), st.sampled_from(["no", "true", "[half]"]))
def test_weighted_tests_against_the_plain_formulas(trial, design, call, stratified):
    (time, event, treated, w, z), (batch, reruns) = trial, batch_and_reruns(trial, design)
    strata = {"no": 0 * z, "true": z, "[half]": w[:, 0] > 0}[stratified]
    [u], [[v]], [phi], [scores] = plain.weighted(time, event, treated, strata, [WEIGHTS[call]])
    usual, by_design, exact = (
        result_of(batch, design, treated, f"{call}stratified={stratified},variance={variance})")
        for variance in ("usual", "design", "rerandomization")
    )
    assert usual.statistic[0] == pytest.approx(u / np.sqrt(v))
    expected = plain.design_z(u, v, phi, treated, reruns, design.allocation)
    assert by_design.statistic[0] == pytest.approx(expected, nan_ok=True)
    assert exact.pvalue("less")[0] == counted(-u, -scores @ reruns)


@settings(max_examples=10)
@given(trials, designs)
def test_maxcombo_against_the_plain_formulas(trial, design):
    (time, event, treated, _, z), (batch, reruns) = trial, batch_and_reruns(trial, design)
    weights = [plain.fleming_harrington(*pair) for pair in ((0, 0), (0, 1), (1, 0), (1, 1))]
    u, usual, phi, scores = plain.weighted(time, event, treated, 0 * z, weights)
    rerun = treated, reruns, design.allocation
    by_design = [
        plain.design_z(*each, *rerun) for each in zip(u, usual.diagonal(), phi, strict=True)
    ]
    for variance, zs, covariance in (
        ("usual", u / np.sqrt(usual.diagonal()), usual),
        ("design", np.array(by_design), plain.design_covariance(phi, *rerun)),
    ):
        found = result_of(batch, design, treated, f"maxcombo(variance={variance})")
        spread = np.sqrt(covariance.diagonal())
        correlation = (covariance / np.outer(spread, spread))[None]
        assert found.statistic[0] == pytest.approx(zs[abs(zs).argmax()])
        for side, bound in {"two-sided": abs(zs).max(), "less": -zs.min()}.items():
            expected = maximum_exceeds(correlation, np.array([bound]), side == "two-sided")
            assert found.pvalue(side) == pytest.approx(expected, abs=1e-4)
    every = np.column_stack([u, scores @ reruns])
    largest = (every / np.linalg.norm(every, axis=1, keepdims=True)).max(axis=0)
    exact = result_of(batch, design, treated, "maxcombo(variance=rerandomization)")
    assert exact.pvalue("greater")[0] == counted(largest[0], largest[1:])


@settings(max_examples=30)
@given(trials, designs, st.sampled_from(["rmst(tau=", "milestone(time="]))
def test_differences_against_the_plain_formulas(trial, design, call):
    (time, event, treated, *_), (batch, reruns) = trial, batch_and_reruns(trial, design)
    horizon = np.sort(time)[50]

    def difference(arms):
        return plain.survival_difference(time, event, arms, horizon, call.startswith("rmst"))

    def z_of(arms):
        ends = [(time[a].max(), event[a][time[a] == time[a].max()].all()) for a in (arms, ~arms)]
        is_defined = all(last >= horizon or ends_at_zero for last, ends_at_zero in ends)
        return -difference(arms)[0] / np.sqrt(difference(arms)[1]) if is_defined else np.nan

    estimate, variance, phi = difference(treated)
    usual, by_design, exact = (
        result_of(batch, design, treated, f"{call}{horizon},variance={variance})")
        for variance in ("usual", "design", "rerandomization")
    )
    limits = estimate + 1.959964 * np.sqrt(variance) * np.array([-1, 1])
    found = [values[0] for values in usual.estimates.values()]
    assert found == pytest.approx([estimate, np.sqrt(variance), *limits], abs=1e-6)
    expected = plain.design_z(-estimate, variance, phi, treated, reruns, design.allocation)
    assert by_design.statistic[0] == pytest.approx(expected, nan_ok=True)
    assert exact.pvalue("greater")[0] == counted(z_of(treated), [*map(z_of, reruns.T)])


@settings(max_examples=20)
@given(trials, designs, st.booleans(), st.booleans())
def test_cox_against_the_plain_formulas(trial, design, covariates, stratified):
    (time, event, treated, w, z), (batch, reruns) = trial, batch_and_reruns(trial, design, 19)
    model = w if covariates else w[:, :0], z * stratified
    theta, variance, phi = plain.wald(time, event, treated, *model)
    usual, by_design, exact = (
        result_of(batch, design, treated, f"cox({covariates=},{stratified=},variance={variance})")
        for variance in ("usual", "design", "rerandomization")
    )
    found = usual.estimates["estimate"][0], usual.estimates["se"][0]
    assert found == pytest.approx((theta, np.sqrt(variance)), abs=1e-6)
    expected = plain.design_z(theta, variance, phi, treated, reruns, design.allocation)
    assert by_design.statistic[0] == pytest.approx(expected, abs=1e-5, nan_ok=True)
    others = [plain.wald(time, event, arms, *model) for arms in reruns.T]
    zs = [each[0] / np.sqrt(each[1]) for each in others]
    assert exact.pvalue("two-sided")[0] == counted(abs(theta) / np.sqrt(variance), np.abs(zs))


@pytest.mark.parametrize("variance", ["usual", "design", "rerandomization"])
def test_a_one_sided_maxcombo_shows_the_z_of_the_tail_that_it_tests(variance):
    """Early harm and late benefit put the weights' z's on both sides of 0."""
    rng, treated = np.random.default_rng(1), np.arange(300) % 2 == 1
    time = rng.weibull(np.where(treated, 0.5, 1.5))
    batch = one_trial(time, [1] * 300, np.zeros((300, 0)), [np.arange(300) % 3], 99)
    comparison = Comparison(batch, Minimization(), treated[None])

    def z(text, side):
        [found] = run_tests([(comparison, {"": from_text(text)})], [side])
        return found[""].statistic[0]

    parts = [
        z(f"fleming_harrington({rho=},{gamma=},variance={variance})", "less")
        for rho, gamma in ((0, 0), (0, 1), (1, 0), (1, 1))
    ]
    shown = [z(f"maxcombo(variance={variance})", side) for side in ("less", "greater", "two-sided")]
    assert shown == [min(parts), max(parts), max(parts, key=abs)] and min(parts) < 0 < max(parts)


def test_under_a_fair_coin_the_design_variance_is_the_usual_one():
    time, event, treated, w, z = plain.random_trial(4)
    batch, design = one_trial(time, event, w, [z], 19), Simple(allocation="2/3")
    for call in (*WEIGHTS, "maxcombo(", "rmst(tau=1,", "milestone(time=1,", "cox("):
        calls = [f"{call})", f"{call}variance=design)"]
        usual, by_design = results_of(batch, design, treated, calls).values()
        assert by_design.pvalue("less") == usual.pvalue("less") and by_design.design_effect == 1
        assert by_design.estimates == usual.estimates


def test_one_set_of_reruns_serves_every_test(monkeypatch):
    time, event, treated, w, z = plain.random_trial(5)
    calls, assign = [], PermutedBlock.assign
    monkeypatch.setattr(PermutedBlock, "assign", lambda *a: calls.append(1) or assign(*a))
    tests = ["logrank_design", "score_rerandomization", "maxcombo(variance=design)"]
    tests += ["rmst(tau=1,variance=rerandomization)", "cox(stratified=true,variance=design)"]
    together = results_of(one_trial(time, event, w, [z], 99), PermutedBlock(), treated, tests)
    assert len(calls) == 1
    for text in tests:
        alone = result_of(one_trial(time, event, w, [z], 99), PermutedBlock(), treated, text)
        assert alone.statistic == together[text].statistic


def test_a_hand_worked_rmst_and_the_end_of_follow_up():
    # Controls: events at 1 and 2, so the curve reaches 0. Treated: events at 2 and 4, censored at
    # 3 and 5, so the curve is 3/4 from 2 and 3/8 from 4.
    batch = one_trial([1, 2, 2, 3, 4, 5], [1, 1, 1, 0, 1, 0], NONE)
    calls = ["rmst(tau=5)", "milestone(time=4)", "rmst(tau=5.01)", "milestone(time=6)"]
    rmst, milestone, *late = results_of(batch, Simple(), [0, 0, 1, 1, 1, 1], calls).values()
    assert rmst.estimates["estimate"][0] == pytest.approx(2 + 2 * 3 / 4 + 3 / 8 - 1.5)
    variance = (15 / 8) ** 2 / 12 + (3 / 8) ** 2 / 2 + (1 / 2) ** 2 / 2
    assert rmst.estimates["se"][0] == pytest.approx(np.sqrt(variance))
    assert milestone.estimates["estimate"][0] == pytest.approx(3 / 8)
    assert [each.failure[0] for each in late] == [Failure.PAST_FOLLOW_UP] * 2
    assert np.isnan(late[0].estimates["estimate"])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_time_changes_no_statistic(unit):
    time, event, treated, w, _ = plain.random_trial(6, tied=True)
    for call in ("rmst(tau={})", "milestone(time={})", "modest(t_star={})"):
        scaled, expected = (
            result_of(one_trial(time * k, event, w), Simple(), treated, call.format(f"{3 * k:g}"))
            for k in (unit, 1)
        )
        assert scaled.statistic[0] == pytest.approx(expected.statistic[0])


def test_tiny_weights_still_give_a_statistic():
    time, event, treated, w, z = plain.random_trial(7, n=400)
    event &= time < np.quantile(time, 0.03)
    [u], [[v]], *_ = plain.weighted(time, event, treated, 0 * z, [plain.fleming_harrington(0, 5)])
    found = result_of(
        one_trial(time, event, w), Simple(), treated, "fleming_harrington(rho=0,gamma=5)"
    )
    assert v < 1e-12 and found.statistic[0] == pytest.approx(u / np.sqrt(v))


@pytest.mark.parametrize("degrees", [199, 10_000])
def test_a_t_too_far_out_for_its_tail_still_gets_a_z(degrees):
    t = np.geomspace(30, 1000, 2000)
    z = t_as_normal(-t, np.full(len(t), degrees))
    assert np.isfinite(z).all() and (np.diff(z) < 0).all() and z[-1] < -39
