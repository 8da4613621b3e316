"""Naming an argument as its caller writes it: `event_value=` or `--event-value`."""

import shlex
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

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
