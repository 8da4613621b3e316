"""The table of a study's estimators. Its `StudyResults` hold estimates.csv."""

import math
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

import pandas as pd

from carsurv.common.settings import number_text
from carsurv.report.rate_tables import STUBS
from carsurv.report.results import NO_NU, StudyResults
from carsurv.report.table import Entry, Table

_MEASURES = {
    "truth": "Truth",
    "bias": "Bias",
    "empirical_se": "Empirical SE",
    "model_se": "Model SE",
}


def _with_error(value: float, error: float, digits: int) -> str:
    if math.isnan(value):
        return "–"
    return f"{value:z.{digits}f}" + ("" if math.isnan(error) else f" ({error:.{digits}f})")


def _digits(estimates: pd.DataFrame) -> dict[str, int]:
    """For each estimand, enough for three digits of a standard error, whatever the unit of time."""
    smallest = estimates["model_se"].groupby(estimates["estimand"]).min()
    return {
        estimand: max(0, 2 - math.floor(math.log10(error))) if error > 0 else 3
        for estimand, error in smallest.items()
    }


def _measures(results: StudyResults, row: Any, digits: int) -> list[Entry]:
    numbers = [(getattr(row, each), getattr(row, f"{each}_mcse"), digits) for each in _MEASURES]
    numbers.append((100 * row.coverage, 100 * row.coverage_mcse, 1))
    name = results.label("test", row.test) + ("†" if results.lacks_nu(row.design, row.test) else "")
    estimand = row.estimand.replace("hazard ratio", "HR").removesuffix(" difference")
    return [name, estimand, *(_with_error(*each) for each in numbers)]


def estimate_table(results: StudyResults) -> Table:
    axes = [axis for axis in STUBS if len(results.axes[axis]) > 1]
    rows, digits = list(results.summary.itertuples()), _digits(results.summary)
    any_failed = any(row.failed for row in rows)

    def stubs(row: Any) -> list[Entry]:
        names = {
            "scenario": results.scenario_labels[row.case, row.parameters],
            "design": results.file.design_label(row.design),
        }
        return [names.get(axis) or number_text(getattr(row, axis)) for axis in axes]

    def block(cell: list[Entry], in_cell: Iterable[Any]) -> Iterator[list[Entry]]:
        for row in in_cell:
            failed = [f"{row.failed:,}"] if any_failed else []
            yield [*cell, *_measures(results, row, digits[row.estimand]), *failed]
            cell = [""] * len(cell)

    fixed = [results.label(axis, results.axes[axis][0]) for axis in STUBS if axis not in axes]
    notes = [
        f"{', '.join([*fixed, f'{results.study.replicates:,} replicates'])}; Monte Carlo standard "
        "errors in brackets. HR is the hazard ratio, and the other effects are treated minus "
        "control. The truth is the estimate in a very large trial with the same follow-up, the "
        "model SE the root mean square of the estimated ones, and coverage that of 95% intervals, "
        "in percent."
    ]
    if any_failed:
        notes.append("A replicate with no finite estimate has failed, and is in no other column.")
    if any(results.lacks_nu(row.design, row.test) for row in rows):
        notes.append(NO_NU)
    return Table(
        caption=f"{results.file.title_of(results.name)}: estimates",
        stubs=[*(STUBS[axis] for axis in axes), "Test", "Effect"],
        columns=[*_MEASURES.values(), "Coverage", *(["Failed"] if any_failed else [])],
        blocks=[list(block(*each)) for each in groupby(rows, stubs)],
        notes=notes,
    )
