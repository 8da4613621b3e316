"""Plan files: reading one, with the flags that override it, and saving one with its schema."""

import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import yaml

from carsurv.analysis.design import assumed_settings
from carsurv.analysis.plan import Plan, PlannedHypothesis, events_by_look
from carsurv.analysis.results import Description, Results
from carsurv.common.errors import (
    InputError,
    argument,
    argument_mistake,
    in_plan,
    keys_and_cause,
    shorten,
    unknown,
    wrong_kind,
)
from carsurv.common.files import checked_path, write_text
from carsurv.common.settings import Flag, as_list, setting
from carsurv.data.cells import CommaList, item_text, label_text
from carsurv.data.columns.conditions import Condition, possible_columns
from carsurv.data.patients.settings import as_conditions, condition_texts
from carsurv.data.yaml_file import YamlFile, read_mapping, read_yaml
from carsurv.decisions.hypotheses import why_not_a_name
from carsurv.randomization.registry import DESIGNS
from carsurv.simulation.study.model import AnyDesign
from carsurv.simulation.study.schema import schema_of

PlanSource: TypeAlias = str | PathLike[str] | Mapping[str, Any]
Keys = dict[str, Any]
Checked = TypeVar("Checked")
FORMAT = 2
"""A plan with none is of format 1, which did not have to name its tests, and reads alike."""
MOST_ENDPOINTS = 20
OF_WHOLE_TRIAL = (
    *("treatment", "control", "treated", "design", "strata", "baseline", "title"),
    *("sheet", "encoding", "decimal", "patients", "hypotheses"),
)
"""The keys that an endpoint cannot have of its own."""
LISTS = [
    key for key, field in Plan.model_fields.items() if (f := Flag.of(field)) and f.form == "names"
]
"""In a plan, as in a flag, an item of these may be several between commas."""
ENDPOINTS = setting(
    None, "By a short name, the keys that differ for each endpoint. `where` and `labels` add up."
)
# Each key takes the place of these others.
_OF_OUTCOME = {
    "time": ("start", "end"),
    "start": ("time",),
    "end": ("time",),
    "event": ("censor",),
    "censor": ("event",),
}
_REPLACES = _OF_OUTCOME | {"conventional": ("primary", "estimate"), "primary": ("conventional",)}
# These say what an endpoint's event is, so a flag would make the endpoints alike.
_OF_EVENT = "event_value", "censored_value", "competing_value", "event_label"
# For each key, those by which a hypothesis does without it.
_OF_HYPOTHESES: dict[str, tuple[str, ...]] = {
    key: (key,) for key in ("spending", "futility", "planned_hazard_ratio")
}
_OF_HYPOTHESES |= {"primary": ("test",), "conventional": ("test",)}
_OF_HYPOTHESES |= {"planned_events": ("planned_events", "where")}
# A reader would want to see these, even at their defaults.
_ALWAYS = "alternative", "confidence", "confidence_type", "ties", "seed"
_FIRST = "title", "label", "event_label"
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
    "sets": {"type": "object"},
}


def read_plan(source: PlanSource) -> YamlFile:
    if isinstance(source, Mapping):
        return read_mapping(source, "plan")
    if not isinstance(source, str | PathLike):
        raise wrong_kind("plan", "a path or a mapping", source)
    return read_yaml(Path(source), "plan")


def _check_format(stated: Any) -> None:
    if str(stated) not in map(str, range(1, FORMAT + 1)):
        cause = f"this carsurv reads formats up to {FORMAT}, not {shorten(str(stated))!r}"
        raise argument_mistake(f"{cause}; a later format needs a later release", "format")


def _as_flags(keys: Keys) -> Keys:
    def listed(value: Any) -> Any:
        return [CommaList(item) if isinstance(item, str) else item for item in as_list(value)]

    given = {key: value for key, value in keys.items() if value is not None}
    return given | {key: listed(given[key]) for key in LISTS if key in given}


def _for_looks(stated: Keys, given: Keys) -> Keys:
    """What a plan says of its own looks does not carry over to others that take their place."""
    dates = [[*map(label_text, as_list(keys.get("looks")))] for keys in (stated, given)]
    if not ("looks" in stated and "looks" in given) or dates[0] == dates[1]:
        return stated
    dropped = {"final", "earlier_looks"} if stated.get("earlier_looks") == "went_on" else {"final"}
    return {key: value for key, value in stated.items() if key not in dropped}


def _overlaid(under: Keys, over: Keys) -> Keys:
    """Labels add up by column."""
    replaced = {other for key in over for other in _REPLACES.get(key, ())}
    merged = {key: value for key, value in under.items() if key not in replaced} | over
    if all(isinstance(keys.get("labels"), Mapping) for keys in (under, over)):
        merged["labels"] = {**under["labels"], **over["labels"]}
    return merged


def _conditions(keys: Keys) -> list[Condition | str]:
    try:
        conditions = as_conditions(keys.get("where"))
    except ValueError as error:
        raise argument_mistake(str(error), "where") from None
    for condition in conditions:
        possible_columns(condition)  # It refuses text that is no condition.
    return conditions


def _why_not_a_key(key: str) -> str:
    if key == "plugin":
        return "a plan runs no code; load a plug-in with --plugin, or import it in Python"
    if any(key in design.model_fields for design in DESIGNS.values()):
        return f"this belongs under `design`, as in design: {{method: ..., {key}: ...}}"
    return unknown("key", key, [*Plan.model_fields, "endpoints", "format"])


def _refuse_unknown(keys: Keys, *place: str) -> None:
    for key in keys.keys() - Plan.model_fields:
        raise argument_mistake(_why_not_a_key(key), *place, key)


class PlanKeys:
    """The keys of each endpoint, which each command checks in its own way."""

    def __init__(self, document: YamlFile | None, given: Keys) -> None:
        """`given` are the keywords or flags."""
        self._document, self._given = document, given
        self._own: dict[str, Keys] = {}
        self._in_plan: list[Condition | str] = []
        stated = _as_flags(document.data) if document else {}
        if document and isinstance(patients := stated.get("patients"), str):
            stated["patients"] = document.folder_of(("patients",)) / patients
        self._of_plan = {*Plan.model_fields, *stated} - given.keys()
        shared = _overlaid(_for_looks(stated, given), given)
        with self.locating(""):
            _check_format(shared.pop("format", 1))
            self._own = self._endpoints(shared.pop("endpoints", {}))
            _refuse_unknown(shared)
            self._in_plan = _conditions(stated)
        self._conditions = [*self._in_plan, *_conditions(given)]
        self._shared = shared

    @property
    def endpoints(self) -> list[str]:
        """With no endpoints there is one, which has no name."""
        return list(self._own or [""])

    def _endpoints(self, endpoints: Any) -> dict[str, Keys]:
        if not isinstance(endpoints, Mapping):
            raise argument_mistake("expected each endpoint's name, with its keys", "endpoints")
        if len(endpoints) > MOST_ENDPOINTS:
            raise argument_mistake(f"the limit is {MOST_ENDPOINTS} endpoints", "endpoints")
        return {name: self._endpoint(name, keys or {}) for name, keys in endpoints.items()}

    def _endpoint(self, name: Any, keys: Any) -> Keys:
        place = "endpoints", str(name)
        if cause := why_not_a_name(name):
            raise argument_mistake(cause, *place)
        if not isinstance(keys, Mapping):
            raise argument_mistake("expected `key: value` lines", *place)
        own = _as_flags({str(key): value for key, value in keys.items()})
        for key in own.keys() & {*OF_WHOLE_TRIAL, "endpoints", "format"}:
            raise argument_mistake(f"`{key}` is the same for all endpoints", *place, key)
        _refuse_unknown(own, *place)
        if "endpoints" in self._given:
            return own
        for key in self._given.keys() & {*_OF_OUTCOME, *_OF_EVENT}:
            if own.keys() & {key, *_REPLACES.get(key, ())}:
                raise argument_mistake(f"the endpoint {name} has its own; change the plan", key)
        overridden = self._given.keys() - {"where", "labels"}
        overridden |= {other for key in self._given for other in _REPLACES.get(key, ())}
        return {
            key: value
            for key, value in _for_looks(own, self._given).items()
            if key not in overridden
        }

    def checked(self, name: str, check: Callable[[Keys], Checked]) -> Checked:
        own = self._own.get(name, {})
        with self.locating(name, is_in_keys=True), in_plan(self._document is not None):
            where = [*self._conditions, *_conditions(own)]
            return check(_overlaid(self._shared, own) | {"where": where})

    def _is_own(self, name: str, keys: tuple[str | int, ...]) -> bool:
        """Whether the keys lead to something that the endpoint has of its own."""
        match keys:
            case "where", int(position):
                return position >= len(self._conditions)
            case "labels", str(column), *_:
                return column in self._own[name].get("labels", ())
        return keys[0] in self._own[name]

    @contextmanager
    def locating(self, name: str, is_in_keys: bool = False) -> Iterator[None]:
        """Within this, a mistake names its endpoint, and its line if it is in the plan."""
        try:
            yield
        except InputError as error:
            keys, cause = keys_and_cause(error)
            if name and (self._is_own(name, keys) if keys else is_in_keys):
                keys = "endpoints", name, *keys
            is_in_plan = keys[0] in self._of_plan if keys else is_in_keys
            if keys[:1] == ("where",) and "where" in self._given:
                is_in_plan = keys[1:2] in [(k,) for k in range(len(self._in_plan))]
            if self._document and is_in_plan:
                raise self._document.error(keys, cause) from None
            if name:
                raise InputError(f"endpoint {name}: {error}") from None
            raise


def _as_plan(keys: Keys) -> Plan:
    plan = Plan.checked(**keys)
    plan.columns  # noqa: B018 (It reads the tests.)
    return plan


class Plans(PlanKeys):
    """Those of an analysis."""

    def __init__(self, document: YamlFile | None, given: Keys) -> None:
        super().__init__(document, given)
        self.by_endpoint = {name: self.checked(name, _as_plan) for name in self.endpoints}
        self._refuse_overridden()

    def _refuse_overridden(self) -> None:
        """A flag that no hypothesis would take must not stand in the plan as if it had counted."""
        hypotheses = (next(iter(self.by_endpoint.values())).hypotheses or {}).values()
        for key in self._given.keys() & _OF_HYPOTHESES if hypotheses else ():
            own = _OF_HYPOTHESES[key]
            # Given together, a primary test is plainly meant for the endpoints' own results.
            is_meant = key == "primary" and "hypotheses" in self._given
            if not is_meant and all(any(getattr(h, name) for name in own) for h in hypotheses):
                cause = f"every hypothesis has its own `{own[0]}`, so this would decide nothing"
                raise argument_mistake(f"{cause}; change it there", key)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return str(value) if isinstance(value, str) else value


def _text(value: Any) -> str:
    return value if isinstance(value, str) else label_text(value)


def monitoring_keys(owner: Any) -> Keys:
    """The keys of a plan or a hypothesis that are written in a form of their own."""
    counts = events_by_look(owner.planned_events)
    return {
        "spending": owner.spending and owner.spending.call,
        "futility": owner.futility and owner.futility.call,
        "planned_events": counts if counts[1:] else next(iter(counts), None),
        "used_bounds": [bound or "none" for bound in owner.used_bounds or ()],
    }


def hypothesis_keys(hypothesis: PlannedHypothesis) -> Keys:
    written = {
        "arm": None if hypothesis.arm is None else _text(hypothesis.arm),
        "where": condition_texts(hypothesis.where),
        **monitoring_keys(hypothesis),
    }
    keys = dict(hypothesis) | written
    return {key: value for key, value in keys.items() if value not in (None, [], {})}


def _of_endpoint(about: Description) -> Keys:
    """It names the tests and the primary one, so that no later default can change them."""
    tests = list(about.plan.listed(about.tests, about.primary))
    plan, design = about.plan.with_keys(tests=tests, primary=about.primary), about.design
    keys = {
        key: getattr(plan, key)
        for key, field in type(plan).model_fields.items()
        if key in _ALWAYS or getattr(plan, key) != field.default
    }
    written = {
        **{key: list(map(item_text, getattr(plan, key) or ())) for key in LISTS},
        "control": _text(plan.control),
        "treated": list(map(_text, plan.treated)),
        "where": condition_texts(plan.where),
        "sets": {name: condition_texts(conditions) for name, conditions in plan.sets.items()},
        "labels": {name: label.as_data() for name, label in plan.labels.items()},
        "design": {k: v for k, v in design.settings().items() if k not in assumed_settings(design)},
        "looks": [label_text(look).removesuffix(" 00:00:00") for look in plan.looks],
        **monitoring_keys(plan),
        "hypotheses": {name: hypothesis_keys(h) for name, h in (plan.hypotheses or {}).items()},
    }
    keys = {key: keys[key] for key in _FIRST if key in keys} | keys
    keys |= {key: written[key] for key in keys.keys() & written}
    if plan.subgroups:
        keys["subgroup_variance"] = plan.subgroup_variance
    return _plain(keys)


def _in_common(parts: list[Keys]) -> Keys:
    first, *others = parts
    return {k: v for k, v in first.items() if all(k in other and other[k] == v for other in others)}


def _without(keys: Keys, shared: Keys) -> Keys:
    return {key: value for key, value in keys.items() if key not in shared}


def plan_data(analysis: Results) -> Keys:
    """With endpoints, what they all have stands once."""
    if not analysis.endpoints:
        return {"format": FORMAT} | _of_endpoint(analysis.about)
    parts = {name: _of_endpoint(endpoint.about) for name, endpoint in analysis.endpoints.items()}
    every = list(parts.values())
    labels = _in_common([endpoint_keys.get("labels", {}) for endpoint_keys in every])
    shared = _in_common(every) | ({"labels": labels} if labels else {})
    own = {name: _without(keys, shared) for name, keys in parts.items()}
    for name, keys in parts.items():
        if own_labels := _without(keys.get("labels", {}), labels):
            own[name]["labels"] = own_labels
    return {"format": FORMAT} | shared | {"endpoints": own}


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_str(self, data: str) -> yaml.ScalarNode:
        """Our reader takes an open bracket for a call that a comma cut short."""
        style = '"' if data.count("(") > data.count(")") else None
        return self.represent_scalar("tag:yaml.org,2002:str", data, style)


_Dumper.add_representer(str, _Dumper.represent_str)


def plan_text(plan: Keys, is_one_line: bool = False) -> str:
    flow, width = (True, math.inf) if is_one_line else (None, 100)
    options: dict[str, Any] = {"default_flow_style": flow, "width": width, "allow_unicode": True}
    return yaml.dump(_plain(plan), Dumper=_Dumper, sort_keys=False, **options)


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
    if "patients" in plan and not Path(plan["patients"]).is_absolute():
        plan = plan | {"patients": os.path.relpath(plan["patients"], path.parent)}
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
