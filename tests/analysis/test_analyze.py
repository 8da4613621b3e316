import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from support import COLUMNS, DATA, REPORTED, simple_analysis, warned_of

import carsurv
from carsurv import InputError, Minimization, PermutedBlock, analyze, randomize
from carsurv.randomization.registry import DESIGNS

pytestmark = pytest.mark.usefixtures("unmeasured")
TIED, UNTIED = pd.read_csv(DATA / "tied.csv"), pd.read_csv(DATA / "untied.csv")
PLAIN_COLUMNS = {"time": "time", "event": "event", "control": "C"}


def run(data=TIED, **changes):
    return analyze(data, **COLUMNS | {"design": "permuted_block", "resamples": 500} | changes)


def test_the_public_names():
    names = """
        Allocation Analysis Audit BiasedCoin BigStick EventForecast History HuHu InputError
        Minimization Patient PermutedBlock Score Simple Simulation Trial Urn allocate analyze audit
        design draw find_size forecast randomize read_replicates run_study schedule simulate
        simulate_trial statistic
    """
    assert carsurv.__all__ == names.split()
    assert all(getattr(carsurv, name).__doc__ for name in carsurv.__all__)


def test_adjusted_hazard_ratios_match_robincar2():
    found = run(UNTIED).hazard_ratios
    for name, expected in {
        "adjusted": (-0.383741, 0.113774),
        "adjusted_stratified": (-0.365122, 0.133339),
    }.items():
        assert (found[name].log_estimate, found[name].log_se) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("data", "ties"), [(TIED, "efron"), (UNTIED, "breslow")])
@pytest.mark.parametrize(
    ("name", "formula", "strata"),
    [
        ("cox", "drug", None),
        ("cox_stratified", "drug", ["stage", "region"]),
        ("cox_covariates", "drug + stage + age", None),
    ],
)
def test_cox_hazard_ratios_match_lifelines(data, ties, name, formula, strata):
    frame, exact = (
        data.assign(drug=1 * (data["arm"] == "drug")),
        {"precision": 1e-12, "r_precision": 1e-15},
    )
    theirs = CoxPHFitter().fit(
        frame, "months", "died", formula=formula, strata=strata, fit_options=exact
    )
    ours = run(data, ties=ties, tests="logrank").hazard_ratios[name]
    expected = theirs.summary.loc[
        "drug", ["exp(coef)", "exp(coef) lower 95%", "exp(coef) upper 95%"]
    ]
    assert (ours.estimate, ours.lower, ours.upper) == pytest.approx(tuple(expected), abs=1e-6)


def test_efron_with_a_diverging_coefficient():
    data = pd.read_csv(DATA / "no_events_in_stage.csv")
    with_events = data[data.groupby("stage")["died"].transform("max") == 1]
    found, limit = (
        run(each, ties="efron").hazard_ratios["cox_covariates"] for each in (data, with_events)
    )
    assert (found.estimate, found.upper) == pytest.approx((limit.estimate, limit.upper), abs=1e-6)


@pytest.mark.parametrize("method", DESIGNS)
def test_the_default_tests_are_valid_in_large_samples_and_a_true_design_draws_no_warning(method):
    arms = randomize(UNTIED, design=method, strata=COLUMNS["strata"], seed=1, control="placebo")
    result = run(UNTIED.assign(arm=arms), design=method)
    plain, *others = result.to_frame()["validity"]
    assert plain.startswith("valid" if method == "simple" else "conservative")
    assert others and all(each.startswith("valid") for each in others) and not result.warnings


@pytest.mark.parametrize("method", ["permuted_block", "minimization", "biased_coin"])
def test_a_design_that_could_not_have_produced_the_arms(method):
    arms = np.where(
        np.random.default_rng(0).random(300) < 0.4 + 0.3 * (UNTIED["stage"] == "II"),
        "drug",
        "placebo",
    )
    assert "design ruled out" in warned_of(run(UNTIED.assign(arm=arms), design=method))


def test_warnings_of_sparse_strata():
    assert "sparse strata" in warned_of(run(TIED.head(25)))
    unaffected = simple_analysis(TIED.head(25), strata="stage", tests="logrank(flexible=true)")
    assert "sparse strata" not in warned_of(unaffected)


def test_a_nu_test_under_minimization_is_refused():
    with pytest.raises(InputError, match="use score_design"):
        run(design=Minimization(), tests="score_calibrated")


def test_order_pair_and_event_value():
    third = TIED.head(9).assign(arm="other", patient=0)
    mixed = pd.concat([TIED, third]).sample(frac=1, random_state=0).replace({"died": {1: 7}})
    found = run(mixed, order="patient", treated="drug", event_value=7)
    pd.testing.assert_frame_equal(found.to_frame(), run(rows_in_order=True).to_frame())
    assert "Left out 9 patients" in str(found) and "Order of arrival: patient" in str(found)


def test_the_stated_monte_carlo_error_is_the_spread_over_seeds():
    tests = ["logrank_rerandomization", "score_design", "score_bootstrap"]
    tests.append("maxcombo(variance=design)")
    analyses = [run(tests=tests, seed=seed, resamples=200) for seed in range(60)]
    for test in tests:
        found = [each.tests[test] for each in analyses]
        stated = np.mean([each.pvalue_mcse for each in found])
        assert np.std([each.pvalue for each in found]) == pytest.approx(stated, rel=0.3), test


@pytest.mark.parametrize(
    "design", [PermutedBlock(block_size=[2, 4]), Minimization(allocation="2/3")]
)
def test_later_patients_change_no_assignment(design):
    def arms(data, seed=5, **more):
        return randomize(data, design=design, strata=["stage", "region"], seed=seed, **more)

    assert arms(TIED.head(3)).equals(arms(TIED).head(3)) and not arms(TIED).equals(arms(TIED, 6))
    assert arms(TIED[::-1], order="patient").sort_index().equals(arms(TIED))


def test_two_arms_take_a_list_of_one_label_and_refuse_more():
    def labels(treated):
        return set(randomize(TIED, design="simple", seed=1, treated=treated))

    assert labels(["drug"]) == labels("drug") == {"control", "drug"}
    assert labels(("drug", 10)) == {"control", ("drug", 10)}
    with pytest.raises(InputError, match="1 arm besides the control, not 2"):
        labels(["low", "high"])


def test_a_one_sided_maxcombo_reads_as_the_benefit_that_it_found():
    data = pd.read_csv(REPORTED / "maxcombo_one_sided.csv")
    found = simple_analysis(data, **PLAIN_COLUMNS, tests="maxcombo", alternative="less")
    assert found.tests["maxcombo"].statistic == pytest.approx(-3.445, abs=5e-4)


def test_the_hint_for_tau_passes_over_a_curve_that_has_reached_zero():
    data = pd.read_csv(REPORTED / "tau_hint.csv")
    late, hinted = simple_analysis(
        data, **PLAIN_COLUMNS, tests="rmst(tau=24),rmst(tau=20)"
    ).tests.values()
    assert late.failure.endswith("both reach 20") and hinted.failure is None
