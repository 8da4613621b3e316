"""Numbers and tests as the entries of a study's tables."""

import math
from typing import Literal

from carsurv.common.text import rounded
from carsurv.document.inline import Symbol
from carsurv.inference.testing.levels import credibly_differs
from carsurv.inference.testing.test import Test


def number_or_dash(value: float, form: str) -> str:
    return "–" if math.isnan(value) else rounded(value, form)


def with_error(value: float, error: float, digits: int) -> str:
    if math.isnan(value):
        return "–"
    return rounded(value, f"z.{digits}f") + ("" if math.isnan(error) else f" ({error:.{digits}f})")


def symbol_of(test: Test) -> Symbol | str:
    return Symbol("T", test.subscript) if test.subscript else test.label


def side_of_level(rate: float, runs: int, alpha: float) -> Literal["above", "below", ""]:
    """Whether a type I error is credibly off the level."""
    if credibly_differs(rate, runs, alpha):
        return "above" if rate > alpha else "below"
    return ""
