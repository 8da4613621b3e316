"""A coin that favours the lagging arm of a stratum: the rule behind two designs."""

from carsurv.numerics.arrays import Codes, Flags, Words
from carsurv.numerics.columns import COLUMNS, new_table, put, take
from carsurv.numerics.compiler import kernel
from carsurv.numerics.lanes import where
from carsurv.randomization.design import FAIR


@kernel
def assign_by_coin(
    strata: Codes, count: int, words: Words, tolerated: int, bias: int, treated: Flags
) -> None:
    """P(treated) is 1/2 while |D| ≤ `tolerated`; beyond, the lagging arm gets `bias` / 2³².

    D is treated minus control in the patient's stratum.
    """
    imbalance = new_table(count, words.shape[1])
    for i in range(len(words)):
        for s in range(0, words.shape[1], COLUMNS):
            z = take(strata, i, s)
            d = take(imbalance, z, s)
            chance = where(d < -tolerated, bias, where(d > tolerated, 2 * FAIR - bias, FAIR))
            arm = take(words, i, s) < chance
            put(imbalance, z, s, d + where(arm, 1, -1))
            put(treated, i, s, arm)
