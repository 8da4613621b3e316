"""Each arm's follow-up, quantiles, survival and RMST."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from support import DATA, described_by_r, simple_analysis

from carsurv import InputError
from carsurv.analysis.by_arm import SurvivalCurve

pytestmark = pytest.mark.usefixtures("unmeasured")
FILES = ["untied.csv", "tied.csv", "two_to_one.csv"]
TIED = pd.read_csv(DATA / "tied.csv")
ARMS = {"control": "placebo", "treated": "drug"}


def curve_of(time, event=None, kind="log-log"):
    event = np.ones(len(time)) if event is None else event
    return SurvivalCurve.fit(np.array(time, float), np.array(event, bool), 0.95, kind)


def two_arms(placebo, drug):
    """Each arm's times; a negative one is censored."""
    times = np.array([*placebo, *drug], float)
    arms = ["placebo"] * len(placebo) + ["drug"] * len(drug)
    return pd.DataFrame({"months": np.abs(times), "died": 1 * (times > 0), "arm": arms})


@pytest.mark.parametrize("kind", ["log-log", "log"])
@pytest.mark.parametrize("file", FILES)
def test_medians_milestones_and_rmst_match_r(file, kind):
    result = simple_analysis(pd.read_csv(DATA / file), confidence_type=kind, survival_at=12, tau=24)
    reference = pd.read_csv(DATA / "beyond_logrank.csv").query("file == @file")
    expected = reference.set_index(["quantity", "settings"])["value"]
    arms = result.to_dict()["arms"]
    for role, arm in ARMS.items():
        for key in ("median", "median_lower", "median_upper"):
            in_r = expected[key, f"arm={role};ci={kind};level=0.95"]
            assert arms[arm][key] == pytest.approx(in_r, abs=1e-6)
        for name, row in (
            ("milestone", result.survival.loc[arm, 12]),
            ("rmst", result.rmst.loc[arm, 24]),
        ):
            in_r = [expected[f"{name}_{role}{part}"].item() for part in ("", "_se")]
            assert [row.estimate, row.se] == pytest.approx(in_r, abs=1e-6)
        assert row.upper - row.estimate == pytest.approx(1.959964 * row.se)


@pytest.mark.parametrize("kind", ["log-log", "log"])
@pytest.mark.parametrize("file", FILES)
def test_quartiles_follow_up_and_bands_match_r(file, kind):
    options = {"confidence": 0.9, "confidence_type": kind, "survival_at": 12}
    result = simple_analysis(pd.read_csv(DATA / file), **options)
    for arm in ARMS.values():
        expected = pd.concat([described_by_r(file, arm), described_by_r(file, f"{arm} {kind}")])
        at_12 = result.survival.loc[arm, 12].rename(
            {k: f"survival_{k}" for k in ("lower", "upper")}
        )
        found = pd.concat([result.arms.loc[arm], at_12])[expected.index].astype(float)
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("time", "event", "median"),
    [
        ([1, 2, 5, 9], [1, 1, 1, 1], 3.5),
        ([1, 2, 5, 9], [1, 1, 0, 1], 5.5),
        ([1, 2, 5, 9], [1, 1, 0, 0], 5.5),  # R ends the stretch at the last follow-up.
        ([1, 2, 5, 9], [1, 0, 0, 0], np.nan),
        ([0, 0, 0, 9], [1, 1, 1, 1], 0),
    ],
)
def test_a_curve_that_sits_at_one_half(time, event, median):
    assert curve_of(time, event).quantile(0.5).estimate == pytest.approx(median, nan_ok=True)


@settings(max_examples=20)
@given(st.lists(st.tuples(st.integers(0, 9), st.booleans()), min_size=1, max_size=30))
def test_the_curve_is_lifelines(patients):
    time, event = np.array(patients, float).T
    ours = SurvivalCurve.fit(time, event > 0, 0.9, "log-log")
    with np.errstate(all="ignore"):
        theirs = KaplanMeierFitter(alpha=0.1).fit(time, event)
    counts = theirs.event_table[["at_risk", "censored"]].reset_index()
    expected = np.column_stack([counts, theirs.survival_function_, theirs.confidence_interval_])
    expected[np.isin(expected[:, 3], [0, 1]), 4:] = np.nan
    found = ours.time, ours.at_risk, ours.censored, ours.survival, *ours.limits
    np.testing.assert_allclose(np.transpose(found), expected, atol=1e-12)


@settings(max_examples=30)
@given(st.lists(st.integers(0, 30), min_size=1, max_size=60))
def test_with_no_censoring_the_quantiles_are_the_samples_own(times):
    curve = curve_of(times)
    for share in (0.25, 0.5, 0.75):
        estimate, lower, upper = curve.quantile(share)
        assert estimate == np.quantile(times, share, method="averaged_inverted_cdf")
        assert not lower > upper


def test_a_limit_is_where_the_band_first_crosses():
    """The upper band falls below 0.75 at 4, and rises a little at 12. R takes the later time."""
    sizes = [8, 20, 18, 1, 3]
    curve = curve_of(np.repeat([1, 4, 5, 12, 15], sizes), np.repeat([1, 1, 0, 1, 0], sizes), "log")
    assert curve.upper[1] > 0.75 > curve.upper[4] > curve.upper[2]
    assert curve.quantile(0.25).upper == 4


def test_times_that_differ_by_rounding_are_one():
    """A censoring just before an event would otherwise leave its risk set too soon."""
    near = TIED.assign(months=TIED["months"] * (1 + 1e-12 * TIED["died"]))
    found, expected = (simple_analysis(data, survival_at=12) for data in (near, TIED))
    pd.testing.assert_frame_equal(found.survival, expected.survival)
    pd.testing.assert_frame_equal(found.arms, expected.arms)


def test_what_is_missing_is_said_in_words():
    data = two_arms([2, 3, 4, 5, 6, 7], [-3, -4, -5, -6, -8, -9])
    times = {"survival_at": [1, 8, 10], "tau": [1, 10]}
    result = simple_analysis(data, **times, tests=["logrank", "cox"], default_tests=True)
    text = " ".join(str(result).split())
    assert "Median 4.50 (2.00 to not reached) not reached 25th" in text
    assert "at 10, % 0.0 (no interval) [2] not estimable [3] " in text
    assert (
        "[1] The curve is still at 1. [2] The curve has fallen to 0. [3] The arm's follow-up ends "
        "at 9." in text
    )
    assert "HR not estimable: there are no events on drug (0.000 to 0." in text
    assert "cox not estimable [1] [1] There are no events on drug." in text
    assert not {"none", "nan", "inf"} & set(text.replace("(", " ").replace(")", " ").split())
    found = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert found["arms"]["drug"]["median"] is None and found["rmst"][1][
        "estimate"
    ] == pytest.approx(4.5)
    reason = "there are no events on drug"
    assert found["hazard_ratios"]["cox"]["failure"] == found["tests"]["cox"]["failure"] == reason
    assert found["tests"]["logrank"]["estimate_failure"] == reason


def test_the_default_times():
    data = two_arms([2, 3, 4, 5, 6.789], [1, 3, 5, 7, -9])
    plain = simple_analysis(data)
    assert plain.survival.empty and list(plain.rmst.index) == [("placebo", 6.78), ("drug", 6.78)]
    tested = simple_analysis(data, tests=["rmst(tau=5)", "milestone(time=4)"])
    for table, test in zip((tested.rmst, tested.survival), tested.tests.values(), strict=True):
        assert table["estimate"].diff().iloc[1] == pytest.approx(test.estimate)


def test_another_unit():
    days = TIED.assign(months=TIED["months"] * 30.4375)
    options = {"survival_at": 12, "tests": "rmst(tau=24)"}
    found = simple_analysis(days, time_unit="days", convert_to="months", **options)
    expected = simple_analysis(TIED, time_unit="months", **options)
    for table in ("arms", "survival", "rmst"):
        pd.testing.assert_frame_equal(getattr(found, table), getattr(expected, table))
    assert "RMST to 24 months" in str(found) and "from days to months" in found.notes[0]
    start = pd.Timestamp("2020-01-01")
    dated = TIED.assign(start=start, end=start + pd.to_timedelta(7 * TIED["months"], "D"))
    for unit in ("time_unit", "convert_to"):
        weeks = simple_analysis(dated, time=None, start="start", end="end", **{unit: "weeks"})
        pd.testing.assert_frame_equal(weeks.arms, expected.arms)


def test_numpy_still_warns_afterwards():
    with np.errstate(all="warn"):
        simple_analysis(TIED)
        assert set(np.geterr().values()) == {"warn"}


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"confidence": 0.05}, "confidence: expected a level from 0.5"),
        ({"confidence": 100}, "confidence: expected a level"),
        ({"confidence_type": "loglog"}, "did you mean 'log-log'"),
        ({"survival_at": [6, -1]}, "survival_at: must be greater than 0"),
        ({"tau": range(1, 22)}, "tau: the limit is 20"),
        ({"convert_to": "years"}, "convert_to= needs to know what months counts; add time_unit="),
        ({"primary": "logrank,cox"}, "primary: name one test"),
        ({"primary": "lgrank"}, "primary: unknown test"),
    ],
)
def test_mistakes(options, said):
    with pytest.raises(InputError, match=said):
        simple_analysis(TIED, **options)
