"""Types for a Python caller's arguments, in which one value serves as a list of it."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Annotated, Any

import pandas as pd
from pandas.api.types import is_list_like
from pydantic import AfterValidator, BeforeValidator

from carsurv.common.errors import wrong_kind
from carsurv.plugins.registration import name_of
from carsurv.reading.columns.conditions import Condition
from carsurv.reading.table.commas import Listed
from carsurv.reading.table.source import Decimal, Source, in_decimals

_MOST_VALUES = 100_000


def as_source(data: Any, decimal: Decimal | None = None) -> Source:
    if not isinstance(data, pd.DataFrame):
        raise wrong_kind("data", "a pandas DataFrame", data)
    return Source(data).with_decimal(decimal, known=True) if decimal else Source(data)


def _expected(kind: str, value: Any) -> ValueError:
    return ValueError(f"expected {kind}, but found {type(value).__name__}")


def _one(value: Any, kind: str = "one value") -> Any:
    """A DataFrame's cells and columns may be tuples."""
    if is_list_like(value) and not isinstance(value, tuple):
        raise _expected(kind, value)
    return value


def _listed(values: Any, most: int = _MOST_VALUES) -> list[Any]:
    """A range or a generator may be endless, so no more is taken than the limit allows."""
    if not is_list_like(values):
        return [] if values is None else [values]
    if isinstance(values, pd.Series | pd.Index):  # Their own items would be widened to doubles.
        values = in_decimals(pd.Series(values[: most + 1].array))
    if len(listed := list(islice(values, most + 1))) > most:
        raise ValueError(f"the limit is {most:,} items")
    return listed


def as_values(values: Any, most: int = _MOST_VALUES) -> list[Any]:
    if isinstance(values, Mapping | pd.DataFrame):
        raise _expected("a value or a list", values)
    return list(map(_one, _listed(values, most)))


def between_commas(values: Any) -> list[Any]:
    """As `as_values`, for numbers, which a flag gives as one text."""
    return as_values(values.split(",") if isinstance(values, str) else values)


def _arms(value: Any) -> list[Any]:
    return [value] if isinstance(value, tuple) else as_values(value)


def _name(name: Any) -> str:
    return name if isinstance(name, Listed) else str(_one(name, "a column's name"))


def _names(names: Any) -> list[str]:
    if isinstance(names, pd.DataFrame):
        raise _expected("names of columns", names)
    return list(map(_name, _listed(names)))


def as_conditions(where: Any) -> list[Condition | str]:
    if isinstance(where, Mapping):
        return [
            Condition(str(name), "=", [None] if values is None else as_values(values))
            for name, values in where.items()
        ]
    conditions = as_values(where)
    if not all(isinstance(each, str | Condition) for each in conditions):
        raise _expected('a mapping of columns to values, or text such as "age>=65"', where)
    return conditions


def condition_texts(conditions: Iterable[Condition | str]) -> list[str]:
    return [each if isinstance(each, str) else each.text for each in conditions]


Value = Annotated[Any, BeforeValidator(_one)]
Values = Annotated[tuple[Any, ...], BeforeValidator(as_values)]
ArmLabels = Annotated[tuple[Any, ...], BeforeValidator(_arms)]
"""A tuple is one label."""
ColumnName = Annotated[str, BeforeValidator(_name)]
OptionalName = Annotated[ColumnName | None, AfterValidator(lambda name: name or None)]
Names = Annotated[tuple[Any, ...], BeforeValidator(_names)]
"""Of `Any`, since pydantic would make plain text of a `Listed`."""
TestCall = Annotated[str, BeforeValidator(name_of)]
TestCalls = Annotated[tuple[TestCall, ...], BeforeValidator(as_values)]
Conditions = Annotated[tuple[Any, ...], BeforeValidator(as_conditions)]
