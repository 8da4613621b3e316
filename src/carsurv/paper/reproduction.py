"""Every number that the paper prints, beside ours."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from carsurv.common.text import rounded
from carsurv.document.blocks import Entry, Table
from carsurv.document.markdown import table_text
from carsurv.inference.testing.registry import TESTS
from carsurv.report.study.rate_tables import symbol_of
from carsurv.simulation.summaries.rows import read_summary

_RUNS, _IMBALANCE_RUNS = 10_000, 1000
# The paper rounds to 0.1 points.
_ROUNDING = 0.05
_KEYS = ["study", "case", "parameters", "design", "n", "test"]


def _printed(name: str) -> pd.DataFrame:
    return read_summary(Path(__file__).with_name(name))


def compare_rates(summary: pd.DataFrame) -> pd.DataFrame:
    """The printed cells, with `ours` in percent and `z`; both are NaN where we have none."""
    comparable = summary.query("theta == 0 and alpha == 0.05 and alternative == 'two-sided'")
    both = _printed("type1_error.csv").merge(comparable, how="left", on=_KEYS)
    runs = both["replicates"] - both["failed"]
    pooled = (both["rejections"] + both["percent"] / 100 * _RUNS) / (runs + _RUNS)
    error = 100 * np.sqrt(pooled * (1 - pooled) * (1 / runs + 1 / _RUNS))
    gap = 100 * both["rate"] - both["percent"]
    beyond_rounding = np.sign(gap) * (gap.abs() - _ROUNDING).clip(lower=0)
    return both.assign(ours=100 * both["rate"], z=beyond_rounding / error, raw_z=gap / error)


def compare_variances(summary: pd.DataFrame) -> pd.DataFrame:
    """The printed variances with `ours` and `z`. The paper's error is scaled from our own."""
    ours = summary.rename(columns={"variance": "ours"})
    both = _printed("imbalance.csv").merge(ours, how="left", on=["n", "z1", "z2"])
    error = both["mcse"] * np.sqrt(1 + both["replicates"] / _IMBALANCE_RUNS)
    return both.assign(z=(both["ours"] - both["variance"]) / error)


def verdict(z: pd.Series, what: str) -> str:
    """Reproduced means all within 4 standard errors, and at least 90% within 2."""
    size = z.abs().dropna()
    if size.empty:
        return f"**Not compared:** this study has none of the {len(z)} {what}."
    within_two, within_four = (size <= 2).sum(), (size <= 4).sum()
    agrees = within_four == len(size) and within_two >= 0.9 * len(size)
    word = "Reproduced in part" if len(size) < len(z) else "Reproduced"
    if not agrees:
        word = "Not reproduced"
    return (
        f"**{word}:** of the {len(z)} {what}, {len(size)} were simulated; {within_four} of those "
        f"are within 4 standard errors of ours and {within_two} "
        f"({rounded(within_two / len(size), '.1%')}) "
        f"within 2. The largest |z| is {size.max():.2f}."
    )


def _number(value: float, form: str) -> str:
    return "–" if np.isnan(value) else format(float(rounded(value, "z.2f")), form)


def _ours(row: Any) -> list[str]:
    return [_number(row.ours, ".2f"), _number(row.z, "+.2f")]


def _by_test(rates: pd.DataFrame) -> Table:
    rows: list[list[Entry]] = [
        [
            *(symbol_of(TESTS[test]), test, str(cells["z"].count())),
            _number((cells["ours"] - cells["percent"]).mean(), "+.2f"),
            _number(np.sqrt(cells["raw_z"].pow(2).mean()), ".2f"),
        ]
        for test, cells in rates.groupby("test", sort=False)
    ]
    columns: list[Entry] = ["Cells", "Mean of ours − paper, points", "Root mean square z"]
    note = (
        "These z scores make no allowance for rounding. Cells of one case and n share their "
        "patients, so their errors are not independent."
    )
    return Table("By test", ["Test", "Name"], columns, [rows], notes=[note])


def reproduction_text(summary: pd.DataFrame, imbalance: pd.DataFrame | None) -> str:
    rates = compare_rates(summary)
    verdicts = [verdict(rates["z"], "printed type I errors")]
    tables = [_by_test(rates)]
    for study, cells in rates.groupby("study"):
        rows: list[list[Entry]] = [
            [f"{r.case} {r.parameters}", r.design, str(r.n), r.test, f"{r.percent:.1f}", *_ours(r)]
            for r in cells.itertuples()
        ]
        caption = f"Table {study[-1]}: type I error in percent"
        tables.append(
            Table(caption, ["Case", "Design", "n", "Test"], ["Paper", "Ours", "z"], [rows])
        )
    if imbalance is not None and list(imbalance.columns[1:-3]) == ["z1", "z2"]:
        variances = compare_variances(imbalance)
        verdicts.append(verdict(variances["z"], "printed variances"))
        rows = [
            [str(r.n), f"({r.z1:g}, {r.z2:g})", f"{r.variance:.2f}", *_ours(r)]
            for r in variances.itertuples()
        ]
        caption = "Variance of the imbalance under minimization"
        tables.append(Table(caption, ["n", "Stratum"], ["Paper", "Ours", "z"], [rows]))
    method = (
        "The paper is Ye and Shao (2020). z is ours minus the paper's, over the standard error of "
        f"that difference, which counts both studies' Monte Carlo error. {_ROUNDING} points of a "
        "rate's difference are put down to the paper's rounding. Reproduced means that every "
        "number is within 4 standard errors and at least 90% are within 2."
    )
    parts = ["# The paper's numbers beside ours", *verdicts, method]
    return "\n\n".join(parts) + "\n\n" + "\n".join(table_text(table, 2) for table in tables)
