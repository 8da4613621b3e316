import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from carsurv.numerics.rows import count_in_rows, sort_rows

AWKWARD = [0.0, 0.3, 0.1 + 0.2, 1.0, np.nextafter(1, 2), 5e-324, -1.0, -2.0, np.inf, -np.inf]
VALUES = st.sampled_from(AWKWARD) | st.floats(0, 1e300)


@pytest.mark.parametrize("descending", [False, True])
@given(arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=40), elements=VALUES))
def test_it_is_numpys_stable_sort(descending, values):
    expected = np.argsort(-values if descending else values, axis=1, kind="stable")
    order, ordered = sort_rows(values, descending)
    np.testing.assert_array_equal(order, expected)
    np.testing.assert_array_equal(ordered, np.take_along_axis(values, expected, axis=1))


@pytest.mark.parametrize("n", [2000, 2001])
def test_long_rows_with_ties_near_ties_and_negative_values(n):
    rng = np.random.default_rng(n)
    spread, steps = rng.exponential(size=n), rng.integers(5, size=n)
    values = np.array([spread, steps, 1 + steps * 2e-16, spread - 1, 1 + spread * 1e-4])
    for sign in (1, -1):
        expected = np.argsort(sign * values, axis=1, kind="stable")
        np.testing.assert_array_equal(sort_rows(values, descending=sign < 0)[0], expected)


@given(arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=40)))
def test_counts(flags):
    np.testing.assert_array_equal(count_in_rows(flags), flags.sum(axis=1))


@pytest.mark.parametrize("n", [255, 256, 65_535, 65_536])
def test_a_full_row_does_not_overflow_its_count(n):
    assert (count_in_rows(np.ones((2, n), bool)) * n).tolist() == [n * n, n * n]


@pytest.mark.parametrize("sign", [1, -1])
@given(st.integers(0, 10**6), st.floats(0, 0.6))
def test_long_rows_that_are_mostly_in_order(sign, seed, share):
    """As a large trial's times are, with ties, and with patients outside the analysis."""
    rng = np.random.default_rng(seed)
    values = np.sort(rng.integers(-500, 500, (3, 2100)), axis=1) * 1.0
    moved = rng.random(values.shape) < share * np.c_[[0, 0.5, 1]]
    values[moved] = rng.choice([np.inf, np.inf, *range(400, 500)], moved.sum())
    order, ordered = sort_rows(sign * values, descending=sign < 0)
    np.testing.assert_array_equal(order, np.argsort(values, axis=1, kind="stable"))
    np.testing.assert_array_equal(ordered, sign * np.sort(values, axis=1))
