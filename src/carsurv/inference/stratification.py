"""The settings `stratified` and `adjusted`: true for the trial's own choice, or a list."""

from functools import partial
from typing import Annotated, Any, TypeAlias

from pydantic import PlainSerializer, PlainValidator

from carsurv.common.settings import as_list, mistake

MOST_FACTORS = 100
_WORDS = {"true": True, "yes": True, "false": False, "no": False}

Stratification: TypeAlias = bool | tuple[str, ...]
"""False for none, True for the design's strata, or the factors to cross."""


def _parse(value: Any, kind: str, example: str) -> Stratification:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) and value.lower() in _WORDS:
        return _WORDS[value.lower()]
    factors = as_list(value)
    if len(factors) > MOST_FACTORS:
        raise mistake(f"the limit is {MOST_FACTORS} {kind}")
    for position, factor in enumerate(factors):
        if not isinstance(factor, str) or not factor.strip():
            raise mistake(f"expected true, false or a list of {kind}, such as {example}", position)
        if factor in factors[:position]:
            raise mistake(f"{factor} is listed twice", position)
    return tuple(factors) or False


def _listing(kind: str, example: str) -> PlainValidator:
    parse = partial(_parse, kind=kind, example=example)
    return PlainValidator(parse, json_schema_input_type=bool | str | list[str])


_AS_DATA = PlainSerializer(lambda value: value if isinstance(value, bool) else list(value))
Stratified = Annotated[Stratification, _listing("factors", "[stage]"), _AS_DATA]
Terms = Annotated[bool | tuple[str, ...], _listing("terms", "[age, factor(site)]"), _AS_DATA]
