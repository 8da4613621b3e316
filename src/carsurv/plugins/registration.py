"""Making a class of settings from a user's function, and giving it a name among ours."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar

from pydantic import create_model

from carsurv.common.digests import digest
from carsurv.common.errors import InputError, wrong_kind
from carsurv.common.settings import Settings
from carsurv.inference.testing.registry import STATISTICS, TESTS
from carsurv.plugins.keywords import settings_of
from carsurv.plugins.sources import code_digest
from carsurv.randomization.registry import DESIGNS

# Raise it if the same plug-in would give other numbers, as with another seed for its generator.
_VERSION = 1
# Plug-ins could have these names before our own methods did, so such a plug-in takes their place.
_YIELDED = "incidence", "gray"
Kind = TypeVar("Kind", bound=Settings)


class Plugin(NamedTuple):
    function: Callable[..., Any]
    source: Path
    version: str


PLUGINS: dict[str, Plugin] = {}
_loading: list[str] = []


@contextmanager
def from_file(file_digest: str) -> Iterator[None]:
    """Around the loading of a file, on which all that is registered then depends."""
    _loading.append(file_digest)
    try:
        yield
    finally:
        _loading.pop()


def name_of(value: Any) -> Any:
    """A plug-in's function stands for its name. Anything else stays as it is."""
    return next((name for name, each in PLUGINS.items() if each.function is value), value)


def _claim(function: Callable[..., Any]) -> str:
    """A notebook may define a plug-in again, but two files must not share a name."""
    if not inspect.isfunction(inspect.unwrap(function)):
        raise wrong_kind("a plug-in", "a function", function)
    name, source = function.__name__, Path(inspect.getfile(inspect.unwrap(function))).resolve()
    if not name.isidentifier():
        raise InputError(f"a plug-in needs a name, so write it with `def`, not as {name}")
    if name not in (*PLUGINS, *_YIELDED) and name in (*STATISTICS, *TESTS, *DESIGNS):
        raise InputError(f"{name} is the name of one of carsurv's own methods; choose another")
    if _loading and name in PLUGINS and PLUGINS[name].source != source:
        raise InputError(f"{name} is defined in {PLUGINS[name].source} already")
    version = digest(_VERSION, code_digest(source), _loading)
    PLUGINS[name] = Plugin(function, source, version)
    return name


def subclass_for(
    function: Callable[..., Any], base: type[Kind], given: tuple[str, ...], **constants: Any
) -> tuple[str, type[Kind]]:
    """The plug-in's name and class. The function takes what is `given`, and then its settings."""
    settings = settings_of(function, given, base) if callable(function) else {}
    name = _claim(function)
    method: Any = Literal[name], name
    # In the user's module, since a schema looks for the source of each class in ours.
    kind = create_model(
        name, __base__=base, __module__=function.__module__, method=method, **settings
    )
    constants |= {"version": PLUGINS[name].version, "keywords": tuple(settings), "timings": {}}
    for key, value in (constants | {"function": staticmethod(function)}).items():
        setattr(kind, key, value)
    return name, kind
