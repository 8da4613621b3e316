"""A coin that favours the lagging arm of a stratum: the rule behind two designs."""

import numpy as np

from carsurv.numerics.arrays import Codes, Flags, Words
from carsurv.numerics.compiler import kernel
from carsurv.randomization.design import FAIR, stratum_of


@kernel
def assign_by_coin(
    strata: Codes, count: int, words: Words, tolerated: int, bias: int, treated: Flags
) -> None:
    """P(treated) is 1/2 while |D| ≤ `tolerated`; beyond, the lagging arm gets `bias` / 2³².

    D is treated minus control in the patient's stratum.
    """
    imbalance = np.zeros((count, words.shape[1]), np.int32)
    tilt = bias - FAIR
    for i in range(len(words)):
        for s in range(words.shape[1]):
            z = stratum_of(strata, i, s)
            d = imbalance[z, s]
            arm = words[i, s] < FAIR + tilt * (np.int64(d < -tolerated) - np.int64(d > tolerated))
            imbalance[z, s] = d + 2 * arm - 1
            treated[i, s] = arm
