"""What went wrong in a plug-in, for whoever is listening.

A simulation only counts its failures. Any replicate can be simulated again on its own, so the
traceback is fetched afterwards, by doing that while listening.
"""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_HEARD: ContextVar[dict[str, str] | None] = ContextVar("faults", default=None)


@contextmanager
def listening() -> Iterator[dict[str, str]]:
    """Within this, the mapping gains the first fault of each plug-in, by its name."""
    heard: dict[str, str] = {}
    token = _HEARD.set(heard)
    try:
        yield heard
    finally:
        _HEARD.reset(token)


def pass_on(faults: dict[str, str]) -> None:
    """Those that were heard elsewhere, such as in a worker."""
    if (heard := _HEARD.get()) is not None:
        heard |= faults | heard


def report(name: str, fault: str) -> str:
    """Give the whole message, in which the `fault` follows the plug-in's name."""
    message = f"{name} {fault}"
    pass_on({name: message})
    return message


def traceback_of(error: BaseException) -> str:
    """Without the frame of ours that caught it. Want of memory is not the plug-in's fault."""
    if isinstance(error, MemoryError):
        raise error
    frames = error.__traceback__ and error.__traceback__.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()
