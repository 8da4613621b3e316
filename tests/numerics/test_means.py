import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from carsurv.numerics.means import Mean, mean_of


@given(st.lists(st.floats(-1e305, 1e305), min_size=1, max_size=40))
def test_a_mean_has_the_exact_sum(values):
    assert mean_of(np.array([*values, np.nan, np.inf])) == math.fsum(values) / len(values)


def test_batches_do_not_change_a_mean():
    values, mean = np.random.default_rng(1).lognormal(0, 5, 10_000), Mean()
    for batch in np.array_split(values[::-1], 7):
        mean.add(batch)
    assert mean.value == mean_of(values) == math.fsum(values) / 10_000
