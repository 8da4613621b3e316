"""Resamples in blocks small enough to stay in the processor's cache."""

from functools import cache

import numpy as np

from carsurv.numerics.arrays import Integers
from carsurv.numerics.columns import COLUMNS

_VALUES_IN_BLOCK = 56_000


@cache
def resample_blocks(resamples: int, patients: int) -> list[tuple[Integers, slice]]:
    """Each block's numbers, filled up to whole vectors, and the resamples that it is wanted for."""
    size = max(1, _VALUES_IN_BLOCK // patients // COLUMNS) * COLUMNS
    spans = [slice(first, min(first + size, resamples)) for first in range(0, resamples, size)]
    return [(np.arange(span.start, span.stop + -span.stop % COLUMNS), span) for span in spans]
