"""The one exception that stands for a user's mistake, and help in wording it.

An argument is named as its caller writes it: `event_value=` or `--event-value`.
"""

import shlex
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from os import PathLike
from pathlib import Path

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
_IN_PLAN = ContextVar("in_plan", default=False)


@contextmanager
def _setting(variable: ContextVar[bool], value: bool) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def command_line() -> AbstractContextManager[None]:
    """Within this, messages name flags."""
    return _setting(_ON_COMMAND_LINE, True)


def in_plan(is_in_plan: bool) -> AbstractContextManager[None]:
    """Within this, advice names a plan's keys."""
    return _setting(_IN_PLAN, is_in_plan)


def on_command_line() -> bool:
    return _ON_COMMAND_LINE.get()


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


def argument_name(name: str) -> str:
    """`--block-size` or `block_size`, to stand before a mistake in its value."""
    return flag_name(name) if on_command_line() else name


def argument(name: str, value: str | int | None = None) -> str:
    """An argument to advise, alone or with a value. A value of True is a switch."""
    if _IN_PLAN.get():
        return f"`{name}`" if value is None else f"`{name}: {value}`"
    if not on_command_line():
        return f"{name}=" if value is None else f"{name}={value!r}"
    flag = argument_name(name)
    if value is None or value is True:
        return flag
    text = str(value)
    # After a space, a value that starts with a dash would look like another flag.
    return f"{flag}{'=' if text.startswith('-') else ' '}{shlex.quote(text)}"


class InputError(ValueError):
    """A mistake in a study file, a trial file or an argument. The message says how to mend it."""

    _keys: tuple[str | int, ...] = ()
    _cause: str | None = None


def argument_mistake(cause: str, name: str, *below: str | int, place: str = "") -> InputError:
    """In a keyword or a flag. If that came from a plan, the plan can name its line instead."""
    error = InputError(f"{argument_name(name)}: {place}{cause}")
    error._keys, error._cause = (name, *below), cause
    return error


@contextmanager
def about(name: str, *below: str | int) -> Iterator[None]:
    """Within this, a mistake is one of that argument, whatever else its message names."""
    try:
        yield
    except InputError as error:
        if error._keys[:1] != (name,):
            error._keys = name, *below, *error._keys
        raise


def keys_and_cause(error: InputError) -> tuple[tuple[str | int, ...], str]:
    """The way to the argument that it is about, if that is known."""
    return error._keys, error._cause or str(error)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, counting those past `most`."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def shorten(text: str, most: int = 60) -> str:
    return text if len(text) <= most else text[: most - 3] + "..."


def unknown(kind: str, name: str, choices: Iterable[str]) -> str:
    """Say that a name is unknown, with the nearest right spelling or else the choices."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    message = f"unknown {kind} {shorten(name)!r}"
    if nearest := get_close_matches(name.lower()[:200], by_lower_case, n=1):
        return f"{message}; did you mean {by_lower_case[nearest[0]]!r}?"
    if by_lower_case:
        return f"{message}; the choices are {listing(by_lower_case.values(), 20)}"
    return f"{message}; none is defined"


def unknown_method(kind: str, name: str, choices: Iterable[str]) -> str:
    """As `unknown`, for a test or a design, which may be a plug-in that was not loaded."""
    message = unknown(kind, name, choices)
    sentence = message if message.endswith("?") else f"{message}."
    how = "--plugin FILE.py" if on_command_line() else "import, or Snakemake's plugin=FILE.py"
    return f"{sentence} A plug-in must first be loaded, with {how}."


def wrong_kind(argument: str, expected: str, value: object) -> InputError:
    return InputError(f"{argument}: expected {expected}, but found {type(value).__name__}")


def as_path(name: str, value: object) -> Path:
    """The argument `name` of a public function, which must be a path."""
    if not isinstance(value, str | PathLike):
        raise wrong_kind(name, "a path", value)
    return Path(value)
