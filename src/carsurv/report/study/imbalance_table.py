"""The table of the variance of each stratum's imbalance."""

import pandas as pd

from carsurv.common.settings import number_text
from carsurv.document.table import Entry, Table

_MOST_STRATA_SIDE_BY_SIDE = 7


def imbalance_table(title: str, design: str, summary: pd.DataFrame) -> Table:
    """var D(z) and var D(z) / n, with a column for each stratum if there are few."""
    factors = list(summary.columns[1:-3])
    strata = summary[factors].map(number_text).agg(", ".join, axis=1)
    notes = [
        f"D(z) is twice the treated patients' excess over the allocation in the stratum "
        f"z = ({', '.join(factors)}): treated minus control at 1:1. "
        f"Design: {design}; {summary['replicates'].iloc[0]:,} replicates."
    ]
    rows: list[list[Entry]]
    if strata.nunique() > _MOST_STRATA_SIDE_BY_SIDE:
        rows = [
            [str(n), f"({z})", f"{variance:.2f}", f"{variance / n:.3f}"]
            for n, z, variance in zip(summary["n"], strata, summary["variance"], strict=True)
        ]
        return Table(title, ["n", "z"], ["var D(z)", "var D(z) / n"], [rows], notes=notes)
    wide = summary.assign(_z=strata).pivot(index="n", columns="_z", values="variance").fillna(0)
    rows = [
        [str(n), *(f"{v:.2f}" for v in values), *(f"{v / n:.3f}" for v in values)]
        for n, values in wide.iterrows()
    ]
    columns: list[Entry] = [f"({z})" for z in wide.columns]
    return Table(title, ["n"], columns, [rows], ["var D(z)", "var D(z) / n"], notes)
