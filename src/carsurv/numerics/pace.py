"""How slow this machine is. It scales every estimate of time, and changes no result.

The estimates are written for one core of an AMD Zen 5 that keeps to AVX2.
"""

import math
import os
import time
from contextlib import suppress
from functools import cache

import numpy as np
from llvmlite.binding import get_host_cpu_features, get_host_cpu_name
from scipy.special import ndtri

from carsurv.common.digests import digest
from carsurv.common.errors import InputError
from carsurv.common.files import write_text
from carsurv.numerics.cache_folder import cache_folders

SLOWNESS_VARIABLE = "CARSURV_SLOWNESS"
_REFERENCE_SECONDS = 1e-4
_WITH_AVX_512 = 0.75


def _measure() -> float:
    """By plain arithmetic, since a kernel might have to be compiled first. It takes about 0.1 s."""
    uniforms, seconds = np.random.default_rng(0).random(10_000), []
    for _ in range(500):
        start = time.perf_counter()
        ndtri(uniforms)
        seconds.append(time.perf_counter() - start)
    features = os.environ.get("NUMBA_CPU_FEATURES") or get_host_cpu_features().flatten()
    slowness = float(np.median(seconds)) / _REFERENCE_SECONDS
    return slowness * _WITH_AVX_512 if "+avx512f" in features else slowness


def _positive(text: str) -> float:
    if not 0 < (number := float(text)) < math.inf:
        raise ValueError(text)
    return number


@cache
def slowness() -> float:
    """It is measured once for each kind of processor, so that plans do not vary between runs."""
    if given := os.environ.get(SLOWNESS_VARIABLE):
        try:
            return _positive(given)
        except ValueError:
            cause = f"expected a number above 0, but found {given!r}"
            raise InputError(f"{SLOWNESS_VARIABLE}: {cause}") from None
    processor = get_host_cpu_name(), os.environ.get("NUMBA_CPU_FEATURES")
    records = [folder / f"slowness-{digest(processor)}" for folder in cache_folders()]
    for record in records:
        with suppress(OSError, ValueError):
            return _positive(record.read_text())
    measured = f"{_measure():.2g}"
    for record in records:
        with suppress(OSError):
            write_text(record, measured)
            break
    return float(measured)


def as_seconds(nanoseconds: float) -> float:
    """From the reference machine's nanoseconds to this one's seconds."""
    return nanoseconds * 1e-9 * slowness()
