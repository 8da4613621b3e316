"""Numbers as JSON can hold them."""

import math
from collections.abc import Mapping
from typing import Any


def for_json(values: Mapping[Any, Any]) -> dict[str, Any]:
    """JSON has no NaN or infinity, so they become None."""
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in values.items()
    }
