import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import DATA

from carsurv.decisions.spending import Spending
from carsurv.numerics.boundaries import crossing_bounds

SPENDING = {
    "obrien_fleming": Spending(),
    "pocock": Spending(method="pocock"),
    "hsd_minus4": Spending(method="hwang_shih_decani", gamma=-4),
}


def canonical(shares):
    return np.sqrt(np.minimum.outer(shares, shares) / np.maximum.outer(shares, shares))


def chances_of(spending, shares, sides, alpha):
    return np.diff(sides * SPENDING[spending].spent(np.array(shares), alpha / sides), prepend=0)


def bounds_of(correlation, chances, sides=1):
    return crossing_bounds(np.array([correlation], float), np.array([chances], float), sides)[0]


def estimated(looks, seed):
    """Like the design's: less than canonical, and with the noise of 199 reruns."""
    shares = np.arange(1, looks + 1) / looks
    covariance = np.minimum.outer(shares, shares) - 0.4 * np.outer(shares, shares)
    reruns = np.random.default_rng(seed).multivariate_normal(0 * shares, covariance, 199)
    return np.corrcoef(reruns.T)


def test_the_bounds_of_gsdesign():
    designs = pd.read_csv(DATA / "boundaries.csv").groupby(
        ["spending", "sides", "alpha", "schedule"]
    )
    for (spending, sides, alpha, schedule), rows in designs:
        shares = np.array(schedule.split(";"), float)
        found = bounds_of(canonical(shares), chances_of(spending, shares, sides, alpha), int(sides))
        np.testing.assert_allclose(found, rows["z"], atol=1e-6, rtol=0)
    assert len(designs) == 90


@pytest.mark.parametrize(("looks", "error"), [(3, 1e-4), (5, 5e-4), (10, 1e-3)])
@pytest.mark.parametrize(("spending", "sides"), [("obrien_fleming", 1), ("pocock", 2)])
def test_any_correlation_against_scipy(looks, error, spending, sides):
    correlation = estimated(looks, seed=looks)
    chances = chances_of(spending, np.arange(1, looks + 1) / looks, sides, 0.025 * sides)
    *earlier, last = bounds_of(correlation, chances, sides)
    lower = -np.array(earlier) if sides == 2 else np.full(looks - 1, -np.inf)
    normal = stats.multivariate_normal(
        cov=correlation, seed=1, abseps=chances[-1] * error / 2, maxpts=2_000_000
    )
    crossing = sides * normal.cdf([*earlier, np.inf], lower_limit=[*lower, last])
    # The chance of crossing falls by at least twice its size for each unit of z.
    assert crossing == pytest.approx(chances[-1], rel=2 * error)


@given(st.integers(2, 10), st.integers(0, 100), st.sampled_from([*SPENDING]), st.integers(1, 2))
def test_a_bound_is_between_its_limits_and_needs_no_later_look(looks, seed, spending, sides):
    shares = np.sort(np.random.default_rng(seed).uniform(0.02, 1, looks))
    correlation, chances = estimated(looks, seed), chances_of(spending, shares, sides, 0.05)
    bounds = bounds_of(correlation, chances, sides)
    assert (stats.norm.isf(chances.cumsum() / sides) <= bounds + 1e-7).all()
    assert (bounds <= stats.norm.isf(chances / sides) + 1e-7).all()
    assert bounds_of(correlation[:-1, :-1], chances[:-1], sides).tolist() == bounds[:-1].tolist()


def test_a_look_that_spends_nothing_is_as_if_it_were_not_there():
    correlation, kept = estimated(4, seed=1), [0, 2, 3]
    without = bounds_of(correlation[np.ix_(kept, kept)], [0.001, 0.004, 0.02])
    correlation[1], correlation[:, 1] = np.nan, np.nan
    found = bounds_of(correlation, [0.001, 0, 0.004, 0.02])
    assert found[1] == np.inf and found[kept].tolist() == without.tolist()


def test_looks_that_are_identical_independent_or_impossible():
    chances = np.array([0.005, 0.005, 0.015])
    assert bounds_of(np.ones((3, 3)), chances) == pytest.approx(
        stats.norm.isf(chances.cumsum()), 1e-6
    )
    assert bounds_of(np.eye(3), chances) == pytest.approx(
        stats.norm.isf(chances / [1, 0.995, 0.99]), 1e-6
    )
    impossible = bounds_of([[1, 0.95, 0.1], [0.95, 1, 0.95], [0.1, 0.95, 1]], chances)
    assert stats.norm.isf(0.025) <= impossible[2] <= stats.norm.isf(0.015)


def test_a_crossing_that_the_chain_rules_out_gets_the_upper_limit():
    chances = 2 * stats.norm.sf([5.2144, 5.3291, 5.929])
    impossible = [[1, 0.9885, 1], [0.9885, 1, 1], [1, 1, 1]]
    assert bounds_of(impossible, chances, sides=2)[2] == pytest.approx(5.929)


def test_no_gamma_spends_evenly():
    assert Spending(method="hwang_shih_decani", gamma=0).spent(np.array(0.4), 0.025) == 0.4 * 0.025
