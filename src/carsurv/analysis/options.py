"""The settings of `analyze` and `randomize`, from Python or from the command line."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import Field, ValidationError

from carsurv.common.caller import argument_name
from carsurv.common.errors import InputError
from carsurv.common.settings import Settings, Whole, argument_error
from carsurv.inference.effects import Ties
from carsurv.inference.naming import from_argument
from carsurv.inference.result import Alternative
from carsurv.inference.test import Test, factors_of
from carsurv.randomization.design import Design
from carsurv.randomization.registry import make_design
from carsurv.trials.dates import DateOrder
from carsurv.trials.source import Decimal


class _Arguments(Settings):
    @classmethod
    def checked(cls, **values: Any) -> Self:
        try:
            return cls(**values)
        except ValidationError as error:
            raise argument_error(error) from None


class Options(_Arguments):
    tests: tuple[str, ...] = ()
    alternative: Alternative = "two-sided"
    ties: Ties = "breslow"
    resamples: Annotated[Whole, Field(ge=2, le=10_000_000)] = 10_000
    seed: Annotated[Whole, Field(ge=0)] = 0

    @cached_property
    def chosen(self) -> dict[str, Test]:
        """The tests that were asked for, by their text."""
        return from_argument(self.tests)

    @property
    def factors(self) -> list[str]:
        """The columns that those stratify on by name."""
        return factors_of(self.chosen.values())


class Reading(_Arguments):
    drop_missing: bool | None = False
    date_order: DateOrder | None = None
    decimal: Decimal | None = None


def fitting_design(value: Design | str | dict[str, Any], strata: Sequence[str]) -> Design:
    design = make_design(value)
    if mismatch := design.factor_mismatch(len(strata)):
        raise InputError(f"{argument_name('design')}: {mismatch}")
    return design
