"""What the designs that favour a balancing arm have in common."""

from typing import Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from carsurv.common.settings import setting
from carsurv.numerics.arrays import Floats
from carsurv.randomization.design import Bias, Counts, Design
from carsurv.randomization.virtual_arms import as_for_two_arms, real_arms_of


class Favouring(Design):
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
