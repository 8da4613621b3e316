"""The tables that have a column for each arm."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from carsurv.analysis.results import Results
from carsurv.common.text import rounded
from carsurv.document.table import Missing, Table
from carsurv.report.trial.names import Wording, captioned, event_of, has_competing, heading_of
from carsurv.report.trial.numbers import (
    count_with_share,
    not_estimable,
    quantile_text,
    time_form,
    time_text,
    unit_of,
    with_limits,
)

_MOST_STRATA, _MOST_ARMS_ACROSS = 40, 4
_QUANTILES = {"median": "Median", "q25": "25th percentile", "q75": "75th percentile"}


def _headings(analysis: Results) -> list[str]:
    control, *treated = analysis.arms.index
    return [f"{control} (control)", *(analysis.comparisons or [f"{treated[0]} (treated)"])]


def across(title: str, rows: Sequence[Sequence[str]], stubs: int = 1) -> list[Table]:
    """Many arms go on in a second table."""
    arms = len(rows[0]) - stubs
    width = arms if arms <= _MOST_ARMS_ACROSS else math.ceil(arms / 2)
    return [
        Table.of_rows(
            title if first == stubs else f"{title}, continued",
            [[*row[:stubs], *row[first : first + width]] for row in rows],
            stubs,
        )
        for first in range(stubs, stubs + arms, width)
    ]


def counts_tables(analysis: Results) -> list[Table]:
    counts, arms = analysis.counts, _headings(analysis)
    factors = analysis.settings.strata
    shown = [*counts.head(_MOST_STRATA).itertuples()] if len(counts) > 1 else []
    rows = [[" / ".join(heading_of(analysis, name) for name in factors), *arms]]
    for name, *n in [*shown, ("All", *counts.sum())]:
        rows.append([name, *(f"{a:,} ({b:,})" for a, b in zip(n[::2], n[1::2], strict=True))])
    if (rest := len(counts) - _MOST_STRATA) > 0:
        rows.insert(-1, [f"and {rest:,} more", *[""] * len(arms)])
    return across("Patients (events)", rows)


def _estimate(row: Any, form: Callable[[float], str]) -> str:
    if math.isnan(row.estimate):
        return not_estimable(row.failure)
    if math.isnan(row.se):
        return Missing(f"{form(row.estimate)} (no interval)", row.failure)
    return with_limits(row.estimate, row.lower, row.upper, form)


def _percent(share: float) -> str:
    return "–" if math.isnan(share) else rounded(100 * share, ".1f")


def _rows(analysis: Results) -> Iterator[list[str]]:
    arms, form = [row for _, row in analysis.arms.iterrows()], time_form(analysis)
    yield ["", *_headings(analysis)]
    yield ["Patients", *(f"{arm.patients:,.0f}" for arm in arms)]
    yield ["Events", *(count_with_share(arm.events, arm.patients) for arm in arms)]
    if has_competing(analysis):
        counts = (count_with_share(arm.competing_events, arm.patients) for arm in arms)
        yield ["Competing events", *counts]
    yield ["Median follow-up", *(form(arm.median_follow_up) for arm in arms)]
    for key, name in _QUANTILES.items():
        yield [name, *(quantile_text(arm, key, form) for arm in arms)]
    for time, rows in analysis.survival.groupby("time"):
        shares = (_estimate(row, _percent) for row in rows.itertuples())
        yield [f"Event-free at {time_text(analysis, time)}, %", *shares]
    for time, rows in analysis.incidence.groupby("time"):
        shares = (_estimate(row, _percent) for row in rows.itertuples())
        yield [f"Cumulative incidence at {time_text(analysis, time)}, %", *shares]
        if has_competing(analysis):
            yield ["That of competing events, %", *map(_percent, rows["competing"])]
    for tau, rows in analysis.rmst.groupby("tau"):
        means = (_estimate(row, form) for row in rows.itertuples())
        yield [f"RMST to {time_text(analysis, tau)}", *means]


def survival_tables(analysis: Results, words: Wording) -> list[Table]:
    unit = f", in {unit_of(analysis)}" if unit_of(analysis) else ""
    caption = captioned(analysis, f"time to {event_of(analysis)}{unit} ({words.interval}s)")
    return across(caption, list(_rows(analysis)))
