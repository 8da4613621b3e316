import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import ndtr

from carsurv.numerics.normal_maximum import maximum_exceeds


def chance(correlation, bound, both_sides=False):
    return maximum_exceeds(np.array([correlation], float), np.array([bound], float), both_sides)[0]


def equicorrelated(size, rho, bound, both_sides):
    """Given a common factor the variables are independent, which leaves one integral."""

    def given(x):
        above, below = ndtr((np.sqrt(rho) * np.array([x, -x]) - bound) / np.sqrt(1 - rho))
        outside = min(above + both_sides * below, 1 - 1e-16)
        return np.exp(-x * x / 2) / np.sqrt(2 * np.pi) * -np.expm1(size * np.log1p(-outside))

    return integrate.quad(given, -12, 12, points=[-bound, 0, bound], epsabs=0, epsrel=1e-7)[0]


@pytest.mark.parametrize(("size", "tolerance"), [(2, 1e-4), (3, 1e-4), (4, 1e-3), (6, 3e-3)])
@pytest.mark.parametrize(
    ("bound", "both_sides"), [(-0.8, False), (0.3, False), (1, True), (2.2, True), (7, False)]
)
def test_the_relative_error_is_small_in_the_middle_and_the_tail(size, tolerance, bound, both_sides):
    found = chance(0.8 + 0.2 * np.eye(size), bound, both_sides)
    assert found == pytest.approx(
        equicorrelated(size, 0.8, bound, both_sides), rel=tolerance, abs=0
    )


@pytest.mark.parametrize("bound", [-1, 0, 2])
def test_copies_of_one_variable_count_once(bound):
    assert chance(np.ones((3, 3)), bound) == pytest.approx(stats.norm.sf(bound))
    twice = [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    assert chance(twice, bound) == pytest.approx(1 - stats.norm.cdf(bound) ** 2, abs=1e-4)
    if bound >= 0:
        assert chance([[1, -1], [-1, 1]], bound, True) == pytest.approx(2 * stats.norm.sf(bound))
