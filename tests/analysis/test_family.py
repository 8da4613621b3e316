"""A real trial with several arms."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from lifelines.statistics import pairwise_logrank_test
from support import study_of_arms, warned_of

from carsurv import InputError, Minimization, PermutedBlock, analyze, randomize

pytestmark = pytest.mark.usefixtures("unmeasured")
COLUMNS = {"time": "time", "event": "died", "treatment": "arm", "control": "placebo"}
COLUMNS |= {"strata": "stage", "resamples": 200, "tests": ["logrank", "logrank_design"]}


def trial_of(design, n=240):
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"patient_id": range(n), "stage": rng.integers(3, size=n)})
    labels = {"control": "placebo", "treated": ["low", "high"]}
    frame["arm"] = randomize(frame, design=design, strata="stage", seed=1, **labels)
    effect = frame["arm"].map({"placebo": 0, "low": 0.3, "high": 0.7})
    return frame.assign(
        time=rng.exponential(np.exp(effect - frame["stage"])), died=rng.random(n) < 0.8
    )


@pytest.fixture(scope="module")
def trial():
    return trial_of(PermutedBlock(ratio=[1, 1, 1]))


def run(frame, design="permuted_block", **options):
    return analyze(frame, **COLUMNS | options, design=design)


def test_the_pairs_against_lifelines(trial):
    result = run(trial)
    expected = pairwise_logrank_test(trial["time"], trial["arm"], trial["died"]).summary
    assert list(result.comparisons) == ["high", "low"] and not result.tests
    for arm, pair in result.comparisons.items():
        test, row = pair.tests["logrank"], expected.loc[arm, "placebo"]
        assert [test.statistic**2, test.pvalue] == pytest.approx([row["test_statistic"], row["p"]])
        both = trial[trial["arm"].isin([arm, "placebo"])]
        fit = CoxPHFitter().fit(both[["time", "died"]].assign(x=both["arm"] == arm), "time", "died")
        assert pair.hazard_ratios["cox"].estimate == pytest.approx(fit.hazard_ratios_["x"], 1e-4)
    high, low = (pair.tests["logrank"] for pair in result.comparisons.values())
    assert (high.adjusted_pvalue, low.adjusted_pvalue) == (2 * high.pvalue, low.pvalue)


def test_a_pair_is_a_trial_under_the_two_arm_design_and_treated_still_picks_one(trial):
    pair = run(trial[trial["arm"] != "low"], PermutedBlock(block_size=4)).to_frame()
    for design in (PermutedBlock(block_size=4), PermutedBlock(ratio=[1, 1, 1], block_size=6)):
        pd.testing.assert_frame_equal(run(trial, design, treated="high").to_frame(), pair)
    together = run(trial, PermutedBlock(block_size=6)).to_frame().loc["high"]
    pd.testing.assert_frame_equal(together.loc[:, :"upper"], pair.loc[:, :"upper"])


@pytest.mark.usefixtures("blank_pictures")
def test_what_it_shows(trial, tmp_path):
    result = run(trial, multiplicity="dunnett")
    text, data = (
        " ".join(str(result).split()),
        json.loads(json.dumps(result.to_dict(), allow_nan=False)),
    )
    assert "Not stated, so assumed: ratio, block_size" in text and "Left out" not in text
    assert "Dunnett's step-down" in text and "For low: * Report logrank_design" in text
    assert "each arm against placebo" in result._repr_html_() and result.primary == "logrank_design"
    shown = data["comparisons"]["high"]["tests"]["logrank"]["adjusted_pvalue"]
    assert f"{shown:.4f}" in text and (data["multiplicity"], data["treated"]) == (
        "dunnett",
        ["high", "low"],
    )
    by_arm = trial.groupby("arm")["died"].agg(["size", "sum"]).loc[["placebo", "high", "low"]]
    assert result.counts.sum().tolist() == by_arm.to_numpy().ravel().tolist()
    legend = result.plot(tmp_path / "km.png").axes[0].get_legend()
    assert [each.get_text() for each in legend.get_texts()] == ["placebo", "high", "low"]


def test_the_order_of_the_arms_is_the_users_or_that_of_their_numbers():
    design = Minimization(ratio=[2, 1, 2], p=0.9)
    frame, options = trial_of(design), {"design": design, "multiplicity": "fixed_sequence"}
    named = run(frame, treated=["low", "high"], **options)
    low, high = (pair.tests["logrank"] for pair in named.comparisons.values())
    assert high.adjusted_pvalue == low.pvalue > high.pvalue
    assert "design ruled out" not in warned_of(named)
    doses = frame.assign(arm=frame["arm"].map({"placebo": 0, "low": 2.5, "high": 2.75}))
    numbered = run(doses, control=0, **options)
    np.testing.assert_equal(
        numbered.to_frame()["pvalue"].to_numpy(), named.to_frame()["pvalue"].to_numpy()
    )


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        (
            None,
            {"design": "urn"},
            "with treated=, since for them all: ratio: urn supports only two",
        ),
        (None, {"design": PermutedBlock(block_size=4)}, "cannot hold 1:1:1"),
        (None, {"design": Minimization(allocation="2/3")}, "give their ratio="),
        (None, {"design": {"method": "simple", "ratio": "1:2"}}, "give their ratio="),
        (None, {"design": Minimization(ratio=[1] * 4)}, "ratio is for 4 arms"),
        (None, {"design": Minimization(ratio=[1, 1, 2])}, "the order matters here"),
        (None, {"multiplicity": "fixed_sequence"}, "the order matters here"),
        (None, {"treated": ["low", "low"]}, "takes one, or each once"),
        (None, {"treated": "placebo", "design": Minimization(ratio=[1, 1, 1])}, "is the control"),
        (None, {"treated": "low", "multiplicity": "holm"}, "needs several comparisons"),
        (lambda t: t.assign(arm=t["arm"].mask(t.index == 3, "hihg")), {}, "'hihg' (1 patient)"),
        (lambda t: t.assign(arm=t["arm"].mask(t.index == 3, "x" * 900)), {}, "x...' (1 patient)"),
        (lambda t: t.assign(arm=t["arm"].mask(t.index < 120, "placebo")), {}, "give their ratio="),
        (
            lambda t: t.assign(arm=t["arm"].mask(t.index > 9, t.index % 9)),
            {},
            "the limit is 8 arms",
        ),
        (
            lambda t: t[t["arm"] != "low"],
            {"design": Minimization(ratio=[1, 1, 1])},
            "is for 3 arms",
        ),
        (lambda t: pd.concat([t, t[t["arm"] == "low"][:1].assign(arm="high")]), {}, "patient_id"),
    ],
)
def test_mistakes(trial, change, options, said):
    with pytest.raises(InputError) as caught:
        run(change(trial) if change else trial, **options)
    assert said in str(caught.value)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"multiplicity": "dunnett"}, "dunnett cannot be"),
        ({"treated": "low"}, "leave out treated="),
    ],
)
def test_mistakes_with_looks(trial, options, said):
    plan = {"entry": "patient_id", "looks": 200, "planned_events": 300}
    with pytest.raises(InputError, match=said):
        run(trial, PermutedBlock(ratio=[1, 1, 1]), **plan, **options)


@pytest.mark.parametrize(
    ("case", "method"), [({}, "dunnett"), ({"analysis": {"events": [80, 190]}}, None)]
)
def test_a_replay_gives_the_simulations_results(command, write_study, tmp_path, case, method):
    tests = ["logrank", "score_calibrated", "logrank_adjusted"]
    study = study_of_arms(case, tests=tests, multiplicity=method)
    study["designs"]["blocks"]["ratio"] = [2, 1, 2]
    for _ in range(2):  # The second replaces the first.
        status, output, _ = command("replay", write_study(study), "--out", tmp_path / "a.csv")
    lines = output.splitlines()
    found = json.loads(command(*shlex.split(lines[-1])[1:], "--json")[1])["comparisons"]
    assert status == 0 and len(lines) == 4 + 6 * (2 if case else 1)
    for test, arm, z, _, *rest in map(str.split, lines[1:-3]):
        if case:
            result = found[arm]["looks"][test][int(rest[0]) - 1]
            assert [result["events"], result["bound"]] == pytest.approx(
                [int(rest[1]), float(rest[3])]
            )
        else:
            result = found[arm]["tests"][test]
            assert result["adjusted_pvalue"] == pytest.approx(float(rest[0]), abs=1e-6)
        assert result["statistic"] == pytest.approx(float(z), abs=1e-8)
