"""Types for what users set: `2/3` and `log(0.8)` are numbers, and one value serves as a list."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import wraps
from inspect import Parameter, getdoc, signature
from textwrap import fill, indent
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)
from pydantic.fields import FieldInfo
from pydantic_core import PydanticCustomError

from carsurv.common.errors import InputError, argument_mistake, shorten, unknown

_DECIMAL = r"[-+]?(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_FUNCTIONS = {"log": math.log, "exp": math.exp, "sqrt": math.sqrt}
_CALL = re.compile(rf"([-+]?)({'|'.join(_FUNCTIONS)})\s*\(([^()]*)\)")
_TERM = rf"{_DECIMAL}|[-+]?[a-z]+\s*\([^()]*\)"
_NUMBER = re.compile(rf"\s*({_TERM})\s*(?:/\s*({_TERM})\s*)?")
_MOST_DIGITS = 200
T = TypeVar("T")
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _term(text: str) -> float:
    if call := _CALL.fullmatch(text):
        sign, function, argument = call.groups()
        value = _FUNCTIONS[function](parse_number(argument))
        return -value if sign == "-" else value
    return float(text)


def parse_number(value: Any) -> float:
    """Read a finite number: a decimal, the log, exp or sqrt of one, or a fraction of those."""
    match = _NUMBER.fullmatch(str(value)[:200].replace("−", "-"))
    try:
        number = _term(match[1]) / _term(match[2] or "1") if match else math.nan
    except (ArithmeticError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        found = "nothing" if value is None else repr(shorten(str(value)))
        raise ValueError(f"expected a number such as 0.5, 2/3, 1e-3 or log(0.8), but found {found}")
    return number + 0.0  # −0.0 would print, and hash, differently from 0.0


def parse_whole(value: Any) -> int:
    if digits := re.fullmatch(r"\s*\+?([0-9]+)\s*", str(value)):
        if len(digits[1]) > _MOST_DIGITS:
            raise ValueError(f"the limit is {_MOST_DIGITS} digits")
        return int(digits[1])  # A long seed must not pass through a float.
    number = parse_number(value)
    if not number.is_integer():
        raise ValueError(f"expected a whole number, but found {value}")
    return int(number)


def parse_share(value: Any) -> float:
    """Read the first of two parts' share, written as a number or as a ratio such as 2:1."""
    if ":" not in str(value):
        return parse_number(value)
    try:
        first, second = map(parse_number, str(value).split(":"))
    except ValueError:
        first = second = 0
    if min(first, second) <= 0:
        raise ValueError(
            "expected a ratio of two positive numbers, such as 2:1, "
            f"but found {shorten(str(value))!r}"
        )
    return first / (first + second)


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def number_text(value: float) -> str:
    """Write a setting as a user would: 8, 0.05, 0.333333333333."""
    return f"{value:.12g}"


def short_text(value: float) -> str:
    """For a label: log(0.7) is -0.356675, which still tells a grid's values apart."""
    return f"{value:.6g}" if abs(value) < 1e5 else number_text(value)


Number = Annotated[float, BeforeValidator(parse_number)]
Share = Annotated[float, BeforeValidator(parse_share)]
Whole = Annotated[int, BeforeValidator(parse_whole)]
Cores = Annotated[
    Annotated[Whole, Field(ge=1)] | None, BeforeValidator(lambda n: None if str(n) == "all" else n)
]
Several = Annotated[tuple[T, ...], BeforeValidator(as_list)]
Keys = tuple[str | int, ...]
"""The way to a value within nested settings: names, and positions in lists."""


def mistake(message: str, *keys: str | int) -> PydanticCustomError:
    """A validation error that points below the model that raises it."""
    return PydanticCustomError("mistake", "{message}", {"message": message, "keys": keys})


def explain(raised: ValidationError | PydanticCustomError) -> tuple[Keys, str]:
    """The keys that lead to a `mistake`, or to a model's first, and its cause in plain words."""
    if isinstance(raised, PydanticCustomError):
        assert raised.context
        return raised.context["keys"], raised.context["message"]
    error = raised.errors(include_url=False)[0]
    context = error.get("ctx", {})
    keys = (*(key for key in error["loc"] if key not in ("[key]", "")), *context.get("keys", ()))
    plain = {
        "missing": "this key is required",
        "too_short": "give at least one value",
        "too_long": f"the limit is {context.get('max_length')} items",
        "bool_type": "expected true or false",
        "bool_parsing": "expected true or false",
        "string_type": "expected text",
        "dict_type": "expected `key: value` lines",
        "model_type": "expected `key: value` lines",
    }
    if error["type"] in plain:
        return keys, plain[error["type"]]
    if error["type"] == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"])
        return keys, unknown("value", str(error["input"]), choices)
    message = error["msg"].removeprefix("Value error, ")
    if message.startswith("Input should"):
        message = f"must{message.removeprefix('Input should')}, but is {error['input']}"
    return keys, message


def argument_error(error: ValidationError) -> InputError:
    """The first mistake in settings that were given as keywords or flags."""
    keys, cause = explain(error)
    if not keys:
        return InputError(cause)
    # A method is mostly given by its name alone, so the user never wrote that key.
    named = [key for key in keys[1:] if isinstance(key, str) and key != "method"]
    below = "".join(f"{shorten(key)}: " for key in named)
    return argument_mistake(cause, str(keys[0]), *keys[1:], place=below)


def setting(default: Any, description: str, **limits: Any) -> Any:
    """Declare a field. Its schema, its flag's help and its keyword's docstring come from this.

    The default of a required one is `...`. Another setting is named in backticks.
    """
    return Field(default, description=description, **limits)


@dataclass(frozen=True)
class Flag:
    """Marks a type with the way in which a flag gives its values, if that is not plain."""

    metavar: str
    form: Literal["text", "names", "repeated", "yaml"] = "text"
    """Commas may divide `names` or stand within them, which only the trial's file can tell."""

    @classmethod
    def of(cls, field: FieldInfo) -> "Flag | None":
        return next((part for part in type_parts(field) if isinstance(part, cls)), None)


def type_parts(field: FieldInfo) -> list[Any]:
    """A field's markers and types, the outermost first."""
    parts = [*reversed(field.metadata), field.annotation]
    for part in parts:
        parts += get_args(part)
    return parts


FileName = Annotated[Any, Flag("FILE")]
"""It is checked where the file is opened."""


class Settings(BaseModel):
    """A frozen group of settings that refuses unknown keys with the nearest right spelling."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key, value in data.items():
                if key not in known:
                    message = unknown("key", str(key), known)
                    if value is None:
                        message += " (If it belongs to the text before a comma, quote that text.)"
                    raise mistake(message, key)
        return data


class Arguments(Settings):
    """Settings that are given as keywords or flags."""

    @classmethod
    def checked(cls, **values: Any) -> Self:
        try:
            return cls(**values)
        except ValidationError as error:
            raise argument_error(error) from None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From all of a function's or a command's arguments, of which some are for other ends."""
        return cls.checked(**{k: v for k, v in arguments.items() if k in cls.model_fields})


def with_keywords(fields: Mapping[str, FieldInfo]) -> Callable[[_Function], _Function]:
    """Give a function that ends in `**settings` these fields as keywords, with their descriptions.

    The function gets those that were given and are not None. Its docstring ends in its parameters.
    """

    def add(function: Any) -> Any:
        *own, _ = (stated := signature(function)).parameters.values()
        defaults = {key: Parameter.empty if f.is_required() else None for key, f in fields.items()}
        own += (Parameter(key, Parameter.KEYWORD_ONLY, default=defaults[key]) for key in fields)
        whole = stated.replace(parameters=own)

        @wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            whole.bind(*arguments, **keywords)
            given = {k: v for k, v in keywords.items() if v is not None or k not in fields}
            return function(*arguments, **given)

        texts = {key: fill(str(field.description), 96) for key, field in fields.items()}
        entries = (f"{key}\n{indent(text, '    ')}" for key, text in texts.items())
        checked.__doc__ = "\n".join([getdoc(function) or "", *entries])
        checked.__signature__ = whole  # type: ignore[attr-defined]
        return checked

    return add


MOST_GRID_VALUES = 100_000


class _Range(Settings):
    start: Number = Field(alias="from")
    to: Number
    step: Annotated[Number, Field(gt=0)]


def expand_range(value: Any) -> Any:
    if not isinstance(value, dict):
        return as_list(value)
    span = _Range.model_validate(value)
    steps = (span.to - span.start) / span.step
    if steps < 0:
        raise mistake("`to` must not be below `from`", "to")
    if steps >= MOST_GRID_VALUES:
        raise mistake(f"the limit is {MOST_GRID_VALUES:,} values in a range", "step")
    # Decimal arithmetic makes the third step of 0.1 the same 0.3 that a user would type.
    start, step = Decimal(repr(span.start)), Decimal(repr(span.step))
    return [float(start + k * step) for k in range(math.floor(steps + 1e-9) + 1)]


def _refuse_repeats(values: tuple[T, ...]) -> tuple[T, ...]:
    seen = set()
    for position, value in enumerate(values):
        text = number_text(value) if isinstance(value, float) else value
        if text in seen:
            raise mistake(f"{text} is listed twice", position)
        seen.add(text)
    if not values:
        raise mistake("give at least one value")
    return values


Distinct = Annotated[Several[T], AfterValidator(_refuse_repeats)]
Grid = Annotated[tuple[T, ...], BeforeValidator(expand_range), AfterValidator(_refuse_repeats)]
"""One value, a list, or a range such as {from: 0, to: 0.6, step: 0.05}."""
Label = Annotated[str, Field(max_length=200)]
