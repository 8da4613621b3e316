"""Checking the arguments of `analyze` and `randomize`."""

from collections.abc import Sequence
from typing import Annotated, Any

import pandas as pd
from pydantic import Field, ValidationError

from carsurv.common.caller import argument_name
from carsurv.common.errors import InputError
from carsurv.common.settings import Settings, Whole, argument_error
from carsurv.inference.effects import Ties
from carsurv.inference.result import Alternative
from carsurv.randomization.design import Design
from carsurv.randomization.registry import make_design
from carsurv.trials.source import Source


class Options(Settings):
    tests: tuple[str, ...] = ()
    alternative: Alternative = "two-sided"
    ties: Ties = "breslow"
    resamples: Annotated[Whole, Field(ge=2, le=10_000_000)] = 10_000
    seed: Annotated[Whole, Field(ge=0)] = 0

    @classmethod
    def checked(cls, **values: Any) -> "Options":
        try:
            return cls(**values)
        except ValidationError as error:
            raise argument_error(error) from None


def as_names(value: Any) -> list[Any]:
    return list(value) if pd.api.types.is_list_like(value) else [] if value is None else [value]


def as_source(data: pd.DataFrame) -> Source:
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"expected a pandas DataFrame, but found {type(data).__name__}")
    return Source(data)


def fitting_design(value: Design | str | dict[str, Any], strata: Sequence[str]) -> Design:
    design = make_design(value)
    if mismatch := design.factor_mismatch(len(strata)):
        raise InputError(f"{argument_name('design')}: {mismatch}")
    return design
