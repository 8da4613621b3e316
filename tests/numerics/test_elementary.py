import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.special import ndtri

from carsurv.numerics.compiler import kernel
from carsurv.numerics.elementary import normal_quantile, sine
from carsurv.simulation.cases.curves import _Spline


def test_the_normal_quantile_is_scipys():
    tails = np.logspace(-17, -1, 2000)
    u = np.r_[np.linspace(0, 1, 20_001), tails, 1 - tails, np.nan]
    np.testing.assert_allclose(normal_quantile(u), ndtri(u), rtol=2e-15)
    assert normal_quantile(u[:6].reshape(2, 3)[:, :2]).shape == (2, 2)


def test_the_sine_is_numpys():
    sine_of, x = kernel(lambda x: sine(x)), np.linspace(-np.pi / 2, np.pi / 2, 101)
    np.testing.assert_allclose([*map(sine_of, x)], np.sin(x), rtol=0, atol=4e-16)


def test_the_spline_is_scipys_and_has_a_slope_of_one_past_its_ends():
    rng = np.random.default_rng(1)
    x, y, slope = np.cumsum(rng.exponential(size=50) ** 3), *rng.normal(size=(2, 50))
    at, spline = np.r_[x, rng.uniform(x[0], x[-1], 1000)], _Spline.through(x, y, slope)
    np.testing.assert_allclose(spline.at(at), CubicHermiteSpline(x, y, slope)(at), atol=1e-12)
    beyond = spline.at([x[0] - 2, x[-1] + 2, -np.inf, np.inf, np.nan])
    np.testing.assert_allclose(beyond, [y[0] - 2, y[-1] + 2, -np.inf, np.inf, np.nan])
