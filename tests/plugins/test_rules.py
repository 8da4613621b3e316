"""A user's design."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, simple_analysis, small_study, study_of_arms

import carsurv
from carsurv import InputError, Minimization
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Strata
from carsurv.randomization.registry import make_design

pytestmark = pytest.mark.usefixtures("example_plugins")
TIED = pd.read_csv(DATA / "tied.csv")
RERUNS = ["logrank_design", "logrank_rerandomization", "score_bootstrap", "logrank_calibrated"]


def study_with(design, **changes):
    study = small_study(**{"designs": ["mine", "blocks"], "replicates": 30} | changes)
    study["designs"]["mine"] = design
    return study


def arrivals(seed, n=30, sequences=20):
    rng = np.random.default_rng(seed)
    strata = Strata.from_factors([rng.integers(k, size=(1, n)) * 1.5 for k in (2, 3)], (1, n))
    words = Stream.named(seed).words(0, n, np.arange(sequences))
    return strata.codes[0], strata.levels, words, strata.for_reruns()


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_a_rule_for_minimization_gives_our_assignments(seed):
    theirs = make_design({"method": "margins", "p": "0.8"})
    assert np.array_equal(
        theirs.assign(*arrivals(seed)), Minimization(p=0.8).assign(*arrivals(seed))
    )


@pytest.mark.parametrize("method", ["blocks", "margins", "moody"])
def test_sharing_calls_changes_no_assignment(method):
    codes, levels, words, given = arrivals(1)
    design = make_design(method)
    alone = [design.assign(codes, levels, words[:, [s]], given) for s in range(words.shape[1])]
    assert np.array_equal(np.hstack(alone), design.assign(codes, levels, words, given))
    assert np.array_equal(np.hstack(alone)[:9], design.assign(codes[:9], levels, words[:9], given))


def test_what_a_rule_is_given():
    calls = []

    @carsurv.design
    def spy(history, patient):
        arms, same = history.arms, history.factors == patient.factors

        def count(rows):
            return list(np.bincount(arms[rows], minlength=3))

        assert list(history.overall) == count(slice(None)) and len(arms) == patient.number
        assert list(history.in_stratum) == count(same.all(axis=1))
        assert history.in_margins.tolist() == [count(rows) for rows in same.T]
        calls.append(list(patient.factors))
        return history.shares

    design = {"method": spy, "ratio": "2:1:1"}
    arms = carsurv.randomize(TIED, design=design, strata=["age", "region"], seed=1)
    assert arms.equals(carsurv.randomize(TIED, design="simple(ratio=[2,1,1])", seed=1))
    regions = pd.factorize(TIED["region"], sort=True)[0]
    assert calls == np.column_stack([TIED["age"], regions]).tolist()
    calls.clear()
    trial = carsurv.simulate_trial(study_with(design, theta=0, tests="logrank"), design="mine")
    assert calls[:60] == np.column_stack([trial["z"], trial["x"] > 0]).tolist()


def test_our_tests_rerun_it_as_they_do_ours(unmeasured):
    options = {"strata": ["stage", "region"], "tests": RERUNS[:3], "resamples": 40}
    theirs = simple_analysis(TIED, design="margins(p=0.8)", **options, subgroups="stage")
    ours = simple_analysis(TIED, design=Minimization(p=0.8), **options, subgroups="stage")
    pd.testing.assert_frame_equal(theirs.to_frame(), ours.to_frame())
    pd.testing.assert_frame_equal(theirs.subgroups, ours.subgroups)


def test_in_a_study_with_its_nu_and_its_balance():
    rerun = study_with("blocks", tests=RERUNS, replicates=3, theta=0, resamples=19)
    assert not carsurv.run_study(rerun)["failed"].any()
    study = study_with("blocks", theta=0, n=24, tests="logrank", balance=True)
    result = carsurv.simulate(study, progress=False)
    assert not result.summary["failed"].any()
    balance = result.balance.set_index("design")
    for measure in ("correct_guesses", "forced", "within_strata"):
        error = np.hypot(*balance[f"{measure}_mcse"])
        assert abs(balance[measure].diff().iloc[1]) < 4 * error


def test_in_a_study_of_several_arms():
    study = study_of_arms(designs="mine", replicates=4)
    study["designs"]["mine"] = {"method": "blocks", "size": 6, "ratio": [1, 1, 1]}
    counts = carsurv.simulate_trial(study).groupby("z")["arm"].value_counts().unstack()
    assert (counts.max(axis=1) - counts.min(axis=1)).max() <= 2
    study["studies"]["main"]["n"], study["cases"]["one"]["analysis"] = 60, {"events": 40}
    assert not carsurv.simulate(study, progress=False).comparisons["failed"].any()


def fragile_design(fault):
    @carsurv.design
    def fragile(history, patient, lead=9):
        control, treated = history.overall
        return fault() if abs(treated - control) >= lead else history.shares

    return fragile


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (lambda: {}["key"], "raised an exception.*KeyError"),
        (lambda: [0.5, 0.6], r"the probabilities \[0.5, 0.6\], which sum to 1.1 and not to 1"),
        (lambda: [np.nan, 0.5], "sum to nan"),
        (lambda: [1.5, -0.5], "one is negative"),
        (lambda: 0.5, "a probability for each of the 2 arms, the control's first, but gave 0.5"),
    ],
)
def test_a_fault_is_named(fault, said):
    with pytest.raises(InputError, match=f"(?s)the plug-in fragile at patient .*{said}"):
        carsurv.randomize(TIED, design={"method": fragile_design(fault), "lead": 0}, seed=1)


def test_a_fault_fails_its_replicate_alone():
    fragile, said = fragile_design(lambda: [0.5, 0.6]), "sum to 1.1"
    study = study_with(fragile, designs="mine", tests="logrank", theta=0)
    with pytest.warns(UserWarning, match=f"(?s)The design mine failed.*at patient .*{said}"):
        [row] = carsurv.run_study(study).itertuples()
    assert 0 < row.failed < 30 and row.failures == f"design_failed={row.failed}"
    with pytest.raises(InputError, match=f"(?s)design mine failed in every trial.*{said}"):
        carsurv.run_study(study_with({"method": "fragile", "lead": 0}))
    with pytest.raises(InputError, match=f"(?s)the plug-in fragile at patient .*{said}"):
        simple_analysis(TIED, design=fragile)


def test_a_fault_counts_in_reruns_and_in_the_balance_but_not_for_other_designs():
    options = {
        "tests": ["logrank", "logrank_design", "score_bootstrap"],
        "theta": 0,
        "resamples": 2,
    }
    study = study_with(fragile_design(lambda: {}["key"]), **options, balance=True)
    with pytest.warns(UserWarning, match="(?s)The design mine failed.*at patient .*KeyError"):
        result = carsurv.simulate(study, progress=False)
    failed = result.summary.set_index(["design", "test"])["failed"]
    assert 0 < failed["mine", "logrank"] < failed["mine"].iloc[1:].min() <= failed.max() < 30
    assert set(result.summary.query("failed > 0")["failures"].str.partition("=")[0]) == {
        "design_failed"
    }
    assert result.balance["failed"][0] >= failed["mine", "logrank"] > result.balance["failed"][1]
    alone = carsurv.run_study(study_with("simple", **options)).query("design == 'blocks'")
    pd.testing.assert_frame_equal(result.summary.query("design == 'blocks'"), alone)


def test_a_rule_must_keep_to_its_shares_and_its_generator():
    @carsurv.design
    def tilted(history, patient):
        return [1 / 3, 2 / 3]

    @carsurv.design
    def unseeded(history, patient):
        return np.random.default_rng().dirichlet([1, 1])

    with pytest.raises(
        InputError, match=r"divides the patients 0.3\d:0.6\d, but .* says 0.50:0.50"
    ):
        carsurv.run_study(study_with(tilted))
    stated = study_with({"method": tilted, "allocation": "2:1"}, replicates=3)
    assert len(carsurv.run_study(stated)) == 8
    with pytest.raises(InputError, match=r"two results for one trial.*history.rng"):
        carsurv.run_study(study_with(unseeded))
