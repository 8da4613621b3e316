"""Every number of an analysis as one long table, whose rows say what they are of."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from numbers import Real
from typing import Any, get_args

import pandas as pd

from carsurv.analysis.by_arm import QUANTILES
from carsurv.analysis.records import MAIN_SET, OfContrast, Record
from carsurv.analysis.results import Description, Results
from carsurv.inference.result import HAZARD_RATIO, estimand_named

_COUNTS = ["n", "events", "df"]
_NUMBERS = ["estimate", "se", "lower", "upper", "statistic", "pvalue"]
COLUMNS = [
    *("endpoint", "set", "hypothesis", "table", "arm", "control", "subgroup", "level", "look"),
    *("date", "time", "method", "is_primary", "quantity", "n", "events", "estimate", "se", "lower"),
    *("upper", "statistic", "df", "pvalue", "unit", "confidence", "alternative", "remark"),
]
# What the first row of a record is of, unless it names its estimand. The others are tests.
_QUANTITIES = {
    **dict.fromkeys(("counts", "arms", "baseline", "censoring"), "patients"),
    "forecast": "planned events",
    **dict.fromkeys(("hazard_ratios", "subgroups"), HAZARD_RATIO.name),
    **{table: table for table in ("survival", "rmst", "incidence")},
}
_RENAMED = {
    "patients": "n",
    "chi_square": "statistic",
    "repeated_lower": "repeated_interval_lower",
    "repeated_upper": "repeated_interval_upper",
}
_TIMES = "rmst", "wait", "median_follow_up", *QUANTILES
_OF_TESTS = "tests", "looks", "after_stopping", "hypotheses", "bounds"


def _quantities(record: Record) -> Iterator[dict[str, Any]]:
    """A row with the record's estimate and test, and then one for each of its other numbers."""
    values = dict(record.values) if isinstance(record.values, Mapping) else asdict(record.values)
    for old, new in _RENAMED.items():
        if old in values and new not in values:
            values[new] = values.pop(old)
    if (look := values.pop("look", None)) and record.table == "hypotheses":
        values["rejected_at"] = look
    if main := {key: values.pop(key) for key in (*_COUNTS, *_NUMBERS) if key in values}:
        quantity = values.get("estimand") or _QUANTITIES.get(record.table, "test")
        remark = values.get("failure") or values.get("estimate_failure") or values.get("validity")
        yield {"quantity": quantity, "events": record.events, "remark": remark} | main
    further: dict[str, dict[str, float]] = defaultdict(dict)
    for key, value in values.items():
        # An arm's time that is missing was not reached, which is a result too.
        if isinstance(value, Real) and (record.table == "arms" or not math.isnan(value)):
            name, _, end = key.rpartition("_")
            quantity, column = (name, end) if end in ("lower", "upper") else (key, "estimate")
            further[quantity][column] = float(value)
    for quantity, numbers in further.items():
        is_unreached = math.isnan(numbers.get("estimate", 0))
        yield {"quantity": quantity, "remark": "not reached" if is_unreached else None} | numbers


def _rows(record: Record, about: Description) -> Iterator[dict[str, Any]]:
    plan, is_of_test = about.plan, record.table in _OF_TESTS
    estimand = getattr(record.values, "estimand", None)
    times = _TIMES if record.table in ("arms", "rmst", "forecast") else ()
    times += (estimand,) if estimand and estimand_named(estimand).is_time else ()
    place = {key: value for key, value in record._asdict().items() if key != "events"} | {
        "set": record.where or MAIN_SET,
        "control": next(iter(about.curves)) if record.table in get_args(OfContrast) else None,
        "date": record.look and about.dates[record.look - 1],
        "is_primary": is_of_test and bool(record.hypothesis or record.method == about.primary),
    }
    for row in _quantities(record):
        # A repeated interval has the level of its bounds.
        has_level = row.get("lower") is not None and record.table != "looks"
        row["unit"] = about.unit if row["quantity"] in times else None
        row["confidence"] = plan.confidence if has_level else None
        is_sided = is_of_test or record.table in ("sensitivity", "tipping_point")
        row["alternative"] = plan.alternative if is_sided and "pvalue" in row else None
        yield place | row


def _flat(results: Results) -> Iterator[Record]:
    """Each δ of a tipping point is a record of its own here."""
    for record in results.records:
        yield record
        for row in record.values.rows if record.table == "tipping_point" else ():
            yield record._replace(values=row, subgroup="delta", level=f"{row.delta:.3g}")


def long_table(results: Results) -> pd.DataFrame:
    rows = [row for r in _flat(results) for row in _rows(r, results.descriptions[r.endpoint])]
    kinds = dict.fromkeys([*_COUNTS, "look"], "Int64") | {"is_primary": "bool"}
    kinds |= dict.fromkeys([*_NUMBERS, "time", "confidence"], "float")
    table = pd.DataFrame(rows, columns=COLUMNS, dtype=object)
    texts = {key: table[key].astype("string").fillna("") for key in COLUMNS if key not in kinds}
    return table.astype(kinds).assign(**texts)
