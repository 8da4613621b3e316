"""Sums over risk sets in plain numpy, for estimates that only a real trial needs."""

import numpy as np

from carsurv.numerics.arrays import Flags, Floats


def running_sum(values: Floats, restarts: Flags) -> Floats:
    """Cumulative sums along the last axis, starting again wherever `restarts` is set."""
    totals = np.cumsum(values, axis=-1)
    before = (totals - values)[..., restarts]
    return totals - before[..., np.cumsum(restarts) - 1]
