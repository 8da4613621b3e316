"""The setting `stratified`: the strata of an analysis, which need not be those of the design."""

from typing import Annotated, Any, TypeAlias

from pydantic import PlainSerializer, PlainValidator

from carsurv.common.settings import as_list, mistake

MOST_FACTORS = 100
_WORDS = {"true": True, "yes": True, "false": False, "no": False}

Stratification: TypeAlias = bool | tuple[str, ...]
"""False for none, True for the design's strata, or the factors to cross."""


def _parse(value: Any) -> Stratification:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) and value.lower() in _WORDS:
        return _WORDS[value.lower()]
    factors = as_list(value)
    if len(factors) > MOST_FACTORS:
        raise mistake(f"the limit is {MOST_FACTORS} factors")
    for position, factor in enumerate(factors):
        if not isinstance(factor, str) or not factor.strip():
            raise mistake("expected true, false or a list of factors, such as [stage]", position)
        if factor in factors[:position]:
            raise mistake(f"{factor} is listed twice", position)
    return tuple(factors) or False


Stratified = Annotated[
    Stratification,
    PlainValidator(_parse, json_schema_input_type=bool | str | list[str]),
    PlainSerializer(lambda value: value if isinstance(value, bool) else list(value)),
]
