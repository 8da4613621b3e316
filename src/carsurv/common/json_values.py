"""Numbers as JSON can hold them."""

import math
from collections.abc import Mapping
from typing import Any


def _value(value: Any) -> Any:
    if isinstance(value, Mapping | list):
        return for_json(value) if isinstance(value, Mapping) else list(map(_value, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def for_json(values: Mapping[Any, Any]) -> dict[str, Any]:
    """JSON has no NaN or infinity, so they become None."""
    return {key: _value(value) for key, value in values.items()}
