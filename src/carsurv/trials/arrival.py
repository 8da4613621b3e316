"""Reading the order in which patients arrived."""

import numpy as np
import pandas as pd

from carsurv.numerics.arrays import Floats
from carsurv.trials.numbers import as_numbers
from carsurv.trials.source import Source

# Day-first and month-first forms are both tried, and must not disagree.
_DATE_FORMS = ("ISO8601", "%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y")


def read_arrival(source: Source, name: str) -> Floats:
    """Numbers that sort as the column's numbers or dates do; NaN where missing."""
    column = source.column(name)
    if column.dtype.kind == "M":
        return column.rank(method="dense").to_numpy(float, na_value=np.nan)
    values = as_numbers(source, name)
    if not np.isinf(values).any():
        return values
    texts = column.astype(str).str.strip().where(~np.isnan(values))
    tries = [pd.to_datetime(texts, format=form, errors="coerce", utc=True) for form in _DATE_FORMS]
    unread = min(((each.isna() & texts.notna()).to_numpy() for each in tries), key=np.sum)
    if unread.any():
        example = texts.iloc[unread.argmax()]
        cause = f"expected a number or a date such as 2024-01-31, but found {example!r}"
        raise source.error(name, cause, unread)
    ranks = [each.rank(method="dense") for each in tries if each.count() == texts.count()]
    if not all(each.equals(ranks[0]) for each in ranks):
        raise source.error(name, "the day or the month could come first; write dates as 2024-01-31")
    return ranks[0].to_numpy(float)
