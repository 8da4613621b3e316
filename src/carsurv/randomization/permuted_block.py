"""Stratified permuted blocks (Zelen, 1974)."""

from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from carsurv.common.settings import Several, Whole, mistake, setting
from carsurv.numerics.arrays import Arms, Codes, Flags, Integers, Words
from carsurv.numerics.columns import COLUMNS, load, put
from carsurv.numerics.compiler import kernel
from carsurv.numerics.lanes import scaled_by, where
from carsurv.randomization.design import Design


@kernel
def _assign_blocks(
    strata: Codes, blocks: Integers, words: Words, fresh_blocks: Integers, treated: Flags
) -> None:
    """P(treated) = treated places left / places left, which orders each block at random.

    A block is one integer, with the places left in its upper half and the treated in its lower.
    """
    half = 4 * blocks.itemsize
    place, sizes, first_block = 1 << half, len(fresh_blocks), fresh_blocks[0]
    for i in range(len(words)):
        for s in range(0, words.shape[1], COLUMNS):
            z, word = load(strata, i, s), load(words, i, s)
            block = load(blocks, z, s)
            if sizes > 1:
                # The whole part of sizes × uniform picks a size; the rest is uniform again.
                block = where(block == 0, load(fresh_blocks, scaled_by(sizes, word), s), block)
                word = word * sizes
            block = where(block == 0, first_block, block)
            arm = scaled_by(block >> half, word) < (block & (place - 1))
            put(blocks, z, s, where(arm, block - 1, block) - place)
            put(treated, i, s, arm)


@kernel
def _assign_blocks_of_arms(
    strata: Codes, count: int, words: Words, fresh_blocks: Integers, arms: Arms
) -> None:
    """The same rule, for (sizes, arms) `fresh_blocks`. Nothing reruns it, so it has no lanes."""
    sizes, last = len(fresh_blocks), fresh_blocks.shape[1] - 1
    for s in range(words.shape[1]):
        left = np.zeros((count, last + 1), np.int64)
        for i in range(len(words)):
            block, word = left[strata[i, s]], np.int64(words[i, s]) * sizes
            if not block.any():
                for arm in range(last + 1):
                    block[arm] = fresh_blocks[word >> 32, arm]
            arm, place = last, ((word & 0xFFFFFFFF) * block.sum()) >> 32
            while place >= block[arm]:
                arm, place = arm - 1, place - block[arm]
            block[arm] -= 1
            arms[i, s] = arm


class PermutedBlock(Design):
    """Within each stratum, blocks that hold the allocation exactly, in random order."""

    version: ClassVar[int] = 1
    takes_several_arms = works_within_strata = True
    stream_settings = ("block_size",)

    method: Literal["permuted_block"] = "permuted_block"
    block_size: Annotated[
        Several[Annotated[Whole, Field(ge=2, le=10_000)]], Field(min_length=1, max_length=20)
    ] = setting(
        (), "One size, or several to draw from. By default twice the smallest: 4 at 1:1, 6 at 2:1."
    )

    @model_validator(mode="after")
    def _check_block_size(self) -> Self:
        parts = sum(self.parts())
        held = (
            ":".join(map(str, self.ratio))
            if self.ratio
            else f"allocation {self.parts()[1]}/{parts}"
        )
        if not self.block_size:
            self.__dict__["block_size"] = (2 * parts,)
        for size in self.block_size:
            if size % parts:
                raise mistake(
                    f"a block of {size} cannot hold {held}; use a multiple of {parts}", "block_size"
                )
        return self

    @property
    def nu(self) -> float:
        return 0.0

    def largest_imbalance(self) -> float:
        return max(self.block_size) * self.allocation * (1 - self.allocation)

    def block_sizes(self, words: Words, n: int) -> list[int]:
        """Those that one stratum's `words` give, until they hold n patients."""
        sizes, start = [], 0
        while start < n:
            sizes.append(self.block_size[int(words[start]) * len(self.block_size) >> 32])
            start += sizes[-1]
        return sizes

    def _assign(self, strata: Codes, levels: Codes, words: Words, treated: Flags) -> None:
        kind, place = (np.uint16, 2**8) if max(self.block_size) < 2**8 else (np.uint32, 2**16)
        fresh = [size * place + round(size * self.allocation) for size in self.block_size]
        blocks = np.zeros((len(levels), words.shape[1]), kind)
        _assign_blocks(strata, blocks, words, np.array(fresh, kind), treated)

    def _assign_several(self, strata: Codes, levels: Codes, words: Words, arms: Arms) -> None:
        fresh = np.outer(self.block_size, self.parts()) // sum(self.parts())
        each_own = np.broadcast_to(strata.reshape(len(words), -1), words.shape)
        _assign_blocks_of_arms(each_own, len(levels), words, fresh, arms)

    def _pair_settings(self, control: int, treated: int) -> dict[str, Any]:
        """Without the other arms' patients, each block is a smaller one in random order."""
        sizes = [size // sum(self.parts()) * (control + treated) for size in self.block_size]
        return super()._pair_settings(control, treated) | {"block_size": sizes}
