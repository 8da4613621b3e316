"""The table of a study's estimators. Its `StudyResults` hold estimates.csv."""

import math
from itertools import groupby
from typing import Any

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
    shown = f"{round(value, digits) + 0.0:.{digits}f}"
    return shown if math.isnan(error) else f"{shown} ({error:.{digits}f})"


def _measures(results: StudyResults, row: Any) -> list[Entry]:
    """To the third digit of the standard error, whatever the unit of time."""
    digits = max(0, 2 - math.floor(math.log10(row.model_se))) if row.model_se > 0 else 3
    numbers = [(getattr(row, each), getattr(row, f"{each}_mcse"), digits) for each in _MEASURES]
    numbers.append((100 * row.coverage, 100 * row.coverage_mcse, 1))
    name = results.label("test", row.test) + ("†" if results.lacks_nu(row.design, row.test) else "")
    return [name, row.estimand, *(_with_error(*each) for each in numbers), f"{row.failed:,}"]


def estimate_table(results: StudyResults) -> Table:
    axes = [a for a in STUBS if len(results.axes[a]) > 1 or a in ("scenario", "design")]

    def stubs(row: Any) -> list[Entry]:
        names = {
            "scenario": results.scenario_labels[row.case, row.parameters],
            "design": results.file.design_label(row.design),
        }
        return [names.get(axis) or number_text(getattr(row, axis)) for axis in axes]

    rows = list(results.summary.itertuples())
    blocks = [
        [
            [*([""] * len(cell) if k else cell), *_measures(results, row)]
            for k, row in enumerate(in_cell)
        ]
        for cell, in_cell in groupby(rows, stubs)
    ]
    notes = [
        f"{', '.join([*results.constants(), f'{results.study.replicates:,} replicates'])}; Monte "
        "Carlo standard errors in brackets. Effects are treated against control. The truth is the "
        "estimate in a very large trial with the same follow-up, the model SE the root mean square "
        "of the estimated ones, and coverage that of 95% intervals, in percent. Replicates with no "
        "finite estimate are counted as failed, and are in no other column."
    ]
    if any(results.lacks_nu(row.design, row.test) for row in rows):
        notes.append(NO_NU)
    return Table(
        caption=f"{results.file.title_of(results.name)}: estimates",
        stubs=[*(STUBS[axis] for axis in axes), "Test", "Estimand"],
        columns=[*_MEASURES.values(), "Coverage", "Failed"],
        blocks=blocks,
        notes=notes,
    )
