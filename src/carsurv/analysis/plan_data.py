"""An analysis's whole plan as plain data, and as the text of a plan file."""

import math
from collections.abc import Mapping
from typing import Any

import yaml

from carsurv.analysis.design import assumed_settings
from carsurv.analysis.plan import PlannedHypothesis, events_by_look
from carsurv.analysis.plan_file import FORMAT, LISTS, Keys
from carsurv.analysis.results import Description, Results
from carsurv.reading.cells import item_text, label_text
from carsurv.reading.patients.settings import condition_texts

# A reader would want to see these, even at their defaults.
_ALWAYS = "alternative", "confidence", "confidence_type", "ties", "seed"
_FIRST = "title", "label", "event_label"


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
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
        "used_bounds": [each or "none" for each in owner.used_bounds or ()],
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
    plan, design = about.plan.with_keys(tests=[*about.tests], primary=about.primary), about.design
    keys = {
        key: getattr(plan, key)
        for key, field in type(plan).model_fields.items()
        if key in _ALWAYS
        or getattr(plan, key) not in (field.get_default(), [] if key != "id" else None)
    }
    written = {
        **{key: list(map(item_text, getattr(plan, key) or ())) for key in LISTS},
        "control": _text(plan.control),
        "treated": list(map(_text, plan.treated)),
        "where": condition_texts(plan.where),
        "labels": {name: each.as_data() for name, each in plan.labels.items()},
        "design": {k: v for k, v in design.settings().items() if k not in assumed_settings(design)},
        "looks": [label_text(each).removesuffix(" 00:00:00") for each in plan.looks],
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
    return {k: v for k, v in first.items() if all(k in each and each[k] == v for each in others)}


def _without(keys: Keys, shared: Keys) -> Keys:
    return {key: value for key, value in keys.items() if key not in shared}


def plan_data(analysis: Results) -> Keys:
    """With endpoints, what they all have stands once."""
    if not analysis.endpoints:
        return {"format": FORMAT} | _of_endpoint(analysis.about)
    parts = {name: _of_endpoint(each.about) for name, each in analysis.endpoints.items()}
    every = list(parts.values())
    labels = _in_common([each.get("labels", {}) for each in every])
    shared = _in_common(every) | ({"labels": labels} if labels else {})
    own = {name: _without(keys, shared) for name, keys in parts.items()}
    for name, keys in parts.items():
        if its := _without(keys.get("labels", {}), labels):
            own[name]["labels"] = its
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
