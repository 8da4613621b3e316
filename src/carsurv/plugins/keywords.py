"""A plug-in's keyword arguments as settings. Study files and flags give every value as text."""

import inspect
import math
import re
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BeforeValidator

from carsurv.common.errors import InputError
from carsurv.common.settings import Number, Settings, Whole, parse_number

# Every test has these beside its statistic's settings. `adjusted` and `margin` give way to a
# plug-in's own.
_SHARED = ("variance", "label", "estimates")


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
