"""A case's `population`: the file whose rows its patients are drawn from."""

from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator
from pydantic.json_schema import SkipJsonSchema

from carsurv.common.settings import Settings, Several, setting

if TYPE_CHECKING:
    from carsurv.cases.pool import Pool

_Unit = Literal["days", "weeks", "months", "years"]


def cell_text(value: Any) -> Any:
    """Python's numbers and truth values as a study file would have them."""
    return str(value) if isinstance(value, int | float) else value


def conditions_by_column(where: Any) -> Any:
    if not isinstance(where, dict):
        return where
    from carsurv.reading.patients.settings import as_conditions, condition_texts

    return condition_texts(as_conditions(where))


def file_alone(value: Any) -> Any:
    return value if isinstance(value, dict | Population) else {"file": value}


def _found(value: Any) -> Any:
    from carsurv.cases.pool import Found

    return Found.from_data(value) if isinstance(value, dict) else value


_Cell = Annotated[str, BeforeValidator(cell_text)]
_Found = Annotated[Any, PlainValidator(_found), PlainSerializer(lambda found: found.as_data())]


class Population(Settings):
    """Each patient is one of a file's rows, whose columns are covariates.

    Its keys but `file`, `model` and `columns` are those of an analysis plan.
    """

    file: str = setting(..., "Relative to the study file. In Python it may be a DataFrame.")
    where: Annotated[Several[str], BeforeValidator(conditions_by_column)] = setting(
        (), "The rows to keep, such as arm=placebo."
    )
    time: _Cell | None = None
    start: _Cell | None = None
    end: _Cell | None = None
    event: _Cell | None = None
    censor: _Cell | None = None
    model: Several[_Cell] = setting(
        (),
        "The terms of the Cox model that `fitted()` draws from. `factor(x)` gives indicators.",
        max_length=200,
    )
    columns: Several[_Cell] = setting(
        (), "Further columns that a row must have. Those that the case uses need not be named."
    )
    treatment: _Cell | None = setting(
        None,
        "With `control`: every arm gives its rows and its coefficients, and the control its curve.",
    )
    control: _Cell | None = None
    id: Several[_Cell] | None = None
    event_value: Several[_Cell] = ()
    censored_value: Several[_Cell] = ()
    competing_value: Several[_Cell] = ()
    missing_value: Several[_Cell] = ()
    drop_missing: bool = False
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    time_unit: _Unit | None = None
    convert_to: _Unit | None = None
    sheet: str | None = None
    encoding: str | None = None
    labels: dict[str, Any] = Field(default={})
    found: SkipJsonSchema[_Found | None] = setting(None, "Filled in as the study file is loaded.")

    @property
    def stated(self) -> dict[str, Any]:
        """What is taken from the file, wherever it lies."""
        return self.model_dump(mode="json", exclude={"file", "found"}, exclude_defaults=True)

    @cached_property
    def pool(self) -> "Pool":
        from carsurv.cases.pool import Pool  # It loads pandas, which most simulations do without.

        assert self.found
        return Pool(self.stated, self.found)
