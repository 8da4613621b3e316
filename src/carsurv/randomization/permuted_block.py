"""Stratified permuted blocks (Zelen, 1974)."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from carsurv.common.settings import Several, Whole, mistake
from carsurv.numerics.arrays import Codes, Flags, Words
from carsurv.numerics.columns import COLUMNS, new_table, put, take
from carsurv.numerics.compiler import kernel
from carsurv.numerics.lanes import where
from carsurv.randomization.design import Design

# A block's state is one integer: places left × 2¹⁶ + treated places left.
_PLACE = 1 << 16


@kernel
def _assign_blocks(
    strata: Codes, count: int, words: Words, fresh_blocks: Codes, treated: Flags
) -> None:
    """P(treated) = treated places left / places left, which orders each block at random."""
    blocks = new_table(count, words.shape[1])
    sizes, first_block = np.uint32(len(fresh_blocks)), fresh_blocks[0]
    for i in range(len(words)):
        for s in range(0, words.shape[1], COLUMNS):
            z, word = take(strata, i, s), take(words, i, s)
            block = take(blocks, z, s)
            if sizes > 1:
                # The whole part of sizes × uniform picks a size; the rest is uniform again.
                block = where(block > 0, block, take(fresh_blocks, (word * sizes) >> 32, s))
                word = (word * sizes) & 0xFFFFFFFF
            block = where(block > 0, block, first_block)
            arm = (word * ((block >> 16) & 0xFFFF)) >> 32 < (block & 0xFFFF)
            put(blocks, z, s, block - where(arm, _PLACE + 1, _PLACE))
            put(treated, i, s, arm)


class PermutedBlock(Design):
    """Within each stratum, blocks that hold the allocation exactly, in random order."""

    version: ClassVar[int] = 1
    stream_settings = ("block_size",)

    method: Literal["permuted_block"] = "permuted_block"
    block_size: Annotated[
        Several[Annotated[Whole, Field(ge=2, le=10_000)]], Field(min_length=1, max_length=20)
    ] = ()
    """One size, or several to draw from. By default twice the smallest: 4 at 1:1, 6 at 2:1."""

    @model_validator(mode="after")
    def _check_block_size(self) -> Self:
        treated, parts = self.allocation_parts()
        if not self.block_size:
            self.__dict__["block_size"] = (2 * parts,)
        for size in self.block_size:
            if size % parts:
                raise mistake(
                    f"a block of {size} cannot hold allocation {treated}/{parts}; "
                    f"use a multiple of {parts}",
                    "block_size",
                )
        return self

    @property
    def nu(self) -> float:
        return 0.0

    def largest_imbalance(self) -> float:
        return max(self.block_size) * self.allocation * (1 - self.allocation)

    def _assign(self, strata: Codes, levels: Codes, words: Words, treated: Flags) -> None:
        fresh = [size * _PLACE + round(size * self.allocation) for size in self.block_size]
        _assign_blocks(strata, len(levels), words, np.array(fresh, np.uint32), treated)
