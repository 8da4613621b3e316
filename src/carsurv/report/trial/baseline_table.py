"""The table of the patients' baseline characteristics."""

import math
from collections.abc import Iterator

import pandas as pd

from carsurv.analysis.results import Results
from carsurv.common.settings import number_text
from carsurv.common.text import rounded
from carsurv.document.table import Table
from carsurv.report.trial.arm_tables import across
from carsurv.report.trial.names import heading_of
from carsurv.report.trial.numbers import count_with_share, with_minus


def _decimals(size: float, digits: int) -> int:
    """Those that give a number of this size so many digits."""
    return max(digits - 1 - math.floor(math.log10(size)), 0) if size > 0 else 0


def _of_numbers(arms: pd.DataFrame) -> Iterator[list[str]]:
    """With the decimals that give the largest standard deviation three digits.

    A skewed variable's quartiles can be far closer than that shows, so their distance gets two.
    """
    spread, rows = arms["sd"].max(), list(arms.itertuples())
    of_means = _decimals(spread, 3) if spread > 0 else 1
    of_quartiles = max(of_means, *(_decimals(row.q75 - row.q25, 2) for row in rows))

    def mean(value: float) -> str:
        return "–" if math.isnan(value) else with_minus(rounded(value, f"z.{of_means}f"))

    def quartile(value: float) -> str:
        text = number_text(float(rounded(value, f"z.{of_quartiles}f")))
        return "–" if math.isnan(value) else with_minus(text)

    medians = (f"{quartile(r.median)} ({quartile(r.q25)} to {quartile(r.q75)})" for r in rows)
    yield ["Median (quartiles)", *medians]
    yield ["Mean (SD)", *(f"{mean(r.mean)} ({mean(r.sd)})" for r in rows)]


def _of_variable(rows: pd.DataFrame, sizes: pd.Series) -> Iterator[list[str]]:
    def counts(numbers: pd.Series) -> Iterator[str]:
        return (count_with_share(n, size) for n, size in zip(numbers, sizes, strict=True))

    for level, arms in rows.groupby("level", sort=False):
        yield from [[str(level), *counts(arms["patients"])]] if level else _of_numbers(arms)
    if (missing := rows["missing"].iloc[: len(sizes)]).any():
        yield ["Missing", *counts(missing)]


def baseline_tables(analysis: Results) -> list[Table]:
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
