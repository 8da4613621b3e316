"""A JSON Schema of the study file for editors, generated from the model."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from carsurv.common import settings
from carsurv.data.cells import label_alone, levels_by_value
from carsurv.decisions.hypotheses import all_to_one, no_settings
from carsurv.decisions.spending import spending_settings
from carsurv.decisions.stopping import futility_settings, none_for_no_bound
from carsurv.inference.statistics.statistic import Statistic
from carsurv.inference.testing.registry import METHODS, TESTS, SharedSettings, validate_test
from carsurv.randomization.design import ratio_parts
from carsurv.randomization.registry import DESIGNS, validate_design
from carsurv.simulation.cases.case import event_time_alone, events_by_endpoint, steady_accrual
from carsurv.simulation.cases.population import cell_text, conditions_by_column, file_alone
from carsurv.simulation.study import model
from carsurv.simulation.study.model import case_choice, included_file

_NUMBER_AS_TEXT = {"type": "string", "pattern": r"^([-+0-9._eE/ ()]|log|exp|sqrt)+$"}
_NUMBER = {"anyOf": [{"type": "number"}, _NUMBER_AS_TEXT]}
_RATIO = {"type": "string", "pattern": r"^[0-9. ]+:[0-9. ]+$"}
_RANGE = {
    "type": "object",
    "properties": dict.fromkeys(("from", "to", "step"), _NUMBER),
    "required": ["from", "to", "step"],
    "additionalProperties": False,
}
_ALSO_AS_TEXT = (
    *(case_choice, included_file, label_alone, file_alone),
    *(spending_settings, futility_settings, all_to_one),
)
_EACH = {"type": "object", "description": "Settings with several values. It makes one of each."}
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


def _model_part(kind: type[settings.Settings]) -> Any:
    """A model's core schema, without the validators around it."""
    kind.model_rebuild()
    schema: Any = kind.__pydantic_core_schema__
    while schema["type"] != "model":
        schema = schema["schema"]
    return schema


class _Generator(GenerateJsonSchema):
    """Adds the shorthands that the model's validators accept."""

    def function_before_schema(self, schema: Any) -> Any:
        strict, function = super().function_before_schema(schema), schema["function"]["function"]
        if function in (settings.parse_number, settings.parse_whole):
            return {"anyOf": [strict, _NUMBER_AS_TEXT]}
        if function is settings.parse_share:
            return {"anyOf": [strict, _NUMBER_AS_TEXT, _RATIO]}
        if function in (settings.as_list, settings.expand_range):
            ranges = [_RANGE] if function is settings.expand_range else []
            return {"anyOf": [strict, strict["items"], *ranges]}
        if function in _ALSO_AS_TEXT:
            return {"anyOf": [strict, {"type": "string"}]}
        if function is levels_by_value:
            return {"type": ["object", "array"]}
        if function is ratio_parts:
            return {"anyOf": [strict, {"type": "string", "pattern": r"^[0-9 :]+$"}]}
        if function is events_by_endpoint:
            return {"anyOf": [strict, strict["additionalProperties"]]}
        if function is cell_text:
            return {"type": ["string", "number", "boolean"]}
        if function is conditions_by_column:
            return {"anyOf": [strict, {"type": "object"}]}
        if function is no_settings:
            return {"anyOf": [strict, {"type": "null"}]}
        if function in (steady_accrual, event_time_alone):
            return {"anyOf": [strict, {"type": ["number", "string"]}]}
        if function is none_for_no_bound:
            return {"anyOf": [strict, {"enum": ["none", "inf"]}]}
        return strict

    def function_plain_schema(self, schema: Any) -> Any:
        if schema["function"]["function"] is validate_test:
            return {"anyOf": [{"type": "string"}, *map(self._test_schema, METHODS.values())]}
        if schema["function"]["function"] is not validate_design:
            return super().function_plain_schema(schema)
        designs = [
            self.generate_inner(design.__pydantic_core_schema__) for design in DESIGNS.values()
        ]
        named = [{"allOf": [design, {"required": ["method"]}]} for design in designs]
        return {"anyOf": [{"enum": list(DESIGNS)}, *named]}

    def _test_schema(self, statistic: type[Statistic]) -> Any:
        """A statistic's settings with those that all tests have."""
        own, shared = (
            self.model_schema(_model_part(model)) for model in (statistic, SharedSettings)
        )
        properties, required = own["properties"] | shared["properties"], own.get("required", [])
        return own | {"properties": properties, "required": ["method", *required]}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _standard(node: Any) -> Any:
    """Pydantic leaves bounds on a validated number under its own names."""
    if isinstance(node, dict):
        return {_BOUNDS.get(key, key): _standard(value) for key, value in node.items()}
    return [_standard(item) for item in node] if isinstance(node, list) else node


def _known_tests() -> dict[str, Any]:
    """In a file that can have no tests of its own, a test is one of ours or a call."""
    call = {"type": "string", "pattern": rf"^({'|'.join(METHODS)}) *\("}
    test = {"anyOf": [{"enum": list(dict.fromkeys([*TESTS, *METHODS]))}, call]}
    study = {"properties": {"tests": {"anyOf": [test, {"type": "array", "items": test}]}}}
    return {
        "if": {"anyOf": [{"required": ["tests"]}, {"required": ["include"]}]},
        "else": {"properties": {"studies": {"additionalProperties": study}}},
    }


def schema_of(kind: type[settings.Settings]) -> dict[str, Any]:
    for design in DESIGNS.values():
        design.model_rebuild()
    schema = _standard(kind.model_json_schema(schema_generator=_Generator))
    return {"$schema": _Generator.schema_dialect} | schema


def _with_each(node: Any) -> Any:
    """A design or a test may leave any setting to `each`."""
    if isinstance(node, list):
        return [_with_each(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _with_each(value) for key, value in node.items()}
    if {"method", "label"} <= node.get("properties", {}).keys():
        node["properties"]["each"] = _EACH
        if required := node.pop("required", None):
            node["anyOf"] = [{"required": required}, {"required": ["each"]}]
    return node


def schema_text() -> str:
    return json.dumps(_with_each(schema_of(model.StudyFile)) | _known_tests(), indent=1) + "\n"
