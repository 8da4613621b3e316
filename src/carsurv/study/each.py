"""`each`: one design or test for every value of a setting, such as `coin(p=0.6)` for `coin`."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any

from pydantic import ValidationError
from pydantic_core import PydanticCustomError

from carsurv.common.settings import Keys, as_list, expand_range, explain, mistake, number_text
from carsurv.reading.yaml_file import YamlFile

MOST_MEMBERS = 200


def with_members(names: Iterable[Any], defined: Iterable[str]) -> list[Any]:
    """The names, with its members in place of any that had `each`."""
    defined = list(defined)

    def members(name: Any) -> list[str]:
        return [] if str(name) in defined else [n for n in defined if n.startswith(f"{name}(")]

    return [each for name in names for each in members(name) or [name]]


def _text(value: Any) -> str:
    """It has no comma, which would end a name in a flag."""
    if isinstance(value, list):
        return f"[{' '.join(map(_text, value))}]"
    text = number_text(value) if isinstance(value, float) else str(value)
    return re.sub(r"\s*,\s*", " ", text.lower() if isinstance(value, bool) else text)


def _members(name: str, entry: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    shared = {key: value for key, value in entry.items() if key != "each"}
    if not (isinstance(entry["each"], dict) and entry["each"]):
        raise mistake("give each setting with its values, as in {p: [0.6, 0.8]}")
    grids = {}
    for key, values in entry["each"].items():
        if key in shared or key == "label":
            raise mistake("a label is given once" if key == "label" else "it is also set", key)
        try:
            grids[key] = expand_range(values)
        except (ValidationError, PydanticCustomError) as error:
            raise mistake(explain(error)[1], key) from None
        if len({*map(_text, grids[key])}) < max(len(grids[key]), 1):
            raise mistake("give at least one value, and none twice", key)
    if math.prod(map(len, grids.values())) > MOST_MEMBERS:
        raise mistake(f"the limit is {MOST_MEMBERS} combinations")
    for values in product(*grids.values()):
        own = dict(zip(grids, values, strict=True))
        label = [str(shared.get("label") or name), *(f"{k} = {_text(v)}" for k, v in own.items())]
        settings = ";".join(f"{key}={_text(value)}" for key, value in own.items())
        yield f"{name}({settings})", shared | own | {"label": ", ".join(label)}


def _expand_section(document: YamlFile, section: str) -> dict[str, Any]:
    expanded = {}
    for name, entry in document.data[section].items():
        keys: Keys = section, name
        if not (isinstance(entry, dict) and "each" in entry):
            expanded[name] = entry
            continue
        try:
            expanded |= (members := dict(_members(name, entry)))
        except PydanticCustomError as error:
            below, cause = explain(error)
            raise document.error((*keys, "each", *below), cause) from None
        own = {at[2:]: place for at, place in document.places.items() if at[:2] == keys}
        own |= {at[1:2]: place for at, place in own.items() if len(at) == 2 and at[0] == "each"}
        document.places |= {(section, m, *at): place for m in members for at, place in own.items()}
    return expanded


def expand_each(document: YamlFile) -> None:
    """Anything that has the wrong shape is left for the model to refuse."""
    data, defined = document.data, {"designs": list[str](), "tests": list[str]()}
    for section in defined:
        if isinstance(data.get(section), dict):
            stated, data[section] = data[section], _expand_section(document, section)
            defined[section] = list(data[section]) if stated.keys() != data[section].keys() else []
    if not (any(defined.values()) and isinstance(studies := data.get("studies"), dict)):
        return

    def expanded(keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        lists: Any = {k: with_members(as_list(keys[k]), defined[k]) for k in defined if keys.get(k)}
        if isinstance(omit := keys.get("omit"), dict):
            lists["omit"] = {
                design: with_members(as_list(tests), defined["tests"])
                for name, tests in omit.items()
                for design in with_members([name], defined["designs"])
            }
        return keys | lists | ({"figure": expanded(keys["figure"])} if "figure" in keys else {})

    data["studies"] = {name: expanded(study) for name, study in studies.items()}
