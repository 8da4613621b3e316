"""Designs that toss a coin for each patient: simple, biased coin, big stick and urn.

They are those of Efron (1971), Soares and Wu (1983) and Wei (1978), each within strata.
"""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from carsurv.common.settings import Number, Whole, setting
from carsurv.numerics.arrays import Arms, Codes, Flags, Floats, Integers, Words
from carsurv.numerics.columns import COLUMNS, count_table, load, put
from carsurv.numerics.compiler import inline, kernel
from carsurv.numerics.lanes import Lanes, as_float, where
from carsurv.numerics.streams import WORD_RANGE
from carsurv.randomization.design import FAIR, Bias, Counts, Design, arms_at, threshold
from carsurv.randomization.virtual_arms import (
    as_for_two_arms,
    assign_virtual_arms,
    imbalances_after,
    real_arms_of,
)

# The balls of each arm that an urn starts with when s = 0. An empty urn would make the first
# patient's chance 0/0. This makes it 1/2, and is too small to show once a ball has been added.
_NEARLY_EMPTY = 1e-200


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


class FavouringDesign(Design):
    takes_several_arms = True
    stream_settings: ClassVar[tuple[str, ...]] = ("p",)

    p: Bias = setting(2 / 3, "The probability of the arm that balances best, from 1/2 to 1.")

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        self.parts()
        return self

    @property
    def is_fair(self) -> bool:
        """It favours no arm, and so is simple randomization."""
        return self.p == 0.5 and self.ratio is None

    @property
    def can_force(self) -> bool:
        return self.p == 1

    @property
    def virtual_arms(self) -> tuple[int, ...]:
        return tuple(real_arms_of(self.parts()).tolist())

    def chances(self, counts: Counts) -> Floats | None:
        if (left := self.imbalances(counts)) is None:
            return None
        p, is_best = as_for_two_arms(self.p, self.parts()), np.isclose(left, left.min(), 1e-13, 0)
        return (2 - 2 * p) / len(left) + (2 * p - 1) * is_best / is_best.sum()

    def _margins_balanced(self, factors: int) -> int:
        return 1

    def nanoseconds(self, factors: int, is_rerun: bool) -> float:
        virtual_arms = sum(self.parts())
        for_each_margin = 1 if virtual_arms == 2 else 1.5 * virtual_arms
        coins = self._margins_balanced(factors) * for_each_margin
        return coins * super().nanoseconds(factors, is_rerun)

    def _pair_settings(self, control: int, treated: int) -> dict[str, Any]:
        bias = as_for_two_arms(self.p, self.parts())
        return super()._pair_settings(control, treated) | {"p": bias}


class BiasedCoin(FavouringDesign):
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
