"""A coin that favours the lagging arm: the rule behind several designs."""

from carsurv.numerics.arrays import Codes, Flags, Integers, Words
from carsurv.numerics.columns import COLUMNS, load, put
from carsurv.numerics.compiler import inline, kernel
from carsurv.numerics.lanes import Lanes, where
from carsurv.randomization.design import FAIR


@inline
def toss(word: Lanes, lags: Lanes, leads: Lanes, bias: int) -> Lanes:
    """Treat with the chance `bias` / 2³² if treatment lags, the rest if it leads, and else 1/2."""
    # A bias of 2³² does not fit in a word, but one less does.
    return where(lags, word <= bias - 1, where(leads, word < 2 * FAIR - bias, word < FAIR))


@kernel
def assign_by_coin(
    strata: Codes, imbalance: Integers, words: Words, tolerated: int, bias: int, treated: Flags
) -> None:
    """The coin is fair while |D| ≤ `tolerated`. D is treated minus control in the stratum."""
    for i in range(len(words)):
        for s in range(0, words.shape[1], COLUMNS):
            z = load(strata, i, s)
            d = load(imbalance, z, s)
            arm = toss(load(words, i, s), d < -tolerated, d > tolerated, bias)
            put(imbalance, z, s, where(arm, d + 1, d - 1))
            put(treated, i, s, arm)
