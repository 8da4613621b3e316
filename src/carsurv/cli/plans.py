"""The flags of `carsurv analyze` to a plan, and a plan to its flags."""

from collections.abc import Iterator, Mapping
from typing import Any

from carsurv.analysis.plan import Plan
from carsurv.analysis.stated_design import design_settings
from carsurv.cli.analyze_flags import FLAGS, OF_DESIGN
from carsurv.common.caller import argument_name
from carsurv.common.errors import InputError, listing
from carsurv.common.settings import as_list
from carsurv.inference.testing.naming import call_text
from carsurv.randomization.design import Design
from carsurv.randomization.registry import DESIGNS

_OF_DESIGNS = [flag.key for flag in FLAGS[OF_DESIGN] if flag.key not in Plan.model_fields]


def _design(values: Mapping[str, Any]) -> dict[str, Any]:
    called = design_settings(values["design"])
    method, settings = (
        called["method"],
        {key: values[key] for key in _OF_DESIGNS if values.get(key)},
    )
    if "ratio" in settings:
        settings["ratio"] = settings["ratio"].replace(",", ":")
    for key in settings:
        if key in called:
            raise InputError(f"{argument_name(key)}: --design gives {key} already")
        if method in DESIGNS and key not in (known := DESIGNS[method].model_fields):
            others = listing(argument_name(each) for each in _OF_DESIGNS if each in known)
            raise InputError(f"{argument_name(key)}: {method} has no such setting, only {others}")
    return called | settings


def plan_of(flags: Mapping[str, Any]) -> Plan:
    """From the values of the flags that were given."""
    events = [text for text in flags.get("event_value", []) if text.strip()]
    return Plan.among({**flags, "design": _design(flags), "event_value": events})


def _design_flags(design: Design) -> dict[str, Any]:
    settings = design.settings()
    method = settings.pop("method")
    if design.is_plugin:  # Its own settings have no flags.
        in_call = {key: settings.pop(key) for key in [*settings] if key not in Design.model_fields}
        method = call_text(method, in_call)
    return {"design": method, **settings}


def flags_of(plan: Plan) -> Iterator[str]:
    """For a plan with a `Design`, and with no comma in its columns' names."""
    for key, value in plan:
        if key in plan.model_fields_set and value != Plan.model_fields[key].default:
            written = (
                _design_flags(value) if key == "design" else {key: getattr(value, "call", value)}
            )
            for name, each in written.items():
                if each is True:
                    yield argument_name(name)
                elif each is not False and (text := ",".join(map(str, as_list(each)))):
                    yield from (argument_name(name), text)
