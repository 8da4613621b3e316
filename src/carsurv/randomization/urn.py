"""Wei's (1978) urn within strata."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from carsurv.common.settings import Number, setting
from carsurv.numerics.arrays import Codes, Flags, Floats, Integers, Words
from carsurv.numerics.columns import COLUMNS, count_table, load, put
from carsurv.numerics.compiler import kernel
from carsurv.numerics.lanes import as_float, where
from carsurv.numerics.streams import WORD_RANGE
from carsurv.randomization.design import Counts, Design

# The balls of each arm that an urn starts with when s = 0. An empty urn would make the first
# patient's chance 0/0. This makes it 1/2, and is too small to show once a ball has been added.
_NEARLY_EMPTY = 1e-200


@kernel
def _assign_from_urn(
    strata: Codes,
    patients: Integers,
    controls: Integers,
    words: Words,
    start: float,
    added: float,
    treated: Flags,
) -> None:
    """P(treated) = (s + ω × controls) / (2s + ωk), which is 1/2 − ωD / (2(2s + ωk))."""
    for i in range(len(words)):
        for s in range(0, words.shape[1], COLUMNS):
            z = load(strata, i, s)
            k, c = load(patients, z, s), load(controls, z, s)
            uniform = (as_float(load(words, i, s)) + 0.5) * (1 / WORD_RANGE)
            arm = uniform * (2 * start + added * as_float(k)) < start + added * as_float(c)
            put(patients, z, s, k + 1)
            put(controls, z, s, where(arm, c, c + 1))
            put(treated, i, s, arm)


class Urn(Design):
    """Each stratum draws from an urn that gains balls of the arm not drawn."""

    version: ClassVar[int] = 1
    takes_unequal_allocation: ClassVar[bool] = False
    works_within_strata = True
    stream_settings = ("s", "omega")

    method: Literal["urn"] = "urn"
    s: Annotated[Number, Field(ge=0, le=1e9)] = setting(1.0, "The balls of each arm at the start.")
    omega: Annotated[Number, Field(ge=0, le=1e9)] = setting(1.0, "The balls added after each draw.")

    @property
    def nu(self) -> float:
        return 1 / 3 if self.omega > 0 else 1.0

    @property
    def can_force(self) -> bool:
        return self.s == 0

    def chances(self, counts: Counts) -> Floats:
        balls = max(self.s, _NEARLY_EMPTY) + self.omega * counts.in_stratum[::-1]
        return balls / balls.sum()

    def _assign(self, strata: Codes, levels: Codes, words: Words, treated: Flags) -> None:
        start = max(self.s, _NEARLY_EMPTY)
        counts = count_table(len(levels), words), count_table(len(levels), words)
        _assign_from_urn(strata, *counts, words, start, self.omega, treated)
