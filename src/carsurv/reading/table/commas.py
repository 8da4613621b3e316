"""Lists on the command line, whose items may hold commas themselves."""

from collections.abc import Callable, Iterable
from typing import Any

from carsurv.common.errors import InputError
from carsurv.reading.table.cells import label_text

_MOST_PARTS = 30


class Listed(str):
    """Text that may be several items between commas. Only the file's own names can tell."""


def item_text(value: Any) -> str:
    """What, as a `Listed`, stands for this value."""
    if isinstance(value, Listed):
        return value.strip()
    text = value if isinstance(value, str) else label_text(value)
    return f'"{text}"' if "," in text and "=" not in text else text


def _run(parts: list[str], start: int, stop: int) -> str:
    return ",".join(parts[start:stop]).strip()


def _is_quoted(text: str) -> bool:
    return len(text) > 1 and text[0] == text[-1] == '"'


def _stops(parts: list[str], start: int) -> range:
    return range(start + 1, min(start + _MOST_PARTS, len(parts)) + 1)


def possible_items(values: Iterable[Any]) -> list[Any]:
    """Every item that `split_known` could find."""
    items = []
    for value in values:
        if isinstance(value, Listed):
            parts = value.split(",")
            runs = [_run(parts, k, stop) for k in range(len(parts)) for stop in _stops(parts, k)]
            items += [*filter(None, runs), *(run[1:-1] for run in runs if _is_quoted(run))]
        else:
            items.append(value)
    return items


def _first_item(parts: list[str], known: Callable[[str], bool]) -> tuple[str, int]:
    """The item that starts these parts, and how many it takes."""
    for stop in reversed(_stops(parts, 0)):
        if stop > 1 and known(run := _run(parts, 0, stop)):
            if all(known(part.strip()) for part in parts[:stop]):
                raise InputError(
                    f"{run!r} could be one item or several; put it in double quotes, as in "
                    f"'\"{run}\"', or repeat the flag for each"
                )
            return run, stop
    for stop in _stops(parts, 0):
        if _is_quoted(run := _run(parts, 0, stop)) and not known(run):
            return run[1:-1], stop
    return parts[0].strip(), 1


def split_known(values: Iterable[Any], known: Callable[[str], bool]) -> list[Any]:
    """Split at each comma that is not within a `known` name or double quotes."""
    items = []
    for value in values:
        if not isinstance(value, Listed) or not value.strip():
            items.append(value)
            continue
        parts = value.split(",")
        while parts:
            item, taken = _first_item(parts, known)
            if item or '"' in parts[0]:
                items.append(item)
            parts = parts[taken:]
    return items
