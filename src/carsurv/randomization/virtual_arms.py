"""Unequal allocation for designs that favour a lagging arm.

Tilting a coin towards a 2:1 target makes a patient's chance of treatment depend on the position
in the sequence. Balancing three equal virtual arms and calling two of them treatment does not:
by symmetry the chance is 2/3 at every position (Kuznetsova and Tymofyeyev, 2012).
"""

import numpy as np

from carsurv.numerics.arrays import Codes, Flags, Floats, Words
from carsurv.numerics.compiler import kernel
from carsurv.numerics.streams import WORD_RANGE
from carsurv.randomization.design import stratum_of

# Weighted sums this close are tied. Weights are scaled so that the largest is 1.
TIE = 1e-9


@kernel
def assign_virtual_arms(
    strata: Codes,
    margins: Codes,
    weights: Floats,
    absolute: bool,
    words: Words,
    parts: tuple[int, int],
    p: float,
    treated: Flags,
) -> None:
    """With probability 2p − 1 take one of the best virtual arms, otherwise any.

    With two arms that gives the better one probability p. An arm's cost is the weighted sum, over
    the `margins` (strata, measures) of the patient's stratum, of the variance of the arms' counts
    after adding the patient to it or, if `absolute`, of their range.
    """
    treated_arms, arms = parts
    counts = np.zeros((words.shape[1], margins.max() + 1, arms), np.int32)
    cost = np.empty(arms)
    for i in range(len(words)):
        for s in range(words.shape[1]):
            z = stratum_of(strata, i, s)
            lowest = np.inf
            for arm in range(arms):
                total = 0.0
                for m in range(len(weights)):
                    # The variance rises with the arm's own count, and by nothing else that varies.
                    measure = counts[s, margins[z, m], arm]
                    if absolute:
                        most = least = measure + 1
                        for other in range(arms):
                            after = counts[s, margins[z, m], other] + (other == arm)
                            most, least = max(most, after), min(least, after)
                        measure = most - least
                    total += weights[m] * measure
                cost[arm], lowest = total, min(lowest, total)
            best = 0
            for arm in range(arms):
                best += cost[arm] < lowest + TIE
            base, bonus = (2 - 2 * p) / arms, (2 * p - 1) / best
            uniform, chosen = (words[i, s] + 0.5) / WORD_RANGE, 0
            for arm in range(arms - 1):
                uniform -= base + bonus * (cost[arm] < lowest + TIE)
                chosen += uniform > 0
            for m in range(len(weights)):
                counts[s, margins[z, m], chosen] += 1
            treated[i, s] = chosen < treated_arms
