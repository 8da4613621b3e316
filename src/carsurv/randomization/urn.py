"""Wei's (1978) urn within strata."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from carsurv.common.settings import Number
from carsurv.numerics.arrays import Codes, Flags, Words
from carsurv.numerics.compiler import kernel
from carsurv.numerics.streams import WORD_RANGE
from carsurv.randomization.design import Design, stratum_of

# Stands in for an empty urn: it turns 0/0 into 1/2 and is lost in any later sum.
_TRACE = 1e-200


@kernel
def _assign_from_urn(
    strata: Codes, count: int, words: Words, start: float, added: float, treated: Flags
) -> None:
    """P(treated) = (s + ω × controls) / (2s + ωk), which is 1/2 − ωD / (2(2s + ωk))."""
    treatment_balls = np.full((count, words.shape[1]), start)
    all_balls = np.full((count, words.shape[1]), 2 * start)
    for i in range(len(words)):
        for s in range(words.shape[1]):
            z = stratum_of(strata, i, s)
            arm = (words[i, s] + 0.5) * all_balls[z, s] < treatment_balls[z, s] * WORD_RANGE
            treatment_balls[z, s] += added * (1 - arm)
            all_balls[z, s] += added
            treated[i, s] = arm


class Urn(Design):
    """Each stratum draws from an urn that gains balls of the arm not drawn."""

    takes_unequal_allocation: ClassVar[bool] = False

    method: Literal["urn"] = "urn"
    s: Annotated[Number, Field(ge=0, le=1e9)] = 1.0
    """The balls of each arm at the start."""
    omega: Annotated[Number, Field(ge=0, le=1e9)] = 1.0
    """The balls added after each draw."""

    @property
    def nu(self) -> float:
        return 1 / 3 if self.omega > 0 else 1.0

    def _assign(self, strata: Codes, levels: Codes, words: Words, treated: Flags) -> None:
        _assign_from_urn(strata, len(levels), words, max(self.s, _TRACE), self.omega, treated)
