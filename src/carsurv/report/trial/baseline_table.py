"""The table of the patients' baseline characteristics."""

import math
from collections.abc import Iterator

import pandas as pd

from carsurv.analysis.findings import Findings
from carsurv.common.settings import short_text
from carsurv.document.table import Table
from carsurv.report.trial.arm_tables import across
from carsurv.report.trial.names import heading_of
from carsurv.report.trial.numbers import with_minus


def _of_numbers(arms: pd.DataFrame) -> Iterator[list[str]]:
    """With the decimals that give the largest standard deviation three digits."""
    spread = arms["sd"].max()
    digits = max(2 - math.floor(math.log10(spread)), 0) if spread > 0 else 1

    def number(value: float, form: str = "") -> str:
        if math.isnan(value):
            return "–"
        return with_minus(format(value, form) if form else short_text(round(value, digits)))

    rows, fixed = list(arms.itertuples()), f"z.{digits}f"
    medians = (f"{number(r.median)} ({number(r.q25)} to {number(r.q75)})" for r in rows)
    yield ["Median (quartiles)", *medians]
    yield ["Mean (SD)", *(f"{number(r.mean, fixed)} ({number(r.sd, fixed)})" for r in rows)]


def _of_variable(rows: pd.DataFrame, sizes: pd.Series) -> Iterator[list[str]]:
    def counts(numbers: pd.Series) -> Iterator[str]:
        return (f"{n:,} ({n / size:.1%})" for n, size in zip(numbers, sizes, strict=True))

    for level, arms in rows.groupby("level", sort=False):
        yield from [[str(level), *counts(arms["patients"])]] if level else _of_numbers(arms)
    if (missing := rows["missing"].iloc[: len(sizes)]).any():
        yield ["Missing", *counts(missing)]


def baseline_tables(analysis: Findings) -> list[Table]:
    """With endpoints, of the first one's patients."""
    first, *others = analysis.parts
    sizes = first.arms["patients"]
    rows = [["Characteristic", "", *(f"{arm} (n = {n:,})" for arm, n in sizes.items())]]
    for variable, its in first.baseline.groupby("variable", sort=False):
        title = heading_of(first, str(variable))
        rows += [["" if k else title, *row] for k, row in enumerate(_of_variable(its, sizes))]
    is_of_all = all(each.arms["patients"].equals(sizes) for each in others)
    whose = "" if is_of_all else f" of the patients analysed for {first.label}"
    return across(f"Baseline characteristics{whose}, by arm", rows, 2) if rows[1:] else []
