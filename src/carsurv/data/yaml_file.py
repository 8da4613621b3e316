"""A study or a plan as plain data, from a mapping or from YAML, with the line of every key.

Every scalar stays text, so `no` is not false and `1e-3` is not mistyped: the model decides what
each one means. The data are built from parser events, so no tag or constructor can run code.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from carsurv.common.errors import InputError, shorten
from carsurv.common.settings import Keys
from carsurv.common.text import decode
from carsurv.plugins.loading import name_of
from carsurv.randomization.design import Design

MOST_BYTES = 1_000_000
MOST_DEPTH = 20
MOST_VALUES = 200_000

_PLAIN_TAGS = {None, "!"} | {
    f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "map", "seq")
}
_NOTHING = ("", "~", "null", "Null", "NULL")
_FIRST_KEYS = {
    "study": "the keys `cases`, `designs` and `studies`",
    "plan": "keys such as `time`, `event` and `treatment`",
    "seed": "a seed's digits and nothing else, or a list's record",
    "labels": "`column: label` pairs, as in '{sex: Sex, age: Age in years}'",
    "hypotheses": "each one's name with its keys, as in '{os: {weight: 1}}'",
}


@dataclass
class YamlFile:
    data: dict[str, Any]
    places: dict[Keys, tuple[Path, int] | None]
    """Each key's file and line; None if it is given as a mapping."""
    kind: str = "study"

    def _nearest(self, keys: Keys) -> tuple[Path, int] | None:
        """That of the nearest key that has one. A value may stand for a list of itself."""
        found: Keys = ()
        for key in keys:
            if (*found, key) in self.places:
                found = *found, key
            elif key != 0:
                break
        return self.places[found]

    def folder_of(self, keys: Keys) -> Path:
        place = self._nearest(keys)
        return place[0].parent if place else Path()

    def place_of(self, keys: Keys) -> str:
        place = self._nearest(keys)
        return f"{place[0]}, line {place[1]}" if place else f"the {self.kind}"

    def error(self, keys: Keys, cause: str) -> InputError:
        """An error that names the file, the line and the key nearest to `keys`."""
        where = ".".join(shorten(key) for key in keys if isinstance(key, str))
        return InputError(f"{self.place_of(keys)}: {where + ': ' if where else ''}{cause}")


def _line(event: Any) -> int:
    return event.start_mark.line + 1


class _Builder:
    def __init__(self, path: Path, events: Iterator[Any]) -> None:
        self.document = YamlFile({}, {(): (path, 1)})
        self._path, self._events = path, events
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._values = self._deepest = 0

    def _error(self, keys: Keys, event: Any, cause: str) -> InputError:
        self.document.places[keys] = (self._path, _line(event))
        return self.document.error(keys, cause)

    def _count(self, keys: Keys, event: Any, values: int, depth: int) -> None:
        self._values += values
        self._deepest = max(self._deepest, len(keys) + depth)
        if self._values > MOST_VALUES:
            cause = f"the limit is {MOST_VALUES:,} values, counting each use of an alias"
            raise self._error(keys[:3], event, cause)
        if len(keys) + depth > MOST_DEPTH:
            raise self._error(keys[:3], event, f"the limit is {MOST_DEPTH} levels of nesting")

    def build(self, event: Any, keys: Keys, in_flow: bool) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(keys, event, f"the alias *{event.anchor} is not defined above")
            value, values, depth = self._anchors[event.anchor]
            self._count(keys, event, values, depth)
            return value
        if event.tag not in _PLAIN_TAGS:
            raise self._error(keys, event, f"the tag {shorten(event.tag)} is not allowed")
        before, deepest, self._deepest = self._values, self._deepest, 0
        self._count(keys, event, 1, 0)
        if isinstance(event, yaml.ScalarEvent):
            value = self._scalar(event, keys, in_flow)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._sequence(keys, bool(event.flow_style))
        else:
            value = self._mapping(keys, bool(event.flow_style))
        if event.anchor:
            self._anchors[event.anchor] = (value, self._values - before, self._deepest - len(keys))
        self._deepest = max(self._deepest, deepest)
        return value

    def _scalar(self, event: Any, keys: Keys, in_flow: bool) -> str | None:
        text: str = event.value
        if event.style:
            return text
        if in_flow and text.count("(") > text.count(")"):
            raise self._error(
                keys,
                event,
                f"`{shorten(text)}` was cut short, since a comma ends an item inside [...] or "
                '{...}; put the whole item in quotes, as in ["max(a, b)"]',
            )
        # In a list, `null` is a name: many a case is called that.
        return None if text in _NOTHING and not (keys and isinstance(keys[-1], int)) else text

    def _sequence(self, keys: Keys, in_flow: bool) -> list[Any]:
        items: list[Any] = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            child_keys = (*keys, len(items))
            self.document.places[child_keys] = (self._path, _line(event))
            items.append(self.build(event, child_keys, in_flow))
        return items

    def _mapping(self, keys: Keys, in_flow: bool) -> dict[str, Any]:
        items: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(keys, event, "a key must be a plain name")
            child_keys = (*keys, event.value)
            if event.value in items:
                first = self.document.place_of(child_keys).rpartition(", ")[2]
                raise self._error(child_keys, event, f"this key is repeated; it is also on {first}")
            self.document.places[child_keys] = (self._path, _line(event))
            value = self.build(next(self._events), child_keys, in_flow)
            if event.value != "<<":
                items[event.value] = value
                continue
            for source in value if isinstance(value, list) else [value]:
                if not isinstance(source, dict):
                    raise self._error(child_keys, event, "only `key: value` lines can be merged")
                inherited = source | inherited
        return inherited | items


def read_small_text(path: Path, kind: str) -> str:
    if not path.is_file():
        raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > MOST_BYTES:
        raise InputError(f"{path}: the limit is {MOST_BYTES:,} bytes in a {kind} file")
    text, _ = decode(str(path), data, "save the file as UTF-8")
    # Text pasted from a web page brings no-break spaces, which YAML does not take for spaces.
    return text.replace("\xa0", " ")


def read_yaml(path: Path, kind: str = "study") -> YamlFile:
    return parse_yaml(read_small_text(path, kind), path, kind)


def parse_yaml(text: str, path: Path, kind: str) -> YamlFile:
    """Messages call the text by its `path`."""
    events = yaml.parse(text, Loader=getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    builder = _Builder(path, events)
    contents = []
    try:
        for event in events:
            if isinstance(event, yaml.DocumentStartEvent):
                first = next(events)
                if (data := builder.build(first, (), False)) is not None:
                    contents.append(data)
                if len(contents) > 1:
                    raise InputError(
                        f"{path}, line {_line(event)}: a second document starts "
                        f"here; a {kind} file has one"
                    )
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        source = "".join(text.split("\n")[line : line + 1])
        hint = "check the indentation, and quote text that holds `: `, `[` or `{`"
        if "\t" in source:
            hint = "indent with spaces, not tabs"
        raise InputError(f"{path}, line {line + 1}: not YAML: {error.problem}; {hint}") from None
    except yaml.reader.ReaderError as error:
        line = text.encode()[: error.position].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: not YAML: {error.reason}") from None
    if not contents or not isinstance(contents[0], dict):
        raise InputError(f"{path}, line 1: expected {_FIRST_KEYS[kind]}")
    builder.document.data = contents[0]
    return builder.document


def read_mapping(given: Mapping[str, Any], kind: str = "study") -> YamlFile:
    """A copy, with arrays and ranges as lists, and plug-ins as their names."""
    document, count = YamlFile({}, {(): None}, kind), 0

    def plain(value: Any, keys: Keys) -> Any:
        nonlocal count
        if (count := count + 1) > MOST_VALUES or len(keys) > MOST_DEPTH:
            cause = f"the limits are {MOST_VALUES:,} values and {MOST_DEPTH} levels of nesting"
            raise document.error(keys[:3], cause)
        takes_table = keys[2:3] == ("population",) or keys == ("patients",)
        if takes_table and hasattr(value, "iloc"):  # pandas is slow to load.
            return value
        if isinstance(value, Mapping):
            return {str(key): plain(item, (*keys, str(key))) for key, item in value.items()}
        if isinstance(value, np.generic | np.ndarray) and not value.ndim:
            return value.item()
        if isinstance(value, set | frozenset):
            raise document.error(keys, "a set has no order; give a list")
        if isinstance(value, Iterable) and not isinstance(value, str | bytes | Design):
            return [plain(item, (*keys, k)) for k, item in enumerate(value)]
        return name_of(value)

    document.data = plain(given, ())
    document.places |= {(key,): None for key in document.data}
    return document
