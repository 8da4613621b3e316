import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from carsurv.decisions.family import Family
from carsurv.decisions.hypotheses import Rule
from carsurv.decisions.multiplicity import PROCEDURES
from carsurv.inference.result import Result


def adjusted(pvalues, method, shares=None, side="less"):
    shares = shares or [1] * (len(pvalues) + 1)
    rule, each = Rule(multiplicity=method), np.array(pvalues, float)[:, None]
    results = [[Result(p, np.isnan(p), {side: p})] for p in each]
    return Family("", rule.filled([""], len(shares)), results, shares, rule).adjusted(side)[0]


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("holm", [0.09, 0.04, 0.09, 0.6]),
        ("bonferroni", [0.16, 0.04, 0.12, 1]),
        ("fixed_sequence", [0.04, 0.04, 0.04, 0.6]),
        ("none", [0.04, 0.01, 0.03, 0.6]),
    ],
)
def test_by_hand(method, expected):
    assert adjusted([0.04, 0.01, 0.03, 0.6], method) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arms", "side", "z"), [(2, "less", 1.916), (2, "two-sided", 2.212), (4, "less", 2.160)]
)
def test_dunnetts_critical_values_at_five_percent(arms, side, z):
    pvalue = stats.norm.sf(z) * (2 if side == "two-sided" else 1)
    assert adjusted([pvalue] + [0.5] * (arms - 1), "dunnett", side=side)[0] == pytest.approx(
        0.05, abs=1e-4
    )


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("shares", [(2, 1, 1, 3), (1, 8, 1, 9)])
def test_dunnetts_steps_against_scipy(shares, sides):
    z, loadings = np.array([2.0, 2.9, 1.1]), np.sqrt(shares[1:] / np.add(shares[1:], shares[0]))
    correlation, expected = np.outer(loadings, loadings) + np.diag(1 - loadings**2), []
    for own in z:
        left = np.flatnonzero(z <= own)
        normal = stats.multivariate_normal(cov=correlation[np.ix_(left, left)], seed=1, abseps=1e-7)
        lower = np.full(len(left), -own if sides == 2 else -np.inf)
        expected.append(1 - normal.cdf(np.full(len(left), own), lower_limit=lower))
    side = "two-sided" if sides == 2 else "greater"
    assert adjusted(sides * stats.norm.sf(z), "dunnett", shares, side) == pytest.approx(
        expected, 2e-3
    )


@given(
    st.lists(st.floats(0, 1) | st.floats(0, 1e-9), min_size=2, max_size=7),
    st.sampled_from(["less", "two-sided"]),
)
def test_the_procedures_are_in_order_of_strictness(pvalues, side):
    found = [
        adjusted(pvalues, method, side=side) for method in ("none", "dunnett", "holm", "bonferroni")
    ]
    assert (np.array(found[:-1]) <= np.array(found[1:]) * (1 + 1e-9)).all()


@pytest.mark.parametrize("method", PROCEDURES)
def test_a_comparison_with_no_pvalue_stays_in_the_family(method):
    np.testing.assert_equal(
        adjusted([np.nan, 0.01], method), [np.nan, adjusted([1, 0.01], method)[1]]
    )
