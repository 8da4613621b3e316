"""The table of a study's estimators. Its `StudyResults` hold estimates.csv."""

import math
from itertools import groupby
from typing import Any

import pandas as pd

from carsurv.document.table import Entry, Table
from carsurv.report.study.entries import with_error
from carsurv.report.study.rate_tables import row_headings, row_stubs, without_repeats
from carsurv.report.study.results import NO_NU, StudyResults, level_text

_MEASURES = {
    "truth": "Truth",
    "bias": "Bias",
    "empirical_se": "Empirical SE",
    "model_se": "Model SE",
}


def _digits(estimates: pd.DataFrame) -> dict[str, int]:
    """For each estimand, enough for three digits of a standard error, whatever the unit of time."""
    smallest = estimates["model_se"].groupby(estimates["estimand"]).min()
    return {
        estimand: max(0, 2 - math.floor(math.log10(error))) if error > 0 else 3
        for estimand, error in smallest.items()
    }


def _measures(row: Any, digits: int) -> list[Entry]:
    numbers = [(getattr(row, each), getattr(row, f"{each}_mcse"), digits) for each in _MEASURES]
    numbers.append((100 * row.coverage, 100 * row.coverage_mcse, 1))
    if hasattr(row, "corrected_median"):
        numbers.append((row.corrected_median - row.truth, row.corrected_median_mcse, digits))
        numbers.append((100 * row.corrected_coverage, 100 * row.corrected_coverage_mcse, 1))
    estimand = row.estimand.replace("hazard ratio", "HR").removesuffix(" difference")
    return [estimand, *(with_error(*each) for each in numbers)]


def estimate_table(results: StudyResults) -> Table:
    rows, digits = list(results.summary.itertuples()), _digits(results.summary)
    any_failed, fixed = any(row.failed for row in rows), results.fixed

    def entries(row: Any) -> list[Entry]:
        failed = [f"{row.failed:,}"] if any_failed else []
        return [*row_stubs(results, row), *_measures(row, digits[row.estimand]), *failed]

    cells = groupby(map(entries, rows), lambda row: row[: len(results.varying)])
    notes = [
        f"{', '.join([*fixed, f'{results.study.replicates:,} replicates'])}; Monte Carlo standard "
        "errors in brackets. HR is the hazard ratio, and the other effects are treated minus "
        "control. The truth is the estimate in a very large trial with the same follow-up, the "
        "model SE the root mean square of the estimated ones, and coverage that of 95% intervals, "
        "in percent."
    ]
    corrected = ["Median bias, corrected", "Coverage, corrected"] * (
        "corrected_median" in results.summary
    )
    if corrected:
        notes.append(
            "Each estimate is from the look at which its trial ends. Only the corrected ones allow "
            "for the stopping, by the stage-wise ordering. The truth is the last look's, and tests "
            f"are {level_text(results.levels[0])}."
        )
    if any_failed:
        notes.append("A replicate with no finite estimate has failed, and is in no other column.")
    if any(results.lacks_nu(row.design, row.test) for row in rows):
        notes.append(NO_NU)
    return Table(
        caption=f"{results.file.title_of(results.name)}: estimates",
        stubs=[*row_headings(results), "Effect"],
        columns=[*_MEASURES.values(), "Coverage", *corrected, *(["Failed"] if any_failed else [])],
        blocks=[without_repeats(list(block), len(results.varying)) for _, block in cells],
        notes=notes,
    )
