"""Checking that a Python caller's arguments are of the right kind."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import pandas as pd
from pandas.api.types import is_list_like

from carsurv.common.caller import argument_name
from carsurv.common.errors import InputError, wrong_kind
from carsurv.reading.columns.conditions import Condition
from carsurv.reading.table.source import Decimal, Source, in_decimals

_MOST_VALUES = 100_000


def as_source(data: Any, decimal: Decimal | None = None) -> Source:
    if not isinstance(data, pd.DataFrame):
        raise wrong_kind("data", "a pandas DataFrame", data)
    return Source(data).with_decimal(decimal, known=True) if decimal else Source(data)


def as_value(argument: str, value: Any) -> Any:
    if is_list_like(value) and not isinstance(value, tuple):
        raise wrong_kind(argument, "one value", value)
    return value


def _listed(argument: str, values: Any, most: int = _MOST_VALUES) -> list[Any]:
    """A range or a generator may be endless, so no more is taken than the limit allows."""
    if not is_list_like(values):
        return [] if values is None else [values]
    if isinstance(values, pd.Series | pd.Index):  # Their own items would be widened to doubles.
        values = in_decimals(pd.Series(values[: most + 1].array))
    if len(listed := list(islice(values, most + 1))) > most:
        raise InputError(f"{argument_name(argument)}: the limit is {most:,} items")
    return listed


def as_values(argument: str, values: Any, most: int = _MOST_VALUES) -> list[Any]:
    """One value stands for a list of it."""
    if isinstance(values, Mapping | pd.DataFrame):
        raise wrong_kind(argument, "a value or a list", values)
    return [as_value(argument, value) for value in _listed(argument, values, most)]


def as_name(argument: str, name: Any) -> Any:
    """A column's name as text, or None. A DataFrame's columns may be numbers or tuples."""
    if is_list_like(name) and not isinstance(name, tuple):
        raise wrong_kind(argument, "a column's name", name)
    return None if name is None else str(name)


def as_names(argument: str, names: Any) -> list[str]:
    if isinstance(names, pd.DataFrame):
        raise wrong_kind(argument, "names of columns", names)
    return [str(as_name(argument, name)) for name in _listed(argument, names)]


def as_conditions(where: Any) -> list[Condition | str]:
    if isinstance(where, Mapping):
        return [
            Condition(str(name), "=", [None] if values is None else as_values("where", values))
            for name, values in where.items()
        ]
    conditions = as_values("where", where)
    if not all(isinstance(each, str) for each in conditions):
        raise wrong_kind(
            "where", 'a mapping of columns to values, or text such as "age>=65"', where
        )
    return conditions
