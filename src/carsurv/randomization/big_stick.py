"""The big stick design (Soares and Wu, 1983) within strata."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from carsurv.common.settings import Whole, setting
from carsurv.numerics.arrays import Codes, Flags, Floats, Words
from carsurv.numerics.columns import count_table
from carsurv.randomization.coin import assign_by_coin
from carsurv.randomization.design import Counts, Design, threshold


class BigStick(Design):
    """A fair coin, until a stratum's imbalance reaches a bound and the lagging arm is forced."""

    version: ClassVar[int] = 1
    takes_unequal_allocation: ClassVar[bool] = False
    works_within_strata = True
    stream_settings = ("max_imbalance",)

    method: Literal["big_stick"] = "big_stick"
    max_imbalance: Annotated[Whole, Field(ge=1, le=10_000)] = setting(
        3, "The largest difference between the arms' sizes in a stratum."
    )

    @property
    def nu(self) -> float:
        return 0.0

    def largest_imbalance(self) -> float:
        return self.max_imbalance / 2

    def chances(self, counts: Counts) -> Floats:
        leads = counts.in_stratum - counts.in_stratum[::-1]
        return (1 - np.sign(leads) * (np.abs(leads) >= self.max_imbalance)) / 2

    def _assign(self, strata: Codes, levels: Codes, words: Words, treated: Flags) -> None:
        imbalance = count_table(len(levels), words)
        assign_by_coin(strata, imbalance, words, self.max_imbalance - 1, threshold(1), treated)
