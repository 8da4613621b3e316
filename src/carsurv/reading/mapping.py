"""A study or a plan that is given in Python, as the plain data that its file would have given."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from carsurv.common.settings import Keys
from carsurv.plugins.registration import name_of
from carsurv.randomization.design import Design
from carsurv.reading.yaml_file import MOST_DEPTH, MOST_VALUES, YamlFile


def read_mapping(given: Mapping[str, Any], kind: str = "study") -> YamlFile:
    """A copy, with arrays and ranges as lists, and plug-ins as their names."""
    document, count = YamlFile({}, {(): None}, kind), 0

    def plain(value: Any, keys: Keys) -> Any:
        nonlocal count
        if (count := count + 1) > MOST_VALUES or len(keys) > MOST_DEPTH:
            cause = f"the limits are {MOST_VALUES:,} values and {MOST_DEPTH} levels of nesting"
            raise document.error(keys[:3], cause)
        if keys[2:3] == ("population",) and hasattr(value, "iloc"):  # pandas is slow to load.
            return value
        if isinstance(value, Mapping):
            return {str(key): plain(each, (*keys, str(key))) for key, each in value.items()}
        if isinstance(value, np.generic | np.ndarray) and not value.ndim:
            return value.item()
        if isinstance(value, set | frozenset):
            raise document.error(keys, "a set has no order; give a list")
        if isinstance(value, Iterable) and not isinstance(value, str | bytes | Design):
            return [plain(each, (*keys, k)) for k, each in enumerate(value)]
        return name_of(value)

    document.data = plain(given, ())
    document.places |= {(key,): None for key in document.data}
    return document
