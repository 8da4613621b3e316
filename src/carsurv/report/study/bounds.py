"""The table and the figure of the bounds at each level. Their results hold bounds.csv."""

import textwrap
from collections.abc import Iterator
from functools import partial
from itertools import groupby

import pandas as pd
from matplotlib.figure import Figure

from carsurv.common.style import series_style
from carsurv.decisions.stopping import Level
from carsurv.decisions.words import BOUND_HEADINGS, bound_cells, percent_text
from carsurv.document.table import Entry, Table
from carsurv.report.study.drawing import WIDTH, in_pages, pages_to_draw, row_label, set_caption
from carsurv.report.study.plan_words import a_few
from carsurv.report.study.rate_tables import row_headings, row_stubs, without_repeats
from carsurv.report.study.results import StudyResults
from carsurv.study.cells import COORDINATES

_MOST_ROWS = 1000
_PANELS_ON_PAGE, _ROW_HEIGHT = 6, 2.0


def _table(results: StudyResults, level: Level) -> Table:
    every, headings, blocks = results.at_level(level), row_headings(results), []
    for stubs, rows in groupby(every.head(_MOST_ROWS).itertuples(), partial(row_stubs, results)):
        block: list[list[Entry]] = []
        for row in rows:
            none = ["–"] * len(BOUND_HEADINGS)
            block.append(
                [*stubs, *(bound_cells(row._asdict(), level[0]) if row.level > 0 else none)]
            )
        blocks.append(without_repeats(block, len(headings)))
    notes = [
        f"{results.monitoring_text(level)}. These are the "
        "bounds of a trial with the replicates' mean events and correlations, at each level that a "
        "hypothesis may come to hold: as z, as a nominal p-value, and as the estimated hazard "
        "ratio (HR) that would about reach them."
    ]
    if len(every) > _MOST_ROWS:
        notes.append(f"bounds.csv has {len(every) - _MOST_ROWS:,} more rows.")
    caption = f"{results.caption(level)}: bounds at each level"
    return Table(caption, headings, [*BOUND_HEADINGS], blocks, notes=notes)


def bound_tables(results: StudyResults) -> list[Table]:
    return [_table(results, level) for level in results.levels]


def _page(results: StudyResults, level: Level, panels: list[pd.DataFrame], remark: str) -> Figure:
    lines, sign = (len(panels) + 1) // 2, -1 if level[0] == "less" else 1
    figure = Figure(figsize=(WIDTH, 0.3 + _ROW_HEIGHT * lines), layout="constrained")
    for position, rows in enumerate(panels, 1):
        ax, row = figure.add_subplot(lines, 2, position), next(rows.itertuples())
        for k, (held, its) in enumerate(a_few(list(rows.groupby("level")))):
            label = f"Alpha {percent_text(held)}"
            ax.plot(
                100 * its["share_of_events"], sign * its["bound"], label=label, **series_style(k)
            )
        title = ", ".join([row_label(results, row, results.varying), *results.member_of(row)])
        ax.set_title(textwrap.fill(title, 58, max_lines=3), loc="left")
        bound = "|z|" if level[0] == "two-sided" else "z"
        ax.set(xlabel="Share of its planned events (%)", ylabel=f"Bound, {bound}", xlim=(0, 104))
        ax.grid(axis="y")
        if ax.lines:
            ax.legend(fontsize=7)
    details = f"{results.monitoring_text(level)}. "
    details += "The table has every test and level."
    set_caption(figure, f"{results.file.title_of(results.name)}: bounds", f"{details} {remark}")
    return figure


def draw_bounds(results: StudyResults) -> Iterator[Figure]:
    """The figure's pages, for each cell's first test. Call it within `figure_style`."""
    pages = []
    for level in results.levels:
        by_member = results.at_level(level).groupby([*COORDINATES, results.member], sort=False)
        panels = [rows[rows["test"] == rows["test"].iloc[0]] for _, rows in by_member]
        pages += [(level, page) for page in in_pages(panels, _PANELS_ON_PAGE)]
    for (level, on_page), remark in pages_to_draw(pages):
        yield _page(results, level, on_page, remark)
