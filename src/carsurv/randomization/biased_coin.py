"""Efron's (1971) biased coin within strata."""

from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from carsurv.numerics.arrays import Codes, Flags, Words
from carsurv.randomization.coin import assign_by_coin
from carsurv.randomization.design import Bias, Design, threshold
from carsurv.randomization.virtual_arms import assign_virtual_arms


class BiasedCoin(Design):
    """Within each stratum, the lagging arm gets probability p."""

    version: ClassVar[int] = 1
    stream_settings = ("p",)

    method: Literal["biased_coin"] = "biased_coin"
    p: Bias = 2 / 3
    """The probability of the lagging arm, from 1/2 to 1."""

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        self.allocation_parts()
        return self

    @property
    def nu(self) -> float:
        return 0.0 if self.p > 0.5 else 1.0

    def _assign(self, strata: Codes, levels: Codes, words: Words, treated: Flags) -> None:
        if self.allocation == 0.5:
            assign_by_coin(strata, len(levels), words, 0, threshold(self.p), treated)
        else:
            itself = np.arange(len(levels), dtype=np.uint32).reshape(1, -1)
            parts = self.allocation_parts()
            assign_virtual_arms(strata, itself, np.ones(1), False, words, parts, self.p, treated)
