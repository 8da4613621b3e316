import numpy as np
import pytest
from scipy.stats.qmc import Sobol

from carsurv.numerics.sobol import sobol_points


@pytest.mark.parametrize(("dimensions", "count"), [(1, 2), (5, 4096), (11, 2**14)])
def test_the_points_are_scipys(dimensions, count):
    expected = Sobol(dimensions, scramble=False).random(count).T + 0.5 / count
    assert np.array_equal(sobol_points(dimensions, count), expected)
