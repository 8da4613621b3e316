"""Saving a plan, with a JSON Schema beside it for editors."""

import json
from typing import Any

from carsurv.analysis.plan import Plan
from carsurv.analysis.plan_file import ENDPOINTS, FORMAT, OF_WHOLE_TRIAL, Keys, plan_text
from carsurv.common.errors import InputError, argument
from carsurv.common.files import checked_path, write_text
from carsurv.simulation.study.model import AnyDesign
from carsurv.simulation.study.schema import schema_of

SCHEMA = "plan.schema.json"
_TITLE = "A carsurv analysis plan"
_TEXT = {"type": "string"}
# The forms that a key takes beside its type's own.
_SHORTHANDS = {
    "design": _TEXT,
    "futility": _TEXT,
    "confidence": _TEXT,
    "planned_events": _TEXT,
    "where": {"type": "object"},
}


class _WithDesign(Plan):
    design: AnyDesign


def _with_shorthands(key: str, strict: dict[str, Any]) -> dict[str, Any]:
    described = {"description": strict.pop("description", "")}
    forms = strict.get("anyOf", [strict])
    others = [form["items"] for form in forms if form.get("type") == "array"]
    return described | {
        "anyOf": [strict, *others, *([_SHORTHANDS[key]] if key in _SHORTHANDS else [])]
    }


def plan_schema() -> dict[str, Any]:
    """No key is required, since flags may give any."""
    schema, fields = schema_of(_WithDesign), Plan.model_fields
    keys = {
        key: _with_shorthands(key, strict) | {"description": fields[key].description}
        for key, strict in schema["properties"].items()
    }
    own = {key: {"$ref": f"#/properties/{key}"} for key in keys if key not in OF_WHOLE_TRIAL}
    endpoint = {"type": ["object", "null"], "properties": own, "additionalProperties": False}
    keys["endpoints"] = {"type": "object", "additionalProperties": endpoint}
    keys["endpoints"]["description"] = ENDPOINTS.description
    keys["format"] = {"enum": [*range(1, FORMAT + 1)], "description": "That of this file."}
    of_hypothesis = schema["$defs"]["PlannedHypothesis"]["properties"]
    of_hypothesis["planned_events"] = _with_shorthands(
        "planned_events", of_hypothesis["planned_events"]
    )
    return schema | {"title": _TITLE, "properties": keys, "required": []}


def write_plan(plan: Keys, path: Any, force: bool) -> None:
    """A plan that is there may be the protocol's, so only the same plan replaces it unforced."""
    path = checked_path(path, (".yaml", ".yml"), "plan")
    text = f"# yaml-language-server: $schema={SCHEMA}\n{plan_text(plan)}"
    schema = path.with_name(SCHEMA)
    is_same = path.is_file() and path.read_bytes() == text.encode()
    is_our_schema = schema.is_file() and _TITLE.encode() in schema.read_bytes()
    advice = f"or replace it with {argument('force', True)}"
    if path.exists() and not (is_same or force):
        raise InputError(f"{path} exists and is not this plan; choose another name, {advice}")
    if schema.exists() and not (is_our_schema or force):
        raise InputError(f"{schema} exists and is not ours; choose another folder, {advice}")
    write_text(path, text)
    write_text(schema, json.dumps(plan_schema(), indent=1) + "\n")
