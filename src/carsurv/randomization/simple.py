"""Simple randomization."""

from typing import ClassVar, Literal

import numpy as np

from carsurv.numerics.arrays import Arms, Codes, Flags, Floats, Words
from carsurv.numerics.streams import WORD_RANGE
from carsurv.randomization.design import Counts, Design, arms_at, threshold


class Simple(Design):
    """An independent coin for each patient."""

    version: ClassVar[int] = 1
    takes_several_arms = True
    works_within_strata = True
    stream_settings = ()

    method: Literal["simple"] = "simple"

    @property
    def nu(self) -> float:
        return 1.0

    @property
    def can_force(self) -> bool:
        return False

    def nanoseconds(self, factors: int, is_rerun: bool) -> float:
        return 0.2

    def chances(self, counts: Counts) -> Floats:
        return np.array(self.shares[::-1])

    def _assign_several(self, strata: Codes, levels: Codes, words: Words, arms: Arms) -> None:
        arms[:] = arms_at(words / WORD_RANGE, self.shares)

    def _assign(self, strata: Codes, levels: Codes, words: Words, treated: Flags) -> None:
        np.less(words, min(threshold(self.allocation), WORD_RANGE - 1), out=treated)
