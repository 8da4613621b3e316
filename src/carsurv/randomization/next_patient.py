"""One more patient's arm, from the arms that the earlier patients were given."""

from typing import NamedTuple

import numpy as np

from carsurv.numerics.arrays import Floats, Integers, Words
from carsurv.numerics.streams import WORD_RANGE
from carsurv.randomization.design import Counts, Design
from carsurv.randomization.strata import Strata


class Step(NamedTuple):
    """The arrays are by arm, the control's first."""

    arm: int
    chances: Floats
    imbalances: Floats | None = None
    """The least that each arm could leave, if the design goes by that."""


def picked(chances: Floats, word: int) -> int:
    edges = chances.cumsum()
    return int((edges[:-1] <= (word + 0.5) / WORD_RANGE * edges[-1]).sum())


def counts_before(strata: Strata, columns: Integers, width: int) -> Counts:
    """Of the patients who have `columns`, for the one after them."""
    codes, rows = strata.codes[0, : len(columns) + 1], np.eye(width, dtype=int)[columns]
    shares_level = strata.levels[codes[:-1]] == strata.levels[codes[-1]]
    return Counts(shares_level.T @ rows, rows.sum(axis=0), (codes[:-1] == codes[-1]) @ rows)


def _virtual_history(design: Design, strata: Strata, arms: Integers, words: Words) -> Integers:
    """Which of its virtual arms each patient had, since a file records only the real one.

    Each patient's word picks it again. If that gives another real arm, as it may once a factor has
    been corrected, the word picks among those of the recorded arm.
    """
    real = np.array(design.virtual_arms)
    if len(real) == design.arms:
        return real.argsort()[arms]
    by_margin, by_stratum = (
        np.zeros((k, len(real)), int) for k in (len(strata.values), strata.count)
    )
    overall, found = np.zeros(len(real), int), np.empty(len(arms), int)
    for i, (stratum, arm) in enumerate(zip(strata.codes[0], arms, strict=False)):
        margins = strata.levels[stratum]
        chances = design.chances(Counts(by_margin[margins], overall, by_stratum[stratum]))
        assert chances is not None
        if real[k := picked(chances, int(words[i]))] != arm:
            its = chances * (real == arm)
            k = picked(
                its if its.any() else 1.0 * (real == arm), int(words[i]) * 65_537 % WORD_RANGE
            )
        found[i] = k
        for counts, rows in ((by_margin, margins), (by_stratum, stratum), (overall[None], 0)):
            counts[rows, k] += 1
    return found


def next_step(design: Design, strata: Strata, arms: Integers, words: Words) -> Step | None:
    """`strata` and `words` end with the new patient's. None if counts do not tell."""
    real = np.array(design.virtual_arms)
    counts = counts_before(strata, _virtual_history(design, strata, arms, words), len(real))
    if (chances := design.chances(counts)) is None:
        return None
    left = design.imbalances(counts)
    least = None if left is None else np.array([left[real == a].min() for a in range(design.arms)])
    return Step(
        int(real[picked(chances, int(words[-1]))]), np.bincount(real, chances).astype(float), least
    )
