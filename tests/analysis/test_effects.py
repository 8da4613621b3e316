"""The confidence level, the check of proportional hazards, and subgroups."""

import numpy as np
import pandas as pd
import plain
import pytest
from lifelines import CoxPHFitter
from lifelines.statistics import proportional_hazard_test
from support import DATA, described_by_r, one_trial, simple_analysis, words

from carsurv import InputError, Minimization, PermutedBlock, Simple, randomize
from carsurv.inference.hazard_ratios import effects_by_level, interaction
from carsurv.inference.testing.registry import from_text
from carsurv.inference.trials import Arrivals, Comparison
from carsurv.numerics.streams import Stream

pytestmark = pytest.mark.usefixtures("unmeasured")
TIED, UNTIED = pd.read_csv(DATA / "tied.csv"), pd.read_csv(DATA / "untied.csv")
BY_DESIGN = from_text("cox(variance=design)")
BLOCKS = {"design": "permuted_block", "strata": ["stage", "region"], "resamples": 400}


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("file", ["untied.csv", "tied.csv", "two_to_one.csv"])
def test_proportional_hazards_and_subgroups_match_r(file, ties):
    options = {"strata": ["stage", "region"], "subgroups": ["region", "age>=65"], "ties": ties}
    result = simple_analysis(
        pd.read_csv(DATA / file), confidence=0.9, default_tests=True, **options
    )
    found = [
        *result.proportional_hazards["chi_square"],
        result.interactions.loc["region", "chi_square"],
        *result.subgroups.loc["age>=65", "≥ 65"][["estimate", "lower", "upper"]],
    ]
    np.testing.assert_allclose(found, described_by_r(file, ties), atol=1e-6)


def test_with_no_ties_lifelines_approximates_the_check():
    frame = UNTIED[["months", "died"]].assign(drug=1 * (UNTIED["arm"] == "drug"))
    theirs = proportional_hazard_test(CoxPHFitter().fit(frame, "months", "died"), frame, "km")
    ours = simple_analysis(UNTIED).proportional_hazards.loc["cox", "pvalue"]
    assert ours == pytest.approx(theirs.p_value[0], abs=0.01)


def test_an_effect_that_comes_late_is_seen():
    time, arm = np.random.default_rng(0).exponential(10, 400), np.tile(["placebo", "drug"], 200)
    time += (arm == "drug") * 2 * np.maximum(time - 6, 0)
    result = simple_analysis(pd.DataFrame({"months": time, "died": 1, "arm": arm}))
    assert result.proportional_hazards.loc["cox", "statistic"] < -3
    assert "falls with time" in str(result)


@pytest.mark.parametrize(
    "test", ["logrank", "logrank_design", "logrank_rerandomization", "rmst(tau=24,variance=design)"]
)
def test_an_interval_agrees_with_its_test_at_any_confidence(test):
    pvalue = simple_analysis(TIED, **BLOCKS, tests=test).tests[test].pvalue
    for step in (-0.005, 0.005):
        found = simple_analysis(TIED, **BLOCKS, tests=test, confidence=1 - pvalue + step).tests[
            test
        ]
        no_effect = 1 if found.estimand == "hazard ratio" else 0
        assert (found.lower < no_effect < found.upper) == (step > 0)


@pytest.mark.parametrize("confidence", [0.9, 90, "90%"])
def test_the_confidence_reaches_every_heading(confidence):
    result = simple_analysis(TIED, confidence=confidence, subgroups="stage", default_tests=True)
    ratio = result.hazard_ratios["cox"]
    assert np.log(ratio.upper / ratio.estimate) == pytest.approx(1.6448536 * ratio.log_se)
    assert str(result).count("90% interval") == 4 and "95%" not in str(result) + result.methods


@pytest.mark.parametrize("design", ["permuted_block", "minimization"])
def test_a_subgroup_is_the_cox_test_on_its_rows(design):
    options, test = BLOCKS | {"design": design, "rows_in_order": True}, "cox(variance=design)"
    subgroups = ["stage", "age<60"]
    table = simple_analysis(UNTIED, **options, subgroups=subgroups, default_tests=True).subgroups
    rows = {("(all)", "(all)"): None, ("stage", "II"): "stage=II", ("age<60", "< 60"): "age<60"}
    for key, where in rows.items():
        alone = simple_analysis(UNTIED, **options, where=where, tests=test)
        expected = alone.tests[test].estimate, alone.tests[test].lower, alone.tests[test].upper
        assert tuple(table.loc[key][["estimate", "lower", "upper"]]) == pytest.approx(expected)
        assert list(table.loc[key][:4]) == list(alone.counts.sum())


@pytest.mark.parametrize("design", [PermutedBlock(), Minimization(allocation="2/3")])
@pytest.mark.parametrize("count", [2, 4])
def test_the_interaction_under_a_design_against_the_plain_formulas(design, count):
    time, event, treated, w, z = plain.random_trial(count, n=200, p=0, tied=True)
    levels = [np.arange(200) % count == level for level in range(count)]
    trials = one_trial(time, event, w, [z], resamples=49)
    trials.randomized = Arrivals(trials.strata, np.arange(200))
    reruns = design.assign(trials.strata.codes[0], trials.strata.levels, words(trials, "reruns"))
    rerun = reruns[:, :49], design.allocation
    theta, covariance, degrees = plain.effects_by_level(time, event, treated, levels, *rerun)
    found = effects_by_level(Comparison(trials, design, treated[None]), levels, BY_DESIGN)
    log, se, _ = np.transpose(found.effects)
    # A Cox fit stops once the square of its next step is under 1e-13 variances.
    assert ((log - theta) ** 2 < 1e-13 * se**2).all()
    np.testing.assert_allclose(found.correlation * np.outer(se, se), covariance, atol=1e-8)
    assert found.degrees == pytest.approx(degrees)
    expected = plain.interaction(log, covariance, min(degrees))
    assert interaction(found) == pytest.approx(expected, abs=1e-7)


def test_levels_vary_together_as_they_do_over_trials():
    """Each level is half of every stratum, so the design balances only their sum."""
    rng, n, design = np.random.default_rng(3), 200, PermutedBlock()
    found = {design: [], Simple(): []}
    for replicate in range(400):
        stratum, level = rng.integers(4, size=n), rng.random(n) < 0.5
        trials = one_trial(
            rng.exponential(np.exp(-1.5 * stratum)), [1] * n, np.zeros((n, 0)), [stratum], 99
        )
        strata, words = trials.strata, Stream.named("arms").words(replicate, n, np.arange(16))
        trials.randomized = Arrivals(strata, np.arange(n))
        treated = design.assign(strata.codes[0], strata.levels, words).T[:1].copy()
        for assumed, rows in found.items():
            levels = effects_by_level(
                Comparison(trials, assumed, treated), [level, ~level], BY_DESIGN
            )
            (first, second), test = levels.effects, interaction(levels)
            rows.append(
                [first.log, second.log, first.se, levels.correlation[0, 1], test.chi_square]
            )
    first, second, se, correlation, chi_square = np.transpose(found[design])
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(correlation.mean(), abs=0.12)
    assert correlation.mean() < -0.25 and first.std() == pytest.approx(se.mean(), rel=0.12)
    assert chi_square.mean() == pytest.approx(1, abs=0.2)
    assert np.mean(found[Simple()], axis=0)[2] > 1.15 * first.std()


def test_levels_with_no_estimate():
    data = TIED.assign(site=np.where(TIED["age"] < 60, "a", "b"))
    data.loc[data.query("arm == 'drug'").index[:3], "site"] = "one arm"
    data.loc[data.query("died == 0").index[-6:], "site"] = "no events"
    result = simple_analysis(data.assign(same="x"), **BLOCKS, subgroups=["site", "same"])
    reasons = result.subgroups.loc["site"].dropna(subset="failure")["failure"].to_dict()
    assert reasons == {
        "no events": "there are no events",
        "one arm": "there are no patients on placebo",
    }
    assert list(result.interactions["df"]) == [1, 0] and "among 2 of 4 levels" in str(result)
    assert "Fewer than two levels have an estimate" in str(result)


def test_a_missing_value_takes_a_patient_from_one_factor_alone():
    data = TIED.assign(age=TIED["age"].mask(TIED.index < 10))
    result = simple_analysis(data, **BLOCKS, subgroups=["age>60", "stage"])
    assert "Kept 10 patients with no age" in " ".join(result.notes)
    patients = result.subgroups.filter(like="patients").sum(axis=1).groupby("factor").sum()
    assert patients.to_dict() == {"(all)": 120, "age>60": 110, "stage": 120}
    assert list(result.subgroups.loc["age>60"].index) == ["≤ 60", "> 60"]


def test_a_heading_that_looks_like_a_cut():
    data = TIED.assign(**{"age>65": np.where(TIED["age"] > 50, "yes", "no")})
    assert list(simple_analysis(data, subgroups="age>65").subgroups.loc["age>65"].index) == [
        "no",
        "yes",
    ]


def test_several_arms_and_looks_describe_the_last_look():
    data = UNTIED.assign(entry=UNTIED["patient"] / 10)
    design = Minimization(ratio=[1, 1, 1])
    arms = {"control": "placebo", "treated": ["a", "b"]}
    data["arm"] = randomize(data, design=design, strata=["stage", "region"], seed=1, **arms)
    options = BLOCKS | {"design": design, "subgroups": "stage", "survival_at": 6}
    monitored = simple_analysis(data, **options, entry="entry", looks=[15, 25], planned_events=200)
    cut = data.query("entry <= 25").assign(
        died=lambda d: d["died"] * (d["entry"] + d["months"] <= 25),
        months=lambda d: np.minimum(d["months"], 25 - d["entry"]),
    )
    expected = simple_analysis(cut, **options, entry="entry")
    for table in ("arms", "survival", "rmst", "proportional_hazards", "subgroups", "interactions"):
        pd.testing.assert_frame_equal(getattr(monitored, table), getattr(expected, table))
    assert list(monitored.arms.index) == ["placebo", "a", "b"]
    pair = monitored.comparisons["b"]
    pd.testing.assert_frame_equal(pair.rmst, monitored.rmst.drop("a", level="arm"))
    pd.testing.assert_frame_equal(pair.subgroups, monitored.subgroups.loc["b"])
    assert list(monitored.to_frame("looks").loc["a"].loc["logrank", "date"]) == ["15", "25"]
    assert monitored.to_frame("hazard_ratios").index.names == ["arm", "model"]


@pytest.mark.parametrize(
    ("subgroups", "said"),
    [
        (
            "age",
            r"column 'age': it has \d+ values, and the limit for subgroups is 40; a number can",
        ),
        (["x", "y", "z"], "there are 120 levels, and the limit is 100"),
        ("months>3", "'months' is not known at baseline, so it cannot define subgroups"),
        ("copy", "it tells each patient's arm"),
        ("stge", "did you mean 'stage'"),
        ("region>2", "column 'region'.*expected a number"),
    ],
)
def test_mistakes(subgroups, said):
    many = dict.fromkeys("xyz", TIED.index % 40)
    with pytest.raises(InputError, match=said):
        simple_analysis(TIED.assign(copy=TIED["arm"], **many), subgroups=subgroups)
