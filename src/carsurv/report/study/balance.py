"""The tables and the figure of the designs' balance and predictability, beside their power."""

import math
import textwrap
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from carsurv.common.errors import shorten
from carsurv.common.settings import number_text
from carsurv.common.style import series_style
from carsurv.document.blocks import Entry, Table
from carsurv.report.study.drawing import (
    WIDTH,
    Z,
    add_legend,
    draw_intervals,
    frame_intervals,
    in_pages,
    pages_to_draw,
    set_caption,
    wilson_rates,
)
from carsurv.report.study.plan_words import a_few
from carsurv.report.study.rate_tables import rate_entry, with_error, without_repeats
from carsurv.report.study.results import StudyResults, level_text
from carsurv.simulation.cases.case import Scenario

_IMBALANCES = {"overall": "Overall", "marginal": "Over levels", "within_strata": "Within strata"}
_SHARES = {"correct_guesses": "Guessed (%)", "forced": "Forced (%)"}
_SETTINGS_ON_PAGE = 2
_MOST_STRATA_SIDE_BY_SIDE = 7


def _theta(rates: StudyResults) -> float:
    """The effect whose power is shown: the only one, or else one from the middle."""
    rows = rates.summary[rates.summary["test"] == rates.study.tests[0]].itertuples()
    powers = {number_text(row.theta) for row in rows if rates.measure(row).is_power}
    thetas = rates.study.thetas
    effects = a_few([theta for theta in thetas if number_text(theta) in powers]) or thetas
    return effects[(len(effects) - 1) // 2]


def _has_power(rates: StudyResults) -> bool:
    return any(measure.is_power for measure in rates.measures)


def _rate_name(rates: StudyResults) -> str:
    at = f" at {rates.effect_label(_theta(rates))}" if rates.uses_theta else ""
    if rates.has_margin:
        return f"Rejections{at}"
    return f"{rates.power_words.capitalize()}{at}" if _has_power(rates) else "Type I error"


def _settings(
    rates: StudyResults, balance: StudyResults
) -> Iterator[tuple[Scenario, int, list[Any]]]:
    """Each scenario and n, with a row for each design. The effect does not bear on the balance."""
    rows = balance.summary.drop_duplicates(["case", "parameters", "design", "n"]).itertuples()
    found = {(row.case, row.parameters, row.n, row.design): row for row in rows}
    for scenario, n in product(rates.axes["scenario"], rates.axes["n"]):
        where = scenario.name, scenario.parameter_text, n
        yield scenario, n, [found[*where, design] for design in rates.axes["design"]]


def _rate_row(rates: StudyResults, scenario: Scenario, n: int, design: str, test: str) -> Any:
    return rates.row(rates.levels[0], scenario, design, n, _theta(rates), test)


def balance_tables(rates: StudyResults, balance: StudyResults) -> list[Table]:
    axes, test = [axis for axis in ("scenario", "n") if axis in rates.varying], rates.study.tests[0]
    blocks = []
    for scenario, n, rows in _settings(rates, balance):
        block: list[list[Entry]] = []
        for row in rows:
            stubs = rates.stubs({"scenario": scenario, "n": n}, axes)
            values = row._asdict()
            measures = [with_error(values[key], values[f"{key}_mcse"], 3) for key in _IMBALANCES]
            measures += [with_error(100 * values[k], 100 * values[f"{k}_mcse"], 2) for k in _SHARES]
            rate = rate_entry(rates, _rate_row(rates, scenario, n, row.design, test))
            block.append([*stubs, rates.label("design", row.design), *measures, rate])
        blocks.append(without_repeats(block, len(stubs)))
    fixed = rates.fixed_among(["scenario", "n"])
    notes = [
        f"{'; '.join([*fixed, f'{rates.study.replicates:,} replicates'])}; Monte Carlo standard "
        "errors in brackets. An imbalance is the largest arm less the smallest at the end, each "
        "counted beyond its share: in the whole trial, and on average over the factors' levels and "
        "over the strata. Guessed is how often someone who sees their stratum's earlier "
        "assignments is right by naming the lagging arm. A forced one had only one possible arm.",
        f"The last column is of the {rates.label('test', test)} test, in percent, "
        f"{level_text(rates.levels[0])}.",
    ]
    if failed := balance.summary["failed"].max():
        notes.append(f"Up to {failed:,} replicates had undefined strata, and are left out.")
    stubs = [*rates.headings(axes), "Design"]
    columns: list[Entry] = [*_IMBALANCES.values(), *_SHARES.values(), _rate_name(rates)]
    return [Table(f"{rates.title}: balance", stubs, columns, blocks, notes=notes)]


def _draw_trade(ax: Axes, rows: list[Any], measure: str) -> None:
    for k, row in enumerate(rows):
        x, y = getattr(row, measure), 100 * row.correct_guesses
        errors = {
            "xerr": Z * getattr(row, f"{measure}_mcse"),
            "yerr": Z * 100 * row.correct_guesses_mcse,
        }
        if not math.isnan(x + y):
            ax.errorbar(
                x, y, linestyle="", markersize=5, clip_on=False, **errors, **series_style(k)
            )
    ax.set(xlabel=f"Imbalance {_IMBALANCES[measure].lower()}", xlim=(0, None))
    ax.grid()


def _draw_power(ax: Axes, rates: StudyResults, scenario: Scenario, n: int) -> None:
    tests, designs = rates.axes["test"], rates.axes["design"]
    for k, design in enumerate(designs):
        rows = [_rate_row(rates, scenario, n, design, test) for test in tests]
        draw_intervals(ax, np.arange(len(tests)), *wilson_rates(rows), k, len(designs))
    frame_intervals(ax, len(tests), math.nan if _has_power(rates) else 100 * rates.levels[0][1])
    ax.set_yticks(
        range(len(tests)), [textwrap.fill(shorten(rates.label("test", t), 40), 20) for t in tests]
    )
    ax.set_xlabel(f"{_rate_name(rates)} (%)")


def _page(
    rates: StudyResults, settings: list[tuple[Scenario, int, list[Any]]], remark: str
) -> Figure:
    tall = max(2, 0.12 * len(rates.tests))
    figure = Figure(figsize=(WIDTH, 0.6 + 2 * tall * len(settings)), layout="constrained")
    grid = figure.subplots(2 * len(settings), 2).reshape(-1, 4)
    for (scenario, n, rows), (*trades, power) in zip(settings, grid, strict=True):
        for ax, measure in zip(trades, _IMBALANCES, strict=True):
            _draw_trade(ax, rows, measure)
            ax.set_ylabel("Assignments guessed (%)")
        trades[0].set_title(
            textwrap.fill(f"{scenario.label}; n = {n:,}", 55, max_lines=2), loc="left"
        )
        _draw_power(power, rates, scenario, n)
    names = [shorten(rates.label("design", design), 32) for design in rates.axes["design"]]
    add_legend(figure, names, 4)
    details = (
        "Lower and further left is better: less easily guessed, and better balanced. Tests are "
        f"{level_text(rates.levels[0])}; bars are 95% Monte Carlo intervals."
    )
    set_caption(figure, f"{rates.title}: balance", f"{details} {remark}")
    return figure


def draw_balance(rates: StudyResults, balance: StudyResults) -> Iterator[Figure]:
    """The figure's pages. Call it within `figure_style`."""
    settings = list(_settings(rates, balance))
    for on_page, remark in pages_to_draw(in_pages(settings, _SETTINGS_ON_PAGE)):
        yield _page(rates, on_page, remark)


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
