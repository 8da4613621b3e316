"""The design of a real trial, as its user states it."""

from collections.abc import Sequence
from typing import Any

from carsurv.common.calls import parse_calls
from carsurv.common.errors import about, argument_mistake
from carsurv.plugins.registration import name_of
from carsurv.randomization.design import Design
from carsurv.randomization.registry import make_design

StatedDesign = Design | str | dict[str, Any]


def design_settings(value: Any) -> dict[str, Any]:
    """From a mapping, a method's name, a plug-in, or a call such as `urn(s=2)`."""
    if isinstance(value, dict):
        return {key: name_of(each) for key, each in value.items()}
    if not isinstance(value, str) or "(" not in value:
        return {"method": name_of(value)}
    try:
        call, *others = parse_calls(value)
    except ValueError as error:
        raise argument_mistake(str(error), "design") from None
    if others or "method" in call.settings:
        raise argument_mistake("name one design", "design")
    return {"method": call.name, **call.settings}


def stated_settings(design: StatedDesign) -> dict[str, Any]:
    """Without those that were left at their defaults."""
    if isinstance(design, Design):
        return {key: value for key, value in design if key in (*design.model_fields_set, "method")}
    return design_settings(design)


def fitting_design(value: StatedDesign, strata: Sequence[str]) -> Design:
    with about("design"):
        design = make_design(value if isinstance(value, Design) else design_settings(value))
    if mismatch := design.factor_mismatch(len(strata)):
        raise argument_mistake(mismatch, "design")
    return design


def assumed_settings(design: Design) -> list[str]:
    return [key for key in design.settings() if key not in {*design.model_fields_set, "method"}]
