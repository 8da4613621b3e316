"""Spending functions (Lan and DeMets, 1983): how much of alpha is used by a share of the events."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator
from scipy.special import ndtr, ndtri

from carsurv.common.calls import parse_calls
from carsurv.common.errors import counted, shorten
from carsurv.common.settings import Number, Settings, Several, mistake, number_text, setting
from carsurv.common.text import joined
from carsurv.numerics.arrays import Floats
from carsurv.numerics.boundaries import MOST_LOOKS

# Each method's own setting, with an example.
_SETTINGS = {
    "hwang_shih_decani": ("gamma", "hwang_shih_decani(gamma=-4)"),
    "power": ("rho", "power(rho=2)"),
    "cumulative": ("cumulative", "cumulative=0.001,0.01,0.025"),
}
_Amounts = Several[Annotated[Number, Field(ge=0, le=1)]]
_HALVINGS = 60


class Spending(Settings):
    """How alpha is spent over the looks."""

    method: Literal["obrien_fleming", "pocock", "hwang_shih_decani", "power", "cumulative"] = (
        "obrien_fleming"
    )
    gamma: Annotated[Number, Field(ge=-40, le=40)] | None = setting(
        None, "Of hwang_shih_decani: −4 is much like O'Brien–Fleming, and 1 like Pocock."
    )
    rho: Annotated[Number, Field(gt=0, le=40)] | None = setting(
        None, "Of power: 3 is much like O'Brien–Fleming, and 1 like Pocock."
    )
    cumulative: Annotated[_Amounts, Field(min_length=1, max_length=MOST_LOOKS)] | None = setting(
        None, "In place of a method: the alpha that is spent up to each look, whatever its events."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.cumulative and "method" not in self.model_fields_set:
            self.__dict__["method"] = "cumulative"
        for method, (key, example) in _SETTINGS.items():
            if self.method == method and getattr(self, key) is None:
                raise mistake(f"{method} needs `{key}`, as in {example}")
            if self.method != method and getattr(self, key) is not None:
                raise mistake(f"only {method} has a `{key}`", key)
        amounts = self.cumulative or (1,)
        if any(a > b for a, b in pairwise(amounts)) or amounts[-1] in (0, *amounts[:-1]):
            raise mistake("these count from the start, and must rise to the last", "cumulative")
        return self

    def why_not_for(self, alphas: list[float], looks: int, is_whole: bool = True) -> str | None:
        """Of a trial with one of these levels, and these `looks`: all, or those so far."""
        if not self.cumulative:
            return None
        if not np.isclose(self.cumulative[-1], [1, *alphas], rtol=1e-6, atol=0).any():
            levels = joined(dict.fromkeys(map(number_text, alphas)), "or")
            return f"`cumulative` must end at alpha, {levels}, or for shares of it at 1"
        if looks > (given := len(self.cumulative)) or (is_whole and looks < given):
            return f"`cumulative` has {counted(given, 'value')} for {counted(looks, 'look')}"
        return None

    def times(self, shares: Floats) -> Floats:
        """What `spent` takes, from the looks' shares of the events. A share of 0 is no look."""
        if not self.cumulative:
            return np.minimum(shares, 1)
        parts = np.divide(self.cumulative, self.cumulative[-1])
        own = parts.take(np.cumsum(shares > 0, axis=-1) - 1, mode="clip")
        return np.where(shares >= 1, 1, own * (shares > 0))

    def spent(self, time: Floats, alpha: Floats | float) -> Floats:
        """The part of a one-sided `alpha` that is used by a `time` from 0 to 1."""
        if self.method == "obrien_fleming":
            with np.errstate(divide="ignore"):
                return 2 * ndtr(ndtri(alpha / 2) / np.sqrt(time))
        if self.method == "pocock":
            return alpha * np.log1p((np.e - 1) * time)
        if self.gamma:
            return alpha * np.expm1(-self.gamma * time) / np.expm1(-self.gamma)
        return alpha * time ** (self.rho or 1)

    def time_of(self, spent: Floats, alpha: float) -> Floats:
        """The inverse of `spent`."""
        low, high = np.zeros(spent.shape), np.ones(spent.shape)
        for _ in range(_HALVINGS):
            is_short = self.spent(middle := (low + high) / 2, alpha) < spent
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return low

    @property
    def call(self) -> str:
        """As the command line takes it."""
        if self.cumulative:
            return f"cumulative={','.join(map(repr, self.cumulative))}"
        key, _ = _SETTINGS.get(self.method, ("", ""))
        return f"{self.method}({key}={getattr(self, key)!r})" if key else self.method

    def __str__(self) -> str:
        if self.cumulative:
            return f"cumulative spending of {joined(map(number_text, self.cumulative))}"
        if self.rho is not None:
            return f"power-family spending with ρ = {number_text(self.rho)}"
        if self.gamma is not None:
            return f"Hwang–Shih–DeCani spending with γ = {number_text(self.gamma)}"
        kind = "Pocock" if self.method == "pocock" else "O'Brien–Fleming"
        return f"Lan–DeMets spending of the {kind} type"


def spending_settings(value: Any) -> Any:
    """A `Spending.call` stands for its settings."""
    if not isinstance(value, str):
        return value
    if (parts := value.partition("="))[0].strip() == "cumulative":
        return {"cumulative": parts[2].split(",")}
    if len(calls := parse_calls(value)) != 1:
        raise ValueError(f"expected one spending function, but found {shorten(value)!r}")
    return {"method": calls[0].name, **calls[0].settings}


AnySpending = Annotated[Spending, BeforeValidator(spending_settings)]
