"""Random numbers as a pure function of what they are for.

The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). Its key is a digest of a
stream's purpose, and its counter is (position, resample, replicate). No state passes from one
number to the next, so cores, chunks and order cannot change a result.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from carsurv.common.digests import digest
from carsurv.numerics.arrays import Floats, Integers, Words
from carsurv.numerics.columns import COLUMNS, padded, put, take
from carsurv.numerics.compiler import inline, kernel
from carsurv.numerics.lanes import spread

WORD_RANGE = 2**32
_LOW = np.uint64(WORD_RANGE - 1)
_ZERO, _HALF = np.uint64(0), np.uint64(32)
_BITS_OF_ONE = np.float64(1).view(np.uint64)


@inline
def _round(state: tuple[Any, ...]) -> tuple[Any, ...]:
    k0, k1, x0, x1, x2, x3 = state
    first = np.uint64(0xD2511F53) * (x0 & _LOW)
    second = np.uint64(0xCD9E8D57) * (x2 & _LOW)
    x0, x2 = (second >> _HALF) ^ x1 ^ k0, (first >> _HALF) ^ x3 ^ k1
    return k0 + np.uint64(0x9E3779B9), k1 + np.uint64(0xBB67AE85), x0, second, x2, first


@inline
def philox(key: Any, x0: Any, x1: Any, x2: Any, x3: Any) -> tuple[Any, Any, Any, Any]:
    """Four random 32-bit words for a 64-bit key and a counter of four words: uint64s, or lanes."""
    # With no loop, LLVM can finish some lanes before it starts others, so they fit in registers.
    halfway = _round(_round(_round(_round(_round((key & _LOW, key >> _HALF, x0, x1, x2, x3))))))
    _, _, x0, x1, x2, x3 = _round(_round(_round(_round(_round(halfway)))))
    return x0 & _LOW, x1 & _LOW, x2 & _LOW, x3 & _LOW


@kernel
def _fill_words(key: Any, counters: Words, words: Words) -> None:
    """`counters` has two rows: each column's resample and its replicate."""
    for s in range(0, words.shape[1], COLUMNS):
        resample, replicate = take(counters, 0, s), take(counters, 1, s)
        for block in range(len(words) // 4):
            position, unused = spread(block, resample), spread(0, resample)
            a, b, c, d = philox(key, position, resample, replicate, unused)
            put(words, 4 * block, s, a)
            put(words, 4 * block + 1, s, b)
            put(words, 4 * block + 2, s, c)
            put(words, 4 * block + 3, s, d)


@inline
def _uniform(high: Any, low: Any) -> float:
    """(k + 1/2) / 2⁵², for the first 52 bits k of two words. AVX2 cannot convert such a k."""
    from_one_to_two = _BITS_OF_ONE | (high << np.uint64(20)) | (low >> np.uint64(12))
    return np.uint64(from_one_to_two).view(np.float64) - (1 - 2.0**-53)


@kernel
def _fill_uniforms(key: Any, replicates: Integers, uniforms: Floats) -> None:
    for r in range(len(replicates)):
        replicate, row = np.uint64(replicates[r]), uniforms[r]
        for pair in range(len(row) // 2):
            a, b, c, d = philox(key, np.uint64(pair), _ZERO, replicate, _ZERO)
            row[2 * pair], row[2 * pair + 1] = _uniform(a, b), _uniform(c, d)


@dataclass(frozen=True)
class Stream:
    """An endless table of random numbers, named by its purpose."""

    key: int

    @classmethod
    def named(cls, *purpose: Any) -> "Stream":
        return cls(int(digest(*purpose), 16))

    def branch(self, *purpose: Any) -> "Stream":
        """An independent stream for one part of this one's purpose."""
        return Stream.named(self.key, *purpose)

    def uniforms(self, replicates: Integers, n: int) -> Floats:
        """Uniforms of shape (replicates, n), never 0 or 1."""
        uniforms = np.empty((len(replicates), n + n % 2))
        _fill_uniforms(np.uint64(self.key), replicates, uniforms)
        return uniforms[:, :n]

    def words(self, replicates: Integers | int, n: int, resamples: Integers | int = 0) -> Words:
        """32-bit words of shape (n, columns): a column for each replicate or resample given."""
        counters = np.empty((2, max(np.size(replicates), np.size(resamples))), np.uint32)
        counters[0], counters[1] = resamples, replicates
        whole = padded(counters)
        words = np.empty((n + -n % 4, whole.shape[1]), np.uint32)
        _fill_words(np.uint64(self.key), whole, words)
        return words[:n, : counters.shape[1]]


def sobol_points(dimensions: int, count: int) -> Floats:
    """Evenly spread points, (dimensions, count), each in the middle of its cell."""
    from scipy.stats.qmc import Sobol

    return Sobol(dimensions, scramble=False).random(count).T + 0.5 / count
