"""Minimization (Taves, 1974; Pocock and Simon, 1975) and its extension by Hu and Hu (2012)."""

from functools import lru_cache
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from carsurv.common.settings import Number, Several, mistake, setting
from carsurv.numerics.arrays import Arms, Codes, Flags, Floats, Integers, Words
from carsurv.numerics.columns import COLUMNS, count_table, load, put
from carsurv.numerics.compiler import kernel
from carsurv.numerics.lanes import as_float, spread, where
from carsurv.randomization.coins import FavouringDesign, toss
from carsurv.randomization.design import Counts, threshold
from carsurv.randomization.virtual_arms import TIE, assign_virtual_arms, imbalances_after

Weight = Annotated[Number, Field(ge=0, le=1e6)]


@kernel
def _assign_two_arms(
    strata: Codes,
    margins: Integers,
    starts: Integers,
    weights: Floats,
    absolute: bool,
    imbalance: Integers,
    kept: Integers,
    words: Words,
    bias: int,
    treated: Arms,
) -> None:
    """The arm with the smaller weighted imbalance gets `bias` / 2³², and 1/2 on a tie.

    Treating rather than not changes a margin's D² by 4D and its |D| by 2 sign(D), so the choice
    needs only the sign of Σ w D or Σ w sign(D). `margins` is (measures, strata), counted from each
    measure's start in `imbalance`. Finding each lane's own margin is the slow part, so `kept`
    holds each margin and its D for the update. Each stage goes through all the sequences, since
    the processor overlaps the turns of a short loop but not those of a long one.
    """
    margin_of, before, columns = kept[0], kept[1], words.shape[1]
    for i in range(len(words)):
        for m in range(len(weights)):
            margin_in, table = margins[m], imbalance[starts[m] : starts[m + 1]]
            for s in range(0, columns, COLUMNS):
                margin = load(margin_in, load(strata, i, s), s)
                put(before, m, s, load(table, margin, s))
                if strata.ndim == 2:
                    put(margin_of, m, s, margin)
        for s in range(0, columns, COLUMNS):
            word = load(words, i, s)
            lean = spread(0.0, word)
            for m in range(len(weights)):
                d = load(before, m, s)
                if absolute:
                    d = where(d > 0, 1, where(d < 0, -1, d))
                lean += weights[m] * as_float(d)
            put(treated, i, s, toss(word, lean < -TIE, lean > TIE, bias))
        for m in range(len(weights)):
            table = imbalance[starts[m] : starts[m + 1]]
            for s in range(0, columns, COLUMNS):
                margin = load(margin_of, m, s) if strata.ndim == 2 else margins[m, strata[i]]
                d = load(before, m, s)
                put(table, margin, s, where(load(treated, i, s) > 0, d + 1, d - 1))


@kernel
def _rerun_with_equal_weights(
    strata: Codes,
    margins: Codes,
    absolute: bool,
    imbalance: Integers,
    words: Words,
    bias: int,
    treated: Flags,
) -> None:
    """The same rule in a few instructions, where all the sequences share their (patients,) strata.

    The sum is then of whole numbers, which must fit the type of `imbalance`.
    """
    for i in range(len(words)):
        for s in range(0, words.shape[1], COLUMNS):
            lean = load(imbalance, 0, s) * 0
            for m in range(len(margins)):
                d = load(imbalance, margins[m, strata[i]], s)
                lean = lean + (where(d > 0, 1, where(d < 0, -1, d)) if absolute else d)
            arm = toss(load(words, i, s), lean < 0, lean > 0, bias)
            put(treated, i, s, arm)
            for m in range(len(margins)):
                d = load(imbalance, margins[m, strata[i]], s)
                put(imbalance, margins[m, strata[i]], s, where(arm, d + 1, d - 1))


@lru_cache(maxsize=4)
def _weighted_margins(table: bytes, weights: tuple[float, ...]) -> tuple[Codes, Floats]:
    """From the table of `Strata.levels`, which is mostly the same for one trial as for the next."""
    levels = np.frombuffer(table, np.uint32).reshape(-1, len(weights) - 2)
    # The whole trial and each stratum are margins too, numbered after the factors' levels.
    margins = np.empty((len(levels), len(weights)), np.uint32)
    margins[:, :-2] = levels
    margins[:, -2] = whole_trial = int(levels.max()) + 1
    margins[:, -1] = np.arange(whole_trial + 1, whole_trial + 1 + len(levels))
    used = [m for m, weight in enumerate(weights) if weight > 0]
    return margins.T.take(used, axis=0), np.array([weights[m] / max(weights) for m in used])


class _Marginal(FavouringDesign):
    stream_settings: ClassVar[tuple[str, ...]] = ("imbalance", "weights")

    imbalance: Literal["squared", "absolute"] = setting(
        "squared", "How each margin's imbalance enters the sum."
    )
    weights: Annotated[Several[Weight], Field(min_length=1)] | None = setting(
        None, "One weight for each stratification factor, in their order. By default all are 1."
    )

    @model_validator(mode="after")
    def _check_weights(self) -> Self:
        if self.weights is not None and not any((*self.weights, *self._other_weights())):
            raise mistake("at least one weight must be above 0", "weights")
        return self

    def _other_weights(self) -> tuple[float, float]:
        """The weights of the overall imbalance and of the stratum's own."""
        return 0.0, 0.0

    def _margins_balanced(self, factors: int) -> int:
        return factors + sum(weight > 0 for weight in self._other_weights())

    def nanoseconds(self, factors: int, is_rerun: bool) -> float:
        """A range is found anew for each virtual arm."""
        ranges = sum(self.parts()) / 8 if self.imbalance == "absolute" else 0
        return super().nanoseconds(factors, is_rerun) * (1 + ranges)

    @property
    def nu(self) -> float | None:
        if self.is_fair:
            return 1.0
        return 0.0 if self._other_weights()[1] > 0 else None

    def factor_mismatch(self, factors: int) -> str | None:
        if factors == 0:
            return f"{self.method} needs at least one stratification factor"
        if self.weights is not None and len(self.weights) != factors:
            return f"{len(self.weights)} weights are given for {factors} stratification factors"
        return None

    def _weights(self, factors: int) -> list[float]:
        """Of each factor, of the whole trial and of the stratum."""
        return [*(self.weights or [1.0] * factors), *self._other_weights()]

    def imbalances(self, counts: Counts) -> Floats:
        weights = np.array(self._weights(len(counts.in_margins)))
        return imbalances_after(np.vstack(counts), weights, self.imbalance == "absolute")

    def _measures(self, levels: Codes) -> tuple[Codes, Floats, bool]:
        """Each stratum's margins, their weights, and whether imbalances are absolute."""
        table, weights = levels.astype(np.uint32).tobytes(), tuple(self._weights(levels.shape[1]))
        return *_weighted_margins(table, weights), self.imbalance == "absolute"

    def _assign(self, strata: Codes, levels: Codes, words: Words, treated: Flags) -> None:
        if self.allocation != 0.5:
            self._assign_several(strata, levels, words, treated.view(np.uint8))
            return
        margins, weights, absolute = self._measures(levels)
        imbalance, bias = count_table(rows := int(margins.max()) + 1, words), threshold(self.p)
        if strata.ndim == 1 and weights.min() == 1 and len(weights) * len(words) < 2**15:
            _rerun_with_equal_weights(strata, margins, absolute, imbalance, words, bias, treated)
            return
        starts = np.append(margins.min(axis=1), rows).astype(np.uint32)
        measures = (margins - starts[:-1, None]).astype(imbalance.dtype), starts, weights, absolute
        kept = np.empty((2, len(weights), words.shape[1]), imbalance.dtype)
        arms = treated.view(np.uint8)
        _assign_two_arms(strata, *measures, imbalance, kept, words, bias, arms)

    def _assign_several(self, strata: Codes, levels: Codes, words: Words, arms: Arms) -> None:
        assign_virtual_arms(strata, *self._measures(levels), words, self.parts(), self.p, arms)


class Minimization(_Marginal):
    """Favour the arm that leaves the factors' margins least imbalanced."""

    version: ClassVar[int] = 1
    stream_settings = ()

    method: Literal["minimization"] = "minimization"


class HuHu(_Marginal):
    """Minimization that also counts the overall imbalance and that of the patient's stratum."""

    version: ClassVar[int] = 1
    stream_settings = ("overall_weight", "stratum_weight")

    method: Literal["hu_hu"] = "hu_hu"
    overall_weight: Weight = setting(1.0, "The weight of the imbalance in the whole trial.")
    stratum_weight: Weight = setting(1.0, "The weight of the imbalance in the patient's stratum.")

    def _other_weights(self) -> tuple[float, float]:
        return self.overall_weight, self.stratum_weight
