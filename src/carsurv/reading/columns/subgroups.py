"""Reading the factors that divide a trial into subgroups: a column, or a cut such as `age>=65`."""

import re
from collections.abc import Sequence

import numpy as np

from carsurv.common.caller import argument
from carsurv.common.errors import argument_mistake
from carsurv.reading.columns.conditions import Condition, rows_meeting
from carsurv.reading.columns.labels import Labels
from carsurv.reading.columns.numbers import read_numbers
from carsurv.reading.table.source import Source

MOST_LEVELS, MOST_LEVELS_IN_ALL = 40, 100
_CUT = re.compile(r"(.+?)\s*([<>]=?)\s*([-+−]?[0-9]*\.?[0-9]+)\s*")


def columns_of_subgroup(text: str) -> list[str]:
    """The columns that it could mean, since a heading may itself look like a cut."""
    return [text, cut[1]] if (cut := _CUT.fullmatch(text)) else [text]


def column_of_subgroup(source: Source, text: str) -> str:
    return text if source.has(text) else columns_of_subgroup(text)[-1]


def read_cut(source: Source, text: str) -> Labels:
    """The two sides of the cut, the lower first."""
    cut = _CUT.fullmatch(text)
    assert cut is not None
    name, sign, bound = cut.groups()
    bound_is_above = sign in (">=", "<")
    is_missing = np.isnan(read_numbers(source, name))
    above = rows_meeting(source, Condition(name, ">=" if bound_is_above else ">", [bound]), None)
    signs = "<≥" if bound_is_above else "≤>"
    return Labels(np.where(is_missing, -1, above), [f"{each} {bound}" for each in signs], ["", ""])


def limit_levels(source: Source, names: Sequence[str], levels: Sequence[int]) -> None:
    for name, count in zip(names, levels, strict=True):
        if count > MOST_LEVELS:
            cause = f"it has {count:,} values, and the limit for subgroups is {MOST_LEVELS}"
            advice = f"a number can be cut in two, as in {argument('subgroups', f'{name}>=65')}"
            raise source.error(name, f"{cause}; {advice}")
    if sum(levels) > MOST_LEVELS_IN_ALL:
        cause = f"there are {sum(levels):,} levels, and the limit is {MOST_LEVELS_IN_ALL}"
        raise argument_mistake(cause, "subgroups")
