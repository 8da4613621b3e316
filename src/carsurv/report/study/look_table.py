"""The table of a study's looks. Its `StudyResults` hold looks.csv."""

import math
from functools import partial
from itertools import groupby
from typing import Any

import pandas as pd

from carsurv.decisions.stopping import Level, bound_pvalue_text, bound_text
from carsurv.decisions.words import look_back_text
from carsurv.document.table import Entry, Rate, Table
from carsurv.report.study.entries import number_or_dash
from carsurv.report.study.rate_tables import row_headings, row_stubs, without_repeats
from carsurv.report.study.results import NO_NU, StudyResults, failures_in

_MOST_ROWS = 1000


def _measures(results: StudyResults, row: Any) -> dict[str, Entry]:
    hypothesis, has_bound = results.hypothesis_of(row), not math.isnan(row.bound)
    futility, last = hypothesis.futility, hypothesis.last_look(results.file.cases[row.case].looks)
    measures: dict[str, Entry] = {
        "Events": number_or_dash(row.mean_events, ",.0f"),
        "Patients": number_or_dash(row.mean_patients, ",.0f"),
        results.with_unit("Date"): number_or_dash(row.mean_time, ",.1f"),
        "Bound": bound_text(row.bound, row.alternative) if has_bound else "–",
        "as p": bound_pvalue_text(row.bound_p) if has_bound else "–",
        "as HR": number_or_dash(row.bound_hazard_ratio, ".3f"),
        "Efficacy": Rate(100 * row.efficacy, 100 * row.efficacy_mcse, "‡" if row.failed else ""),
    }
    if results.has_futility:
        rule = futility.text(row.look - 1, row.alternative) if futility and row.look <= last else ""
        measures["Futile if"] = rule or "–"
        measures["Futility"] = Rate(100 * row.futility, 100 * row.futility_mcse) if rule else "–"
    if results.has_hypotheses:
        measures["Trial ends"] = Rate(100 * row.trial_ends, 100 * row.trial_ends_mcse)
    return measures


def _failure_note(rows: pd.DataFrame) -> str:
    failures = dict.fromkeys(each for text in rows["failures"] for each in failures_in(text))
    reasons = [failure.reason for failure in failures]
    return (
        f"‡ Some trials have no statistic at this look: {'; or '.join(reasons)}. An interim look "
        "is then passed over, and its alpha is left for the next. Without the last look a trial "
        "has failed, and the percentages are of the others."
    )


def _table(results: StudyResults, level: Level) -> Table:
    every = results.at_level(level)
    rows, any_failed = list(every.head(_MOST_ROWS).itertuples()), every["failed"].any()
    headings, blocks = row_headings(results), []
    for stubs, looks in groupby(rows, partial(row_stubs, results)):
        block: list[list[Entry]] = []
        for row in looks:
            failed = [f"{row.failed:,}"] if any_failed else []
            block.append([*stubs, str(row.look), *_measures(results, row).values(), *failed])
        blocks.append(without_repeats(block, len(headings)))
    notes = [
        f"{results.monitoring_text(level)}; "
        f"{results.study.replicates:,} replicates. Efficacy and futility are the trials that stop "
        "there, in percent. Events, patients and dates are means over all trials, as if none had "
        "stopped. Each trial has its own bounds, whose means are shown as z, as a nominal p-value, "
        "and as the estimated hazard ratio (HR) that would about reach them."
    ]
    if results.has_margin:
        notes.append("For a test with a margin, efficacy is the rejection of that margin.")
    if "bounds" in results.file.details(results.name):
        notes.append(
            "A bound is that of the alpha held at the start; the table of bounds has the others. "
            + look_back_text(results.rule.look_back)
        )
    if results.has_hypotheses:
        notes.append(
            "Efficacy and futility are of one hypothesis, and its events are those of all the "
            "arms. The trial goes on while any can still be rejected."
        )
    elif results.member:
        notes.append(
            f"Each arm's comparison stops on its own, with {results.procedure}. Events and "
            "patients are those of all the arms, which go on as planned when one has stopped."
        )
    if any_failed:
        notes.append(_failure_note(every))
    if any(results.lacks_nu(row.design, row.test) for row in rows):
        notes.append(NO_NU)
    if len(every) > len(rows):
        notes.append(f"looks.csv has {len(every) - len(rows):,} more rows.")
    return Table(
        caption=f"{results.caption(level)}: looks",
        stubs=[*headings, "Look"],
        columns=[*_measures(results, rows[0]), *(["No statistic"] if any_failed else [])],
        blocks=blocks,
        notes=notes,
    )


def look_tables(results: StudyResults) -> list[Table]:
    return [_table(results, level) for level in results.levels]
