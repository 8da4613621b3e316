"""What every design has: an allocation, a ν, and a rule that assigns sequences of patients."""

import inspect
from abc import abstractmethod
from fractions import Fraction
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from carsurv.common.errors import InputError
from carsurv.common.settings import Label, Number, Settings, Share, argument_error, mistake
from carsurv.numerics.arrays import Arms, Codes, Flags, Words
from carsurv.numerics.columns import padded
from carsurv.numerics.streams import WORD_RANGE
from carsurv.randomization.strata import Strata

MOST_ALLOCATION_PARTS = 20
FAIR = WORD_RANGE // 2

Bias = Annotated[Number, Field(ge=0.5, le=1)]


def threshold(probability: float) -> int:
    """A random word falls below this with the given probability, to within 2⁻³³."""
    return round(probability * WORD_RANGE)


def _fraction_text(value: Any) -> str:
    if isinstance(value, tuple):
        return "[" + ", ".join(map(_fraction_text, value)) + "]"
    if isinstance(value, float):
        fraction = Fraction(value).limit_denominator(MOST_ALLOCATION_PARTS)
        recurring = float(fraction) == value and round(value, 4) != value
        return str(fraction) if recurring else f"{value:g}"
    return str(value)


class Design(Settings):
    """A randomization procedure for two arms."""

    takes_unequal_allocation: ClassVar[bool] = True
    stream_settings: ClassVar[tuple[str, ...]] = ("method", "allocation")
    """Those of this class's own settings that always name its stream; see `stream_key`."""

    method: str
    allocation: Annotated[Share, Field(gt=0, lt=1)] = 0.5
    """The share of patients who are treated, such as 2/3, or treated to control, such as 2:1."""
    label: Label | None = Field(default=None, repr=False)
    """The name shown in tables and figures."""

    def __init__(self, /, *unnamed: Any, **settings: Any) -> None:
        if unnamed:
            example = f"{type(self).__name__}(allocation=1/2)"
            raise InputError(f"a design's settings need their names, as in {example}")
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise argument_error(error) from None

    # Without this mark pydantic would send a study file's designs through `__init__` too, and
    # their mistakes would lose their keys, by which their lines are found.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    def __setattr__(self, name: str, value: Any) -> None:
        try:
            super().__setattr__(name, value)
        except ValidationError:
            raise InputError(f"{name}: a design cannot be changed; make a new one") from None

    @model_validator(mode="after")
    def _check_allocation(self) -> Self:
        if self.allocation != 0.5 and not self.takes_unequal_allocation:
            raise mistake(f"{self.method} supports only allocation 1/2", "allocation")
        return self

    @property
    @abstractmethod
    def nu(self) -> float | None:
        """The limiting variance of a stratum's imbalance over a fair coin's, or None.

        None means that imbalances are correlated across strata, so no one number serves.
        """

    @abstractmethod
    def _assign(self, strata: Codes, levels: Codes, words: Words, treated: Flags) -> None:
        """Fill `treated`; see `assign`. The sequences are a multiple of `columns.COLUMNS`."""

    def assign(self, strata: Codes, levels: Codes, words: Words) -> Flags:
        """Run the design on many independent sequences of arrivals.

        `words` and the result have shape (patients, sequences). So has `strata`, or just
        (patients,) if all sequences share it. `levels` is `Strata.levels`. The kernels step all
        sequences together, so that no step waits for the one before it.
        """
        whole = padded(words)
        treated = np.empty(whole.shape, np.bool_)
        self._assign(padded(strata) if strata.ndim == 2 else strata, levels, whole, treated)
        return treated[:, : words.shape[1]]

    def assign_trials(self, strata: Strata, words: Words) -> Arms:
        """Each patient's arm number, (trials, patients), from words of the transposed shape."""
        treated = self.assign(strata.codes.T, strata.levels, words)
        return np.ascontiguousarray(treated.T).view(np.uint8)

    def for_pair(self, arm: int) -> "Design":
        """The two-arm design that stands for this one when `arm` is compared with the control."""
        return self

    def allocation_parts(self) -> tuple[int, int]:
        """The allocation as (treated parts, all parts) in lowest terms."""
        fraction = Fraction(self.allocation).limit_denominator(MOST_ALLOCATION_PARTS)
        if abs(fraction - self.allocation) > 1e-9 or not 0 < fraction < 1:
            raise mistake(
                f"{self.method} needs the allocation as an exact fraction with a denominator of "
                f"at most {MOST_ALLOCATION_PARTS}, such as 2/3, but found {self.allocation:g}",
                "allocation",
            )
        return fraction.numerator, fraction.denominator

    def factor_mismatch(self, factors: int) -> str | None:
        """Why the design cannot run on this many stratification factors, if it cannot."""
        return None

    def largest_imbalance(self) -> float | None:
        """The bound on |treated − allocation × patients| in a stratum, if there is one."""
        return None

    def settings(self) -> dict[str, Any]:
        """Everything that affects the assignments."""
        return self.model_dump(mode="json", exclude={"label"}, exclude_none=True)

    def stream_key(self) -> list[tuple[str, Any]]:
        """What names the random stream of a simulated trial's assignments.

        A setting that its class does not list in `stream_settings` counts only away from its
        default, so adding one moves no number. A class with no such list has all its own in it.
        """
        always = {
            name
            for kind in type(self).__mro__
            for name in vars(kind).get("stream_settings", inspect.get_annotations(kind))
        }
        fields = type(self).model_fields
        return sorted(
            (name, value)
            for name, value in self.settings().items()
            if name in always or getattr(self, name) != fields[name].default
        )

    def __str__(self) -> str:
        shown = [(k, v) for k, v in self if k not in ("method", "label") and v is not None]
        return f"{self.method} ({', '.join(f'{k} {_fraction_text(v)}' for k, v in shown)})"
