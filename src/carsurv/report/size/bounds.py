"""A protocol's table of bounds, for the first test in the trial that was found."""

from dataclasses import replace
from itertools import groupby
from types import SimpleNamespace

from carsurv.common.text import rounded
from carsurv.decisions.stopping import bound_pvalue_text, bound_text
from carsurv.decisions.words import percent_text
from carsurv.document.table import Entry, Table
from carsurv.report.study.entries import number_or_dash
from carsurv.report.study.results import StudyResults
from carsurv.simulation.sizing.search import Sizer
from carsurv.simulation.summaries.bounds import Bounds
from carsurv.simulation.summaries.families import families_of
from carsurv.simulation.summaries.looks import Looks
from carsurv.simulation.summaries.tables import Row
from carsurv.study.grid import cells


def _member(row: Row) -> str:
    return row.get("hypothesis") or f"arm {row.get('arm', 1)}"


def _rows(trial: StudyResults, sizer: Sizer) -> list[Row]:
    """Each bound, with what is known of its look."""
    study = trial.study.model_copy(update={"tests": trial.study.tests[:1]})
    file = trial.file.model_copy(update={"studies": {trial.name: study}})
    [cell] = cells(file, trial.name)
    bounds, looks = Bounds(file, trial.name), Looks(file, trial.name)
    for batch in sizer.across_batches(cell, lambda batch: batch.with_cell(None)):
        batch = batch.with_cell(cell)
        bounds.add(batch, families := families_of(batch))
        looks.add(batch, families)
    by_look = {(_member(row), row["look"]): row for row in looks.rows()}
    return [by_look[_member(row), row["look"]] | row for row in bounds.rows() if row["level"] > 0]


def _cells(trial: StudyResults, row: Row) -> dict[str, Entry]:
    side, hypothesis = trial.levels[0][0], trial.hypothesis_of(SimpleNamespace(**row))
    is_interim = row["look"] <= hypothesis.last_look(trial.file.looks(trial.name))
    futile = hypothesis.futility and is_interim and hypothesis.futility.text(row["look"] - 1, side)
    found: dict[str, Entry] = {
        "Look": str(row["look"]),
        "Events": number_or_dash(row["mean_events"], ",.0f"),
        "Information fraction": rounded(row["share_of_events"], ".1%"),
        trial.with_unit("Expected date"): number_or_dash(row["mean_time"], ",.1f"),
        "Cumulative alpha": percent_text(row["spent"], 3),
        "Bound": bound_text(row["bound"], side),
        "as p": bound_pvalue_text(row["bound_p"]),
        "as HR": number_or_dash(row["bound_hazard_ratio"], ".3f"),
    }
    if trial.has_futility:
        found["Futile if"] = futile or "–"
    if len(trial.hypotheses) == 1:
        return found | {"Chance of crossing": number_or_dash(row["efficacy"], ".1%")}
    return {"Hypothesis": str(hypothesis.label), "Alpha held": percent_text(row["level"])} | found


def bound_table(trial: StudyResults, sizer: Sizer) -> Table:
    rows = _rows(trial, sizer)
    blocks = [
        [[*_cells(trial, row).values()] for row in its]
        for _, its in groupby(rows, lambda row: (_member(row), row["level"]))
    ]
    note = (
        f"With {trial.spending_text}. The information fraction is the share of the planned events. "
        "Each bound is shown as z, as a nominal p-value, and as the estimated hazard ratio (HR) "
        "that would about reach it. The trial's own bounds will be computed from the events and "
        "the correlations that it has at each look."
    )
    headings = [*_cells(trial, rows[0])]
    caption = f"Efficacy bounds of the {trial.test_label(trial.study.tests[0])} test"
    table = Table.of_rows(caption, [headings], headings.index("Look") + 1)
    return replace(table, blocks=blocks, notes=[note])
