"""What every design has: an allocation, a ν, and a rule that assigns patients by their strata."""

import inspect
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, cached_property
from typing import Annotated, Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, ValidationError, model_validator

from carsurv.common.errors import InputError
from carsurv.common.settings import (
    Label,
    Number,
    Settings,
    Share,
    Whole,
    argument_error,
    as_list,
    mistake,
    setting,
)
from carsurv.numerics.arrays import Arms, Codes, Flags, Floats, Integers, Words
from carsurv.numerics.columns import padded
from carsurv.numerics.compiler import kernel
from carsurv.numerics.rows import take_in_rows
from carsurv.numerics.streams import WORD_RANGE

# Up to this many possible strata, keeping the empty ones is cheaper than sorting to find them.
_FEW = 1024
MOST_ALLOCATION_PARTS = 20
MOST_ARMS = 8
FAIR = WORD_RANGE // 2

Bias = Annotated[Number, Field(ge=0.5, le=1)]
Shares: TypeAlias = tuple[float, ...]
"""Each arm's share of the patients, the control's first."""


def _levels(values: NDArray[Any]) -> tuple[Codes, Floats]:
    """`level_codes`, with the value of each number."""
    lowest, highest = values.min(), values.max()
    if np.isfinite(lowest) and highest - lowest < _FEW:
        offsets = values - lowest
        codes = offsets.astype(np.int32, order="C")
        if (codes == offsets).all():
            return codes.view(np.uint32), lowest + np.arange(int(highest - lowest) + 1.0)
    levels, inverse = np.unique(values, return_inverse=True)
    return inverse.reshape(values.shape).astype(np.uint32), levels


def level_codes(values: NDArray[Any]) -> tuple[Codes, int]:
    """Number the distinct values in rising order. Some numbers may go unused."""
    codes, levels = _levels(values)
    return codes, len(levels)


@kernel
def _renumber(
    given: Codes, included: Flags, numbers: Codes, codes: Codes, counts: Integers
) -> None:
    for r in range(len(codes)):
        numbers[:] = count = 0
        for i in range(codes.shape[1]):
            if included[r, i]:
                numbers[given[r, i]] = 1
        for level in range(len(numbers)):
            numbers[level], count = count * numbers[level], count + numbers[level]
        for i in range(codes.shape[1]):
            codes[r, i] = numbers[given[r, i]]
        counts[r] = count


def numbered_levels(factors: Sequence[NDArray[Any]], included: Flags) -> tuple[Codes, Integers]:
    """Number from 0 the levels that each trial's `included` patients have, and count them.

    They are (factors, trials, patients) and (factors, trials).
    """
    codes = np.empty((len(factors), *included.shape), np.uint32)
    counts = np.empty(codes.shape[:2], int)
    for k, values in enumerate(factors):
        given, size = (
            (values, values.max() + 1) if values.dtype == np.uint32 else level_codes(values)
        )
        _renumber(given, included, np.empty(size, np.uint32), codes[k], counts[k])
    return codes, counts


def indicators(values: NDArray[Any]) -> list[Floats]:
    """A column for each level but the lowest, counting only the levels in each trial.

    Trials with fewer levels get columns of zeros, which change no bit of a fit.
    """
    [codes], counts = numbered_levels([values], np.ones(values.shape, np.bool_))
    return [(codes == level) * 1.0 for level in range(1, counts.max())]


Covariates: TypeAlias = Callable[[int], Floats]
"""From the number of a trial or a sequence, to its working model's terms: (patients, columns)."""


class ForRule(NamedTuple):
    """What a user's rule is given of the patients, and our own designs have no need of."""

    values: Floats
    """As in `Strata`."""
    covariates: Covariates


def _no_covariates(trial: int) -> Floats:
    return np.empty((0, 0))


@dataclass(frozen=True)
class Strata:
    """Each patient's stratum, and each stratum's level of every factor."""

    codes: Codes
    """(trials, patients) in arrival order."""
    levels: Codes
    """(strata, factors). No two factors share a number, so a level names one margin."""
    values: Floats
    """(margins,): the factor's value there. Unlike the numbers, they do not depend on the batch."""
    covariates: Covariates = _no_covariates

    @classmethod
    def from_factors(cls, factors: Sequence[NDArray[Any]], shape: tuple[int, int]) -> "Strata":
        """Cross numeric factors, each of shape (trials, patients). None gives one stratum."""
        codes = np.zeros(shape, np.uint32)
        levels = np.zeros((1, 0), np.uint32)
        values = np.zeros(0)
        for factor in factors:
            level, own_values = _levels(factor)
            count, margins = len(own_values), len(values)
            if len(levels) * count <= _FEW:
                crossed = np.arange(len(levels) * count)
                codes = codes * np.uint32(count) + level
            else:
                crossed, inverse = np.unique(codes * np.int64(count) + level, return_inverse=True)
                codes = inverse.reshape(shape).astype(np.uint32)
            levels = np.column_stack([levels[crossed // count], margins + crossed % count])
            values = np.concatenate([values, own_values])
        return cls(codes, np.ascontiguousarray(levels, np.uint32), values)

    @property
    def count(self) -> int:
        return len(self.levels)

    @cached_property
    def margins(self) -> list[Codes]:
        """For each factor, each patient's level of it, as in `levels`."""
        return [take_in_rows(codes[None], self.codes) for codes in self.levels.T]

    def of_trial(self, trial: int, patients: Integers) -> "Strata":
        """The strata of some patients of one trial, never more of them than those patients."""
        codes = self.codes[trial].take(patients)[None]
        own = replace(self, codes=codes, covariates=lambda _: self._covariates_of(trial, patients))
        if self.count <= codes.size:
            return own
        present, inverse = np.unique(codes, return_inverse=True)
        codes = inverse.reshape(codes.shape).astype(np.uint32)
        return replace(own, codes=codes, levels=self.levels[present])

    def _covariates_of(self, trial: int, patients: Integers | Codes) -> Floats:
        every = self.covariates(trial)
        return every[patients] if every.size else every

    def repeated(self, trial: int, count: int) -> "Strata":
        codes = np.repeat(self.codes[trial : trial + 1], count, axis=0)
        return replace(self, codes=codes, covariates=lambda _: self.covariates(trial))

    @property
    def for_rule(self) -> ForRule:
        """With a sequence for each trial."""
        return ForRule(self.values, self.covariates)

    def for_reruns(self, orders: Integers | Codes | None = None, sharing: int = 1) -> ForRule:
        """Every sequence is of the first trial.

        Each row of `orders` has the patients of `sharing` sequences. By default they are its own.
        """

        def covariates(sequence: int) -> Floats:
            if orders is None:
                return self.covariates(0)
            return self._covariates_of(0, orders[sequence // sharing])

        return ForRule(self.values, covariates)


def ratio_parts(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return value.split(":") if isinstance(value, str) else as_list(value)


Ratio = Annotated[
    tuple[Annotated[Whole, Field(ge=1, le=1000)], ...],
    Field(max_length=MOST_ARMS),
    BeforeValidator(ratio_parts),
]


def threshold(probability: float) -> int:
    """A random word falls below this with the given probability, to within 2⁻³³."""
    return round(probability * WORD_RANGE)


def arms_at(uniforms: Floats, shares: Shares) -> Arms:
    """The arms that divide the unit interval by their shares, the control's last."""
    arms = np.zeros(np.shape(uniforms), np.uint8)
    for edge in np.cumsum(shares[:0:-1]):
        arms += uniforms < edge
    return arms


def fraction_text(value: Any) -> str:
    if isinstance(value, tuple):
        return "[" + ", ".join(map(fraction_text, value)) + "]"
    if isinstance(value, float):
        fraction = Fraction(value).limit_denominator(MOST_ALLOCATION_PARTS)
        recurring = float(fraction) == value and round(value, 4) != value
        return str(fraction) if recurring else f"{value:g}"
    return str(value)


@cache
def _stream_settings(design: type) -> set[str]:
    listed = (vars(k).get("stream_settings", inspect.get_annotations(k)) for k in design.__mro__)
    return set().union(*listed)


class Counts(NamedTuple):
    """The patients before a new one. The last axis is that of the virtual arms."""

    in_margins: Integers
    """For each factor, those who share the new patient's level of it."""
    overall: Integers
    in_stratum: Integers


class Unassigned(InputError):
    """A user's rule failed in some sequences. The message is about the first of them."""

    def __init__(self, message: str, arms: Arms, failed: Flags) -> None:
        super().__init__(message)
        self.arms, self.failed = arms, failed
        """(patients, sequences), all 0 in those that failed; and (sequences,)."""


class Design(Settings):
    """A randomization procedure."""

    is_plugin: ClassVar[bool] = False
    """Its rule is a user's Python function, which is slow and may raise `Unassigned`."""
    takes_unequal_allocation: ClassVar[bool] = True
    takes_several_arms: ClassVar[bool] = False
    """It has `_assign_several`."""
    works_within_strata: ClassVar[bool] = False
    """No stratum's assignments depend on another's, so they can be listed beforehand."""
    stream_settings: ClassVar[tuple[str, ...]] = ("method", "allocation")
    """Those of this class's own settings that always name its stream; see `stream_key`."""

    method: str
    allocation: Annotated[Share, Field(gt=0, lt=1)] = setting(
        0.5,
        "The share of patients who are treated, such as 2/3, or treated to control, such as 2:1.",
    )
    ratio: Ratio | None = setting(
        None, "In place of `allocation`, for up to eight arms: their sizes, the control's first."
    )
    label: Label | None = setting(None, "The name shown in tables and figures.", repr=False)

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
        if self.ratio is not None:
            self._take_ratio(self.ratio)
        if self.allocation != 0.5 and not self.takes_unequal_allocation:
            raise mistake(f"{self.method} supports only allocation 1/2", "allocation")
        return self

    def _take_ratio(self, ratio: tuple[int, ...]) -> None:
        """Put it in lowest terms. With two arms it is an allocation, and names the same stream."""
        if self.allocation != 0.5:
            raise mistake("give either `ratio` or `allocation`", "ratio")
        if len(ratio) < 2:
            raise mistake(
                "give a number for each arm, the control's first, as in [1, 1, 1]", "ratio"
            )
        if len(ratio) == 2:
            self.__dict__.update(allocation=ratio[1] / sum(ratio), ratio=None)
            self.model_fields_set.add("allocation")
        elif self.takes_several_arms:
            self.__dict__["ratio"] = tuple(part // math.gcd(*ratio) for part in ratio)
        else:
            raise mistake(f"{self.method} supports only two arms", "ratio")

    @property
    def shares(self) -> Shares:
        if self.ratio is None:
            return 1 - self.allocation, self.allocation
        return tuple(part / sum(self.ratio) for part in self.ratio)

    @property
    def arms(self) -> int:
        return len(self.ratio) if self.ratio else 2

    @property
    def can_force(self) -> bool:
        """False only if every arm is known to have a chance at every step."""
        return True

    @property
    @abstractmethod
    def nu(self) -> float | None:
        """The limiting variance of a stratum's imbalance over a fair coin's, or None.

        None means that imbalances are correlated across strata, so no one number serves.
        """

    @abstractmethod
    def _assign(self, strata: Codes, levels: Codes, words: Words, treated: Flags) -> None:
        """Fill `treated`; see `assign`. The sequences are a multiple of `columns.COLUMNS`."""

    def _assign_several(self, strata: Codes, levels: Codes, words: Words, arms: Arms) -> None:
        """As `_assign`, for a design with a `ratio`."""
        raise NotImplementedError

    def assign(
        self, strata: Codes, levels: Codes, words: Words, for_rule: ForRule | None = None
    ) -> Flags:
        """Run a two-arm design on many independent sequences of arrivals.

        `words` and the result have shape (patients, sequences). So has `strata`, or just
        (patients,) if all sequences share it. `levels` are those of `Strata`. The kernels
        step all sequences together, so that no step waits for the one before it.
        """
        assert self.ratio is None
        return self.assign_arms(strata, levels, words, for_rule).view(np.bool_)

    def assign_arms(
        self, strata: Codes, levels: Codes, words: Words, for_rule: ForRule | None = None
    ) -> Arms:
        """As `assign`, with each patient's arm number. The control's is 0."""
        whole, codes = padded(words), padded(strata) if strata.ndim == 2 else strata
        arms = np.empty(whole.shape, np.uint8)
        if self.ratio is None:
            self._assign(codes, levels, whole, arms.view(np.bool_))
        else:
            self._assign_several(codes, levels, whole, arms)
        return arms[:, : words.shape[1]]

    def assign_trials(self, strata: Strata, words: Words) -> Arms:
        """Each patient's arm number, (trials, patients), from words of the transposed shape."""
        arms = self.assign_arms(strata.codes.T, strata.levels, words, strata.for_rule)
        return np.ascontiguousarray(arms.T)

    @property
    def virtual_arms(self) -> tuple[int, ...]:
        """The real arm of each that it balances, in the order that a uniform number takes them."""
        return tuple(reversed(range(self.arms)))

    @property
    def has_virtual_arms(self) -> bool:
        """Some arm has several, so the arms alone do not tell what it balances."""
        return len(self.virtual_arms) > self.arms

    def chances(self, counts: Counts) -> Floats | None:
        """The rule of `assign_arms` for one patient: each virtual arm's, if `counts` tell them."""
        return None

    def imbalances(self, counts: Counts) -> Floats | None:
        """What each virtual arm would leave, if that is what it goes by."""
        return None

    def nanoseconds(self, factors: int, is_rerun: bool) -> float:
        """The rough time for each patient. Reruns are quicker, since they share their strata."""
        return 0.5 if is_rerun else 1.3

    def for_pair(self, arm: int) -> "Design":
        """The two-arm design that stands for this one when `arm` is compared with the control."""
        if self.ratio is None:
            return self
        return self.model_validate(self._pair_settings(self.ratio[0], self.ratio[arm]))

    def _pair_settings(self, control: int, treated: int) -> dict[str, Any]:
        """From the pair's parts of the ratio."""
        return self.settings() | {"ratio": (control, treated)}

    def parts(self) -> tuple[int, ...]:
        """The arms' sizes in lowest terms, the control's first."""
        if self.ratio is not None:
            if sum(self.ratio) > MOST_ALLOCATION_PARTS:
                cause = f"must add up to at most {MOST_ALLOCATION_PARTS} in lowest terms"
                raise mistake(f"for {self.method} the ratio {cause}", "ratio")
            return self.ratio
        fraction = Fraction(self.allocation).limit_denominator(MOST_ALLOCATION_PARTS)
        if abs(fraction - self.allocation) > 1e-9 or not 0 < fraction < 1:
            raise mistake(
                f"{self.method} needs the allocation as an exact fraction with a denominator of "
                f"at most {MOST_ALLOCATION_PARTS}, such as 2/3, but found {self.allocation:g}",
                "allocation",
            )
        return fraction.denominator - fraction.numerator, fraction.numerator

    def factor_mismatch(self, factors: int) -> str | None:
        """Why the design cannot run on this many stratification factors, if it cannot."""
        return None

    def largest_imbalance(self) -> float | None:
        """The bound on |treated − allocation × patients| in a stratum, if there is one."""
        return None

    def settings(self) -> dict[str, Any]:
        """Everything that affects the assignments."""
        unused = {"label", "allocation"} if self.ratio else {"label"}
        return self.model_dump(mode="json", exclude=unused, exclude_none=True)

    def stream_key(self) -> list[tuple[str, Any]]:
        """What names the random stream of a simulated trial's assignments.

        A setting that its class does not list in `stream_settings` counts only away from its
        default, so adding one moves no number. A class with no such list has all its own in it.
        """
        always, fields = _stream_settings(type(self)), type(self).model_fields
        return sorted(
            (name, value)
            for name, value in self.settings().items()
            if name in always or getattr(self, name) != fields[name].default
        )

    def __str__(self) -> str:
        shown = [(k, v) for k, v in self if k != "method" and k in self.settings()]
        return f"{self.method} ({', '.join(f'{k} {fraction_text(v)}' for k, v in shown)})"
