"""The tables that have a column for each arm: baseline, counts and survival."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from carsurv.analysis.results import Results
from carsurv.common.errors import counted
from carsurv.common.settings import number_text
from carsurv.common.text import rounded, with_minus
from carsurv.document.blocks import Missing, Table
from carsurv.report.trial.wording import (
    Wording,
    captioned,
    count_with_share,
    event_of,
    has_competing,
    heading_of,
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


def _across(title: str, rows: Sequence[Sequence[str]], stubs: int = 1) -> list[Table]:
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
    return _across("Patients (events)", rows)


def censoring_tables(analysis: Results) -> list[Table]:
    if (every := analysis.censoring).empty:
        return []
    sizes, reasons = analysis.arms["patients"], every.index.unique("reason")

    def cells(rows: pd.DataFrame) -> list[str]:
        counts = rows["patients"].groupby("arm").sum()
        return [count_with_share(counts[arm], size) for arm, size in sizes.items()]

    early, rows = every[every["left_early"]], [["Reason", *_headings(analysis)]]
    for reason in reasons[:_MOST_STRATA]:
        mark = " †" * (reason in early.index.unique("reason"))
        rows.append([reason + mark, *cells(every.loc[[reason]])])
    if len(rest := reasons[_MOST_STRATA:]):
        rows.append([counted(len(rest), "other reason"), *cells(every.loc[rest])])
    rows += [] if early.empty else [["All who left early", *cells(early)]]
    rows.append(["All who were censored", *cells(every)])
    note = "Percentages are of all the arm's patients." + " † Left early." * (not early.empty)
    tables = _across(captioned(analysis, "why patients were censored"), rows)
    return [replace(table, notes=[note]) for table in tables]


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
    return _across(caption, list(_rows(analysis)))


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
    for variable, of_variable in first.baseline.groupby("variable", sort=False):
        title = heading_of(first, str(variable))
        rows += [
            ["" if k else title, *row] for k, row in enumerate(_of_variable(of_variable, sizes))
        ]
    is_of_all = all(results.arms["patients"].equals(sizes) for results in others)
    whose = "" if is_of_all else f" of the patients analysed for {first.label}"
    return _across(f"Baseline characteristics{whose}, by arm", rows, 2) if rows[1:] else []
