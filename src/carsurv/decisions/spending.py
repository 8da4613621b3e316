"""Spending functions (Lan and DeMets, 1983): how much of alpha is used by a share of the events."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator
from scipy.special import ndtr, ndtri

from carsurv.common.calls import parse_calls
from carsurv.common.errors import shorten
from carsurv.common.settings import Number, Settings, mistake, number_text
from carsurv.numerics.arrays import Floats


class Spending(Settings):
    """How alpha is spent over the looks."""

    method: Literal["obrien_fleming", "pocock", "hwang_shih_decani"] = "obrien_fleming"
    gamma: Annotated[Number, Field(ge=-40, le=40)] | None = None
    """Of hwang_shih_decani: −4 is much like O'Brien–Fleming, and 1 like Pocock."""

    @model_validator(mode="after")
    def _check_gamma(self) -> Self:
        if self.method == "hwang_shih_decani" and self.gamma is None:
            raise mistake(f"{self.method} needs `gamma`, as in {self.method}(gamma=-4)")
        if self.method != "hwang_shih_decani" and self.gamma is not None:
            raise mistake("only hwang_shih_decani has a `gamma`", "gamma")
        return self

    def spent(self, share: Floats, alpha: Floats | float) -> Floats:
        """The part of a one-sided `alpha` that is used by a `share` from 0 to 1."""
        if self.method == "obrien_fleming":
            with np.errstate(divide="ignore"):
                return 2 * ndtr(ndtri(alpha / 2) / np.sqrt(share))
        if self.method == "pocock":
            return alpha * np.log1p((np.e - 1) * share)
        if not self.gamma:
            return alpha * share
        return alpha * np.expm1(-self.gamma * share) / np.expm1(-self.gamma)

    @property
    def call(self) -> str:
        """As the command line takes it."""
        return self.method if self.gamma is None else f"{self.method}(gamma={self.gamma!r})"

    def __str__(self) -> str:
        if self.gamma is not None:
            return f"Hwang–Shih–DeCani spending with γ = {number_text(self.gamma)}"
        kind = "Pocock" if self.method == "pocock" else "O'Brien–Fleming"
        return f"Lan–DeMets spending of the {kind} type"


def spending_settings(value: Any) -> Any:
    """A name, or a call such as `hwang_shih_decani(gamma=-4)`, stands for its settings."""
    if not isinstance(value, str):
        return value
    if len(calls := parse_calls(value)) != 1:
        raise ValueError(f"expected one spending function, but found {shorten(value)!r}")
    return {"method": calls[0].name, **calls[0].settings}


AnySpending = Annotated[Spending, BeforeValidator(spending_settings)]
