"""Going through a real trial patient by patient, from the arms that are on record."""

from typing import NamedTuple

import numpy as np

from carsurv.numerics.arrays import Flags, Floats, Integers, Words
from carsurv.numerics.streams import WORD_RANGE
from carsurv.randomization.design import Counts, Design, Strata


class Replay(NamedTuple):
    """What the design gives each patient after those before them. The last may be a new one.

    Virtual arms are positions in `Design.virtual_arms`.
    """

    by_seed: Integers
    """The virtual arm that each patient's random number picks."""
    taken: Integers
    """The one that each recorded patient counts in."""
    chances: Floats
    """(patients, arms), the control's first."""
    imbalances: Floats | None = None
    """The least that each arm could leave for any new patient, if the design goes by that."""


def picked(chances: Floats, word: int) -> int:
    edges = chances.cumsum()
    return int((edges[:-1] <= (word + 0.5) / WORD_RANGE * edges[-1]).sum())


def goes_by_counts(design: Design, factors: int) -> bool:
    nobody = np.zeros(len(design.virtual_arms), int)
    return design.chances(Counts(np.tile(nobody, (factors, 1)), nobody, nobody)) is not None


def _within_arm(chances: Floats, is_of_arm: Flags, word: int) -> int:
    """A virtual arm of a recorded arm that the word did not pick. Its low bits pick afresh."""
    within = chances * is_of_arm
    return picked(within if within.any() else 1.0 * is_of_arm, word * 65_537 % WORD_RANGE)


def _least_imbalances(design: Design, counts: Counts) -> Floats | None:
    if (left := design.imbalances(counts)) is None:
        return None
    real = np.array(design.virtual_arms)
    return np.array([left[real == arm].min() for arm in range(design.arms)])


def replay(
    design: Design, strata: Strata, arms: Integers, virtual_arms: Integers, words: Words
) -> Replay:
    """For a design that `goes_by_counts`. A virtual arm of −1 is not on record, and is worked out.

    `strata` and `words` may have one patient more than there are `arms`.
    """
    real = np.array(design.virtual_arms)
    by_margin = np.zeros((len(strata.values), len(real)), int)
    by_stratum, overall = np.zeros((strata.count, len(real)), int), np.zeros(len(real), int)
    by_seed, taken = np.empty(len(words), int), virtual_arms.copy()
    chances_by_arm = np.empty((len(words), design.arms))
    for i, (stratum, word) in enumerate(zip(strata.codes[0], words.tolist(), strict=True)):
        margins = strata.levels[stratum]
        counts = Counts(by_margin[margins], overall, by_stratum[stratum])
        chances = design.chances(counts)
        assert chances is not None
        by_seed[i], chances_by_arm[i] = picked(chances, word), np.bincount(real, chances)
        if i == len(arms):
            return Replay(by_seed, taken, chances_by_arm, _least_imbalances(design, counts))
        if taken[i] < 0:
            agrees = real[by_seed[i]] == arms[i]
            taken[i] = by_seed[i] if agrees else _within_arm(chances, real == arms[i], word)
        by_margin[margins, taken[i]] += 1
        by_stratum[stratum, taken[i]] += 1
        overall[taken[i]] += 1
    return Replay(by_seed, taken, chances_by_arm)
