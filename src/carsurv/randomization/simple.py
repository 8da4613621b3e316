"""Simple randomization."""

from typing import ClassVar, Literal

import numpy as np

from carsurv.numerics.arrays import Codes, Flags, Words
from carsurv.numerics.streams import WORD_RANGE
from carsurv.randomization.design import Design, threshold


class Simple(Design):
    """An independent coin for each patient."""

    version: ClassVar[int] = 1
    stream_settings = ()

    method: Literal["simple"] = "simple"

    @property
    def nu(self) -> float:
        return 1.0

    def _assign(self, strata: Codes, levels: Codes, words: Words, treated: Flags) -> None:
        np.less(words, min(threshold(self.allocation), WORD_RANGE - 1), out=treated)
