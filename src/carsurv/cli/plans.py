"""The flags of `carsurv analyze` to a plan, and a plan to its flags."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from carsurv.analysis.design import design_settings
from carsurv.analysis.plan import Plan
from carsurv.analysis.plan_file import Plans, read_plan
from carsurv.cli.analyze_flags import FLAGS, OF_DESIGN
from carsurv.common.caller import argument_name
from carsurv.common.errors import InputError, listing
from carsurv.common.settings import as_list
from carsurv.inference.testing.naming import call_text
from carsurv.randomization.design import Design
from carsurv.randomization.registry import DESIGNS
from carsurv.reading.yaml_file import parse_yaml

_OF_DESIGNS = [flag.key for flag in FLAGS[OF_DESIGN] if flag.key not in Plan.model_fields]
_SHARES = {"allocation", "ratio"}


def design_of(flags: Mapping[str, Any], planned: Any) -> dict[str, Any]:
    """`--design` takes the place of the plan's design. A flag for a setting alone changes it."""
    stated = design_settings(flags.get("design", planned))
    method, settings = stated.get("method"), {k: flags[k] for k in _OF_DESIGNS if flags.get(k)}
    if "ratio" in settings:
        settings["ratio"] = settings["ratio"].replace(",", ":")
    for key in settings:
        if key in stated and "design" in flags:
            raise InputError(f"{argument_name(key)}: --design gives {key} already")
        if str(method) in DESIGNS and key not in (known := DESIGNS[str(method)].model_fields):
            others = listing(argument_name(each) for each in _OF_DESIGNS if each in known)
            raise InputError(f"{argument_name(key)}: {method} has no such setting, only {others}")
    replaced = _SHARES if settings.keys() & _SHARES and "design" not in flags else set()
    return {key: value for key, value in stated.items() if key not in replaced} | settings


def plans_of(flags: Mapping[str, Any]) -> Plans:
    """From the values of the flags that were given."""
    document = read_plan(flags["plan"]) if "plan" in flags else None
    keys = {key: value for key, value in flags.items() if key in Plan.model_fields}
    for key in ("treatment", "control", "design"):
        if key not in keys and not document:
            raise InputError(f"Missing option '{argument_name(key)}'; give it, or a --plan")
    planned = document and document.data.get("design")
    if "design" in flags or (planned and flags.keys() & set(_OF_DESIGNS)):
        keys["design"] = design_of(flags, planned)
    if "event_value" in keys:
        keys["event_value"] = [text for text in keys["event_value"] if text.strip()]
    for key in keys.keys() & {"labels", "hypotheses"}:
        keys[key] = parse_yaml(keys[key], Path(f"--{key}"), key).data
    return Plans(document, keys)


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
            value = getattr(value, "by_look", value)
            if key == "labels":
                labels = {name: each.as_data() for name, each in (plan.labels or {}).items()}
                value = yaml.safe_dump(labels, default_flow_style=True, width=1000).strip()
            written = (
                _design_flags(value) if key == "design" else {key: getattr(value, "call", value)}
            )
            for name, each in written.items():
                if each is True:
                    yield argument_name(name)
                elif each is False:
                    yield from (argument_name(name), "no")
                elif text := ",".join(map(str, as_list(each))):
                    yield from (argument_name(name), text)
