"""The DataFrames of an analysis."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import pandas as pd


@cache
def _empty(keys: tuple[str, ...], columns: tuple[str, ...]) -> pd.DataFrame:
    return pd.DataFrame([], columns=[*keys, *columns]).set_index([*keys])


def frame_of(rows: Sequence[Any], keys: Sequence[str], columns: Sequence[str]) -> pd.DataFrame:
    """Indexed by the `keys`. Most are empty, and pandas is as slow to index those as any."""
    if not rows:
        return _empty(tuple(keys), tuple(columns)).copy()
    return pd.DataFrame(rows, columns=[*keys, *columns]).set_index([*keys])
