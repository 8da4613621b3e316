"""Efron's (1971) biased coin within strata."""

from typing import ClassVar, Literal

import numpy as np

from carsurv.numerics.arrays import Arms, Codes, Flags, Floats, Words
from carsurv.numerics.columns import count_table
from carsurv.randomization.coin import assign_by_coin
from carsurv.randomization.design import Counts, threshold
from carsurv.randomization.favouring import Favouring
from carsurv.randomization.virtual_arms import assign_virtual_arms, imbalances_after


class BiasedCoin(Favouring):
    """Within each stratum, the lagging arm gets probability p."""

    version: ClassVar[int] = 1
    works_within_strata = True
    stream_settings = ()

    method: Literal["biased_coin"] = "biased_coin"

    @property
    def nu(self) -> float:
        return 1.0 if self.is_fair else 0.0

    def imbalances(self, counts: Counts) -> Floats:
        return imbalances_after(counts.in_stratum[None], np.ones(1), False)

    def _assign(self, strata: Codes, levels: Codes, words: Words, treated: Flags) -> None:
        if self.allocation == 0.5:
            imbalance = count_table(len(levels), words)
            assign_by_coin(strata, imbalance, words, 0, threshold(self.p), treated)
        else:
            self._assign_several(strata, levels, words, treated.view(np.uint8))

    def _assign_several(self, strata: Codes, levels: Codes, words: Words, arms: Arms) -> None:
        itself = np.arange(len(levels), dtype=np.uint32).reshape(1, -1)
        assign_virtual_arms(strata, itself, np.ones(1), False, words, self.parts(), self.p, arms)
