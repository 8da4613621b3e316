"""Resamples in blocks small enough to stay in the processor's cache."""

from functools import cache

import numpy as np

from carsurv.numerics.arrays import Integers
from carsurv.numerics.lanes import WIDE

_VALUES_IN_BLOCK = 32_000


@cache
def resample_blocks(resamples: int, patients: int) -> list[Integers]:
    """Split the resamples' numbers into blocks of whole vectors."""
    size = max(1, _VALUES_IN_BLOCK // patients // len(WIDE)) * len(WIDE)
    return [np.arange(first, min(first + size, resamples)) for first in range(0, resamples, size)]
