"""A case with one value for each of its parameters."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from carsurv.cases.case import Case
from carsurv.common.digests import digest
from carsurv.common.settings import number_text


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    case: Case
    parameters: dict[str, float]
    strength: float = 1
    """The share that is left of what the covariates explain. It is no part of a stored study."""

    @cached_property
    def parameter_text(self) -> str:
        """`K=8`, or `a=1;b=2`."""
        return ";".join(f"{name}={number_text(value)}" for name, value in self.parameters.items())

    @cached_property
    def key(self) -> str:
        return digest(self.case.content_key, sorted(self.parameters.items()))

    def as_data(self) -> dict[str, Any]:
        """Without the case's other parameter values, whose edits must not count as this one's."""
        case = self.case.settings() | {"parameters": self.parameters}
        return {"case": case, "parameters": self.parameters}

    @property
    def name_with_parameters(self) -> str:
        """As a study file spells them, for messages; tables and figures use `label`."""
        return f"{self.name} {self.parameter_text}".strip()

    @property
    def label(self) -> str:
        values = (f"{name} = {number_text(value)}" for name, value in self.parameters.items())
        return ", ".join([self.case.label or self.name, *values])
