"""Loading a user's plug-ins: a file's code, its functions as classes of settings, and their faults.

Only a user's own flag leads here, and never a study file.
"""

import ast
import hashlib
import inspect
import math
import re
import sys
import time
import traceback
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import permutations
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, TypeVar

from pydantic import BeforeValidator, create_model

from carsurv.common.cores import slowness
from carsurv.common.digests import digest
from carsurv.common.errors import InputError, wrong_kind
from carsurv.common.settings import Number, Settings, Whole, parse_number
from carsurv.inference.testing.registry import STATISTICS, TESTS
from carsurv.randomization.registry import DESIGNS

_HEARD: ContextVar[dict[str, str] | None] = ContextVar("faults", default=None)
# Every test has these beside its statistic's settings. `adjusted`, `flexible` and `margin` give
# way to a plug-in's own.
_SHARED = ("variance", "label", "estimates")
# Raise it if the same plug-in would give other numbers, as with another seed for its generator.
_VERSION = 1
# Plug-ins could have these names before our own methods did, so such a plug-in takes their place.
_YIELDED = "incidence", "gray"
Kind = TypeVar("Kind", bound=Settings)
FILES: list[Path] = []
"""Those that this process has loaded, which its workers must load too."""


def _nodes(code: bytes) -> Iterator[ast.AST]:
    with suppress(SyntaxError, ValueError):  # Importing it will say what is wrong.
        yield from ast.walk(ast.parse(code))


def _imported_names(nodes: Iterable[ast.AST], package: str = "") -> Iterator[str]:
    """A relative import counts as one of the `package`."""
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield package if node.level else str(node.module).partition(".")[0]


def files_of(name: str, folder: Path) -> list[Path]:
    """Those of the folder's module or package of that name, if it has one."""
    if name in ("", "carsurv"):
        return []
    paths = folder / f"{name}.py", *(folder / name).rglob("*.py")
    return [path for path in paths if path.is_file()]


def _sources(path: Path) -> dict[Path, bytes]:
    found: dict[Path, bytes] = {}
    waiting = [path]
    while waiting:
        if (file := waiting.pop()) not in found and file.is_file():
            # Line ends change no result, and git may change them.
            found[file] = file.read_bytes().replace(b"\r\n", b"\n")
            for name in set(_imported_names(_nodes(found[file]))):
                waiting += files_of(name, path.parent)
    return found


def code_digest(path: Path) -> str:
    """Of the whole file, with its modules at any depth. It tells when results are out of date."""
    return digest(sorted(hashlib.sha256(code).hexdigest() for code in _sources(path).values()))


def imported_late(path: Path) -> set[str]:
    """The modules beside it that are imported within a function, and so not as it is loaded."""
    names: set[str] = set()
    for file, code in _sources(path).items():
        package = file.relative_to(path.parent).parts[0]
        for node in _nodes(code):
            if isinstance(node, ast.FunctionDef):
                names.update(_imported_names(ast.walk(node), package))
    return {name for name in names if files_of(name, path.parent)}


@contextmanager
def listening() -> Iterator[dict[str, str]]:
    """Within this, the mapping gains the first fault of each plug-in, by its name.

    A simulation only counts its failures. Any replicate can be simulated again on its own, so the
    traceback is fetched afterwards, by doing that while listening.
    """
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


class PluginSettings(Settings):
    """A subclass has one function, whose keyword arguments are its fields."""

    is_plugin: ClassVar[bool] = True
    function: ClassVar[Callable[..., Any]]
    keywords: ClassVar[tuple[str, ...]]
    timings: ClassVar[dict[Any, float]]
    """The fewest nanoseconds for each patient, since a first call imports, as on the reference
    machine. They only size jobs."""

    def _arguments(self) -> dict[str, Any]:
        return {key: value for key in self.keywords if (value := getattr(self, key)) is not None}

    @contextmanager
    def _timed(self, kind: Any, patients: int) -> Iterator[None]:
        start = time.perf_counter_ns()
        yield
        nanoseconds = (time.perf_counter_ns() - start) / max(patients, 1) / slowness()
        self.timings[self, kind] = min(nanoseconds, self.timings.get((self, kind), nanoseconds))


def _number(value: Any) -> float:
    """3 stays a whole number, so that it can count things, and 0.5 is allowed too."""
    return int(value) if re.fullmatch(r"-?[0-9]{1,18}", str(value)) else parse_number(value)


def _as_it_looks(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(_as_it_looks, value))
    if isinstance(value, dict):
        raise ValueError("expected a number, a word or a list")
    if value is None or str(value).lower() in ("true", "false"):
        return value and str(value).lower() == "true"
    try:
        return _number(value)
    except ValueError:
        return str(value)


_ANY = Annotated[Any, BeforeValidator(_as_it_looks)]
_BY_ANNOTATION: dict[Any, Any] = {"bool": bool, "int": Whole, "float": Number, "str": str}
_BY_DEFAULT = _BY_ANNOTATION | {"int": Annotated[Any, BeforeValidator(_number)]}


def _field(parameter: inspect.Parameter) -> tuple[Any, Any]:
    """Its type and its default. None stands for a default that no study file could give."""
    default, annotation = parameter.default, parameter.annotation
    kind = _BY_ANNOTATION.get(getattr(annotation, "__name__", str(annotation)))
    if default is parameter.empty:
        return kind or _ANY, ...
    if type(default) in (bool, int, str) or (type(default) is float and math.isfinite(default)):
        return kind or _BY_DEFAULT[type(default).__name__], default
    return (kind or _ANY) | None, None


def settings_of(
    function: Callable[..., Any], given: tuple[str, ...], base: type[Settings]
) -> dict[str, Any]:
    """Pydantic's fields for the arguments after the first few, which are `given`."""
    signature, name = inspect.signature(function), getattr(function, "__name__", "a plug-in")
    try:
        signature.bind_partial(*given)
    except TypeError:
        raise InputError(f"{name} must take ({', '.join(given)}), and then any settings") from None
    fields = {}
    for key, parameter in list(signature.parameters.items())[len(given) :]:
        if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            raise InputError(f"{name}: each setting needs a keyword of its own, unlike {parameter}")
        is_taken = key in (*_SHARED, *base.model_fields, *base.__class_vars__) or key in dir(base)
        if is_taken or key.startswith(("_", "model_")):
            raise InputError(f"{name}: carsurv has its own use for the name `{key}`; rename it")
        fields[key] = _field(parameter)
    return fields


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
    return next((name for name, plugin in PLUGINS.items() if plugin.function is value), value)


def claim(function: Callable[..., Any], taken: Container[str] = ()) -> tuple[str, str]:
    """Its name and version. A notebook may define it again, but two files must not share a name."""
    if not inspect.isfunction(inspect.unwrap(function)):
        raise wrong_kind("a plug-in", "a function", function)
    name, source = function.__name__, Path(inspect.getfile(inspect.unwrap(function))).resolve()
    if not name.isidentifier():
        raise InputError(f"a plug-in needs a name, so write it with `def`, not as {name}")
    is_method = name not in (*PLUGINS, *_YIELDED) and name in (*STATISTICS, *TESTS, *DESIGNS)
    if is_method or name in taken:
        raise InputError(f"{name} is the name of one of carsurv's own methods; choose another")
    if _loading and name in PLUGINS and PLUGINS[name].source != source:
        raise InputError(f"{name} is defined in {PLUGINS[name].source} already")
    version = digest(_VERSION, code_digest(source), _loading)
    PLUGINS[name] = Plugin(function, source, version)
    return name, version


def subclass_for(
    function: Callable[..., Any], base: type[Kind], given: tuple[str, ...], **constants: Any
) -> tuple[str, type[Kind]]:
    """The plug-in's name and class. The function takes what is `given`, and then its settings."""
    settings = settings_of(function, given, base) if callable(function) else {}
    name, version = claim(function)
    method: Any = Literal[name], name
    # In the user's module, since a schema looks for the source of each class in ours.
    kind = create_model(
        name, __base__=base, __module__=function.__module__, method=method, **settings
    )
    constants |= {"version": version, "keywords": tuple(settings), "timings": {}}
    for key, value in (constants | {"function": staticmethod(function)}).items():
        setattr(kind, key, value)
    return name, kind


def _refuse_late_clashes(paths: list[Path]) -> None:
    """Python has one module of each name, so only those imported on loading can be kept apart."""
    for one, other in permutations(paths, 2):
        for name in sorted(imported_late(one)) if one.parent != other.parent else ():
            if files_of(name, other.parent):
                raise InputError(
                    f"{one} imports {name} within a function, and {other.parent} has a {name} too; "
                    "rename one of them, or import it at the top of the file"
                )


def _forget(top: str, files: set[str]) -> None:
    """A module or a whole package, if it came from these files and so is no library."""
    loaded = [name for name in sys.modules if name.partition(".")[0] == top]
    if any(getattr(sys.modules[name], "__file__", None) in files for name in loaded):
        for name in loaded:
            del sys.modules[name]


def _prefer_modules_in(folder: Path) -> None:
    """Over those of the same name beside other plug-ins, which keep the ones that they have."""
    others = [other for other in dict.fromkeys(path.parent for path in FILES) if other != folder]
    for top in {name.partition(".")[0] for name in sys.modules}:
        if files_of(top, folder):
            _forget(top, {str(file) for path in others for file in files_of(top, path)})
    # At the end of the search, the modules beside it cannot hide a library.
    sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() not in others]
    sys.path += map(str, [folder, *others])


def _run(path: Path, shown: Path) -> None:
    """From its source, since cached bytecode can miss a quick edit."""
    module = ModuleType(f"carsurv_plugin_{len(FILES)}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    _prefer_modules_in(path.parent)
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except InputError as error:
        raise InputError(f"{shown}: {error}") from None
    except (Exception, SystemExit) as error:
        raise InputError(f"{shown} could not be loaded:\n{traceback_of(error)}") from None


def load_plugins(paths: Iterable[Path]) -> None:
    for given in paths:
        if not given.is_file():
            raise InputError(f"{given}: {'not a file' if given.exists() else 'no such file'}")
        if (path := given.resolve()) not in FILES:
            _refuse_late_clashes([*FILES, path])
            # It may register another file's function, or have been imported by an earlier file.
            others = {name: plugin for name, plugin in PLUGINS.items() if plugin.source != path}
            with from_file(code_digest(path)):
                _run(path, given)
            if all(plugin is others.get(name) for name, plugin in PLUGINS.items()):
                kinds = "@carsurv.statistic, @carsurv.design or @carsurv.draw"
                raise InputError(f"{given}: nothing in it has {kinds}")
            FILES.append(path)
