"""Conditional power, repeated intervals and stage-wise results, against rpact and integrals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import DATA

from carsurv.decisions.after_looks import EffectScale, StoppedTrial
from carsurv.decisions.spending import Spending, spending_settings
from carsurv.decisions.stopping import SequentialTest
from carsurv.inference.result import Result
from carsurv.inference.testing.registry import TESTS
from carsurv.numerics.boundaries import COARSE_POINTS, FINE_POINTS, chance_of_crossing

STOPS = pd.read_csv(DATA / "after_stopping.csv", index_col="case", dtype={"z": str})
LOOKS = pd.read_csv(DATA / "at_each_look.csv")
LOGRANK, ALPHA, FIRST = TESTS["logrank"], np.array([0.025]), np.arange(1)


def track_of(z, events, spending="obrien_fleming", ratio=1, null=0):
    """As rpact has it: the information follows from the events."""
    z, events = np.atleast_2d(z), np.array(events, float)
    results, errors = [], (1 + ratio) / np.sqrt(events * ratio)
    for k, its in enumerate(z.T):
        ones = np.ones(len(its))
        estimates = {"estimate": null + its * errors[k], "se": errors[k] * ones}
        for key, way in (("lower", -1), ("upper", 1)):
            estimates[key] = estimates["estimate"] + way * stats.norm.isf(0.025) * errors[k]
        steps = {f"correlation_{j + 1}": np.sqrt(events[j] / events[k]) * ones for j in range(k)}
        results.append(
            Result(its, np.zeros(len(its), np.int8), estimates=estimates, sequential=steps)
        )
    shares = events / events[-1]
    to_come = [list(shares[k + 1 :]) for k in range(z.shape[1])]
    rule = Spending.model_validate(spending_settings(spending))
    return SequentialTest(results, np.tile(shares[: z.shape[1]], (len(z), 1)), rule, None, to_come)


def of_case(case):
    row = STOPS.loc[case]
    z, events = (list(map(float, each.split())) for each in (row.z, row.planned_events))
    return track_of(z, events, row.spending, row.ratio)


def stopped(track, side="less", test=LOGRANK, alpha=ALPHA):
    last = np.array([len(track.results) - 1])
    return StoppedTrial(test, track, track.bounds(side, alpha, FIRST), last, side, 0.95)


@pytest.mark.parametrize("case", STOPS.index)
def test_after_stopping_is_rpacts(case):
    found, row = stopped(of_case(case)), STOPS.loc[case]
    assert found.pvalue()[0] == pytest.approx(row.p, rel=1e-5)
    effects = np.exp([found.effect_at(0.5)[0], *found.interval()[:, 0]])
    np.testing.assert_allclose(effects, [row.hr, row.lower, row.upper], atol=1e-5)


@pytest.mark.parametrize("row", list(LOOKS.itertuples()), ids=lambda row: f"{row.case}{row.look}")
def test_each_look_is_rpacts(row):
    track, k = of_case(row.case), row.look - 1
    bound = track.bounds("less", ALPHA, FIRST)[:, k]
    scale = EffectScale.of(LOGRANK, track.z[:, k], track.results[k].estimates, 0.95)
    found = [*bound, *np.exp(scale.repeated_interval(bound)[:, 0])]
    np.testing.assert_allclose(found, [row.bound, row.rci_lower, row.rci_upper], atol=1e-5)
    if not np.isnan(row.cp_trend):
        means = None, np.log(0.75) * scale.slope, np.zeros(1)
        powers = [track.conditional_power(k, "less", ALPHA, mean)[0] for mean in means]
        np.testing.assert_allclose(powers, row[8:11], atol=1e-5)


@pytest.mark.parametrize("has_floor", [False, True])
@pytest.mark.parametrize(("points", "error"), [(FINE_POINTS, 2e-5), (COARSE_POINTS, 1e-3)])
def test_any_correlation_against_scipys_integral(has_floor, points, error):
    correlation = np.array(
        [[1, 0.65, 0.4, 0.5], [0.65, 1, 0.77, 0.6], [0.4, 0.77, 1, 0.9], [0.5, 0.6, 0.9, 1]]
    )
    high = np.array([[1.2, 0.3, 1.5, -0.4], [2.5, np.inf, 2.2, 2], [np.inf, -9, 1, 1]])
    low = high - 3 if has_floor else np.full(high.shape, -np.inf)
    found = chance_of_crossing(np.tile(correlation, (3, 1, 1)), low, high, points)
    for r in range(3):
        used, expected = np.flatnonzero(np.isfinite(high[r])), 0
        for count in range(1, len(used) + 1):
            *before, k = looks = used[:count]
            normal = stats.multivariate_normal(cov=correlation[np.ix_(looks, looks)], seed=1)
            expected += normal.cdf(
                [*high[r, before], 20], lower_limit=[*low[r, before], high[r, k]]
            )
        assert found[r] == pytest.approx(expected, abs=error)


@given(st.floats(-4, 4), st.floats(-0.3, 0.3), st.sampled_from(["less", "greater", "two-sided"]))
def test_the_pvalue_and_the_interval_agree_with_the_bound(z, null, side):
    alpha = ALPHA * (2 if side == "two-sided" else 1)
    test = LOGRANK.changed(margin=np.exp(null))
    found = stopped(track_of([0.3, -1, z], [100, 200, 300], "pocock", null=null), side, test, alpha)
    [lower], [upper] = found.interval()
    is_below, is_above = upper < null, lower > null
    has_crossed = {"less": -z, "greater": z, "two-sided": abs(z)}[side] > found.bounds[0, -1]
    assert (found.pvalue() < alpha) == has_crossed
    assert {"less": is_below, "greater": is_above}.get(side, is_below or is_above) == has_crossed
    assert lower < found.effect_at(0.5) < upper


def test_conditional_power_is_the_share_of_futures_that_cross_on_treatments_side():
    track, alpha = track_of([-0.4], [100, 200, 300], "pocock"), np.array([0.2])
    bounds = track_of([0, 0, 0], [100, 200, 300], "pocock").bounds("two-sided", alpha, FIRST)[0]
    steps = np.random.default_rng(1).normal(-0.4, 1, (400_000, 2))
    z = (-0.4 + steps.cumsum(axis=1)) / np.sqrt([2, 3])
    crosses = (z[:, 0] < -bounds[1]) | ((z[:, 0] < bounds[1]) & (z[:, 1] < -bounds[2]))
    assert track.conditional_power(0, "two-sided", alpha)[0] == pytest.approx(
        crosses.mean(), abs=0.003
    )


@pytest.mark.parametrize(
    ("spending", "spent"),
    [
        ("power(rho=2)", [0.025 / 16, 0.025 / 4, 0.025]),
        ("cumulative=0.001,0.01,0.025", [0.001, 0.01, 0.025]),
    ],
)
def test_the_bounds_spend_what_is_stated(spending, spent):
    track = track_of([0, 0, 0], [100, 200, 400], spending)
    [bounds] = track.bounds("less", ALPHA, FIRST)
    for k in range(3):
        normal = stats.multivariate_normal(
            cov=(track.correlation[0] * track.correlation[0].T)[: k + 1, : k + 1], seed=1
        )
        assert 1 - normal.cdf(bounds[: k + 1]) == pytest.approx(spent[k], abs=3e-5)
    assert Spending.model_validate(spending_settings(track.spending.call)) == track.spending


@pytest.mark.parametrize("spending", ["obrien_fleming", "pocock", "cumulative=0.1,0.5,1"])
@pytest.mark.parametrize("side", ["less", "two-sided"])
def test_used_bounds_stay_and_the_last_takes_the_rest(spending, side):
    used = np.array([3.1, 2.6])
    track = track_of([0, 0, 0], [130, 215, 300], spending).keeping(used, (side, 0.025))
    [bounds] = track.bounds(side, ALPHA, FIRST)
    np.testing.assert_allclose(bounds[:2], used, atol=1e-6)
    normal = stats.multivariate_normal(cov=track.correlation[0] * track.correlation[0].T, seed=1)
    floor = -bounds if side == "two-sided" else np.full(3, -20)
    assert 1 - normal.cdf(bounds, lower_limit=floor) == pytest.approx(0.025, abs=3e-5)
