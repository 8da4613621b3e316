"""The operators and functions of expressions. Truth is 1 and 0, and NaN is never swallowed."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np


class Function(NamedTuple):
    apply: Callable[..., Any]
    fewest: int
    most: int
    discrete: bool = False
    """Its values are discrete even when its arguments are not."""


def undefined_where(undefined: Any, values: Any) -> Any:
    return np.where(undefined, np.nan, values) if np.any(undefined) else values


def _logical(operation: Callable[..., Any], arguments: int = 2) -> Function:
    def apply(*values: Any) -> Any:
        undefined = reduce(np.logical_or, map(np.isnan, values))
        return undefined_where(undefined, operation(*values) * 1.0)

    return Function(apply, arguments, arguments, discrete=True)


def _power(base: Any, exponent: Any) -> Any:
    """It is slow, so a number's powers by a factor's levels are looked up."""
    if np.ndim(base) == 0 < np.ndim(exponent):
        levels = exponent.astype(np.uint8)
        if np.array_equal(levels, exponent):
            return np.power(base, np.arange(256.0)).take(levels)
    return np.square(base) if np.ndim(exponent) == 0 and exponent == 2 else np.power(base, exponent)


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return undefined_where(np.isnan(condition), np.where(condition != 0, chosen, otherwise))


OPERATORS: dict[str, Function] = {
    "Add": Function(np.add, 2, 2),
    "Sub": Function(np.subtract, 2, 2),
    "Mult": Function(np.multiply, 2, 2),
    "Div": Function(np.divide, 2, 2),
    "Pow": Function(_power, 2, 2),
    "USub": Function(np.negative, 1, 1),
    "UAdd": Function(np.positive, 1, 1),
    "Eq": _logical(np.equal),
    "NotEq": _logical(np.not_equal),
    "Lt": _logical(np.less),
    "LtE": _logical(np.less_equal),
    "Gt": _logical(np.greater),
    "GtE": _logical(np.greater_equal),
    "And": _logical(np.logical_and),
    "Or": _logical(np.logical_or),
    "Not": _logical(np.logical_not, 1),
}
FUNCTIONS: dict[str, Function] = {
    "exp": Function(np.exp, 1, 1),
    "log": Function(np.log, 1, 1),
    "sqrt": Function(np.sqrt, 1, 1),
    "abs": Function(np.abs, 1, 1),
    "min": Function(lambda *values: reduce(np.minimum, values), 2, 100),
    "max": Function(lambda *values: reduce(np.maximum, values), 2, 100),
    "floor": Function(np.floor, 1, 1, discrete=True),
    "ceil": Function(np.ceil, 1, 1, discrete=True),
    "where": Function(_where, 3, 3),
    # These three need more than their arguments' values; the evaluator and `Patients` supply it.
    "quantile_group": Function(lambda x, groups: x, 2, 2, discrete=True),
    "per_level": Function(lambda level, draw: draw, 2, 2),
    "factor": Function(lambda x: x, 1, 1),
}
