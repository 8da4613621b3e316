"""The forest plot of the subgroups' hazard ratios."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from matplotlib.transforms import blended_transform_factory

from carsurv.analysis.findings import Findings
from carsurv.analysis.subgroups import EVERYONE
from carsurv.common.caller import argument
from carsurv.common.errors import InputError
from carsurv.common.settings import short_text
from carsurv.common.style import figure_style
from carsurv.document.table import Missing
from carsurv.report.trial.drawing import LINE, MARGIN, WIDTH, fitted, height_of, new_figure
from carsurv.report.trial.effect_tables import interaction_text, subgroup_counts
from carsurv.report.trial.numbers import interval_name, p_equals, ratio_with_limits

_TICKS = (0.1, 0.25, 0.5, 1, 2, 4, 10)
# In inches: the width of a level's name, the right edges of the counts, and the plot's edges.
_NAME, _COUNTS, _PLOT = 1.35, (2.2, 2.9), (3.05, 4.9)
_GAP, _INDENT, _AXIS, _PAGE = 0.04, 0.1, 0.55, 7.5
_BOLD: dict[str, Any] = {"weight": "bold"}


PlacedText = tuple[float, str, dict[str, Any]]
"""With its place in inches from the left, and its style."""


class ForestRow(NamedTuple):
    texts: list[PlacedText]
    effect: Any = None
    """A row of `Findings.subgroups`, if this one has an estimate."""
    is_heading: bool = False

    @property
    def height(self) -> float:
        lines = max(height_of(text) for _, text, _ in self.texts)
        return max(lines, LINE) + _GAP * (3 if self.is_heading else 1)


def _on_the_right(texts: Sequence[str]) -> list[PlacedText]:
    edges = *_COUNTS, WIDTH - MARGIN
    return [(x, text, {"ha": "right"}) for x, text in zip(edges, texts, strict=True)]


def _headings(pair: Findings) -> list[ForestRow]:
    control, treated = pair.arms.index
    title = fitted(f"{treated} (treated) against {control} (control)", WIDTH - 2 * MARGIN, **_BOLD)
    columns = _on_the_right(["Treated", "Control", f"HR ({interval_name(pair)})"])
    counts: PlacedText = MARGIN, "Events/patients", {}
    return [ForestRow([(MARGIN, title, _BOLD)], is_heading=True), ForestRow([counts, *columns])]


def _factor_row(pair: Findings, factor: str) -> ForestRow:
    test = interaction_text(pair, factor)
    test = test if isinstance(test, Missing) else f"interaction {p_equals(test)}"
    name = fitted(factor, _COUNTS[1] - MARGIN, **_BOLD)
    texts = [(MARGIN, name, _BOLD), (WIDTH - MARGIN, test, {"ha": "right", "style": "italic"})]
    return ForestRow(texts, is_heading=True)


def _level_row(effect: Any) -> ForestRow:
    factor, level = effect.Index
    name: PlacedText = MARGIN + _INDENT, fitted(level, _NAME), {}
    if factor == EVERYONE:
        name = MARGIN, "All patients", _BOLD
    ratio = ratio_with_limits(effect)
    if math.isnan(effect.estimate):
        reason = fitted(ratio, WIDTH - MARGIN - _PLOT[0])
        return ForestRow([name, *_on_the_right([*subgroup_counts(effect), reason])])
    return ForestRow([name, *_on_the_right([*subgroup_counts(effect), ratio])], effect)


def _rows(pair: Findings) -> Iterator[ForestRow]:
    previous = EVERYONE
    for effect in pair.subgroups.itertuples():
        if (factor := effect.Index[0]) != previous:
            yield _factor_row(pair, factor)
        yield _level_row(effect)
        previous = factor


def _ticks(analysis: Findings) -> Sequence[float]:
    """As many as the intervals need. All pages and arms share one scale."""
    limits = np.append(analysis.subgroups[["lower", "upper"]].to_numpy(float), [0.5, 2])
    first = max(int(np.searchsorted(_TICKS, np.nanmin(limits), side="right")) - 1, 0)
    return _TICKS[first : np.searchsorted(_TICKS, np.nanmax(limits)) + 1]


def _draw_effect(ax: Axes, y: float, effect: Any, smallest_se: float) -> None:
    """A square's area follows the information, and an arrow marks an interval that goes on."""
    low, high = ax.get_xlim()
    ax.hlines(y, max(effect.lower, low), min(effect.upper, high), color="black", lw=0.9)
    for is_cut, x, arrow in ((effect.lower < low, low, "<"), (effect.upper > high, high, ">")):
        if is_cut:
            ax.plot(x, y, arrow, color="black", ms=3.5, clip_on=False)
    marker = "D" if effect.Index[0] == EVERYONE else "s"
    ax.plot(effect.estimate, y, marker, color="black", ms=max(6 * smallest_se / effect.log_se, 2))


def _draw(analysis: Findings, rows: Sequence[ForestRow]) -> Figure:
    body, ticks = sum(row.height for row in rows), _ticks(analysis)
    with new_figure() as figure:
        height = body + _AXIS + MARGIN
        figure.set_size_inches(WIDTH, height)
        left, right = (edge / WIDTH for edge in _PLOT)
        ax = figure.add_axes((left, _AXIS / height, right - left, body / height), xscale="log")
        ax.set(xlim=(ticks[0], ticks[-1]), ylim=(body, 0), yticks=[])
        ax.set_xticks(ticks, [short_text(tick) for tick in ticks])
        ax.xaxis.set_minor_locator(NullLocator())
        ax.set_xlabel("Hazard ratio; below 1 is fewer events if treated")
        ax.spines["left"].set_visible(False)
        place, y = blended_transform_factory(figure.dpi_scale_trans, ax.transData), 0.0
        for row in rows:
            middle = y + row.height / 2 + (_GAP if row.is_heading else 0)
            for x, text, style in row.texts:
                ax.text(x, middle, text, transform=place, va="center", **style)
            if row.effect is not None:
                ax.vlines(1, y, y + row.height, color="0.5", lw=0.6, zorder=1)
                _draw_effect(ax, middle, row.effect, analysis.subgroups["log_se"].min())
            y += row.height
    return figure


def draw_whole_forest(analysis: Findings) -> Figure:
    if analysis.subgroups.empty:
        raise InputError(f"a forest plot needs {argument('subgroups')}")
    with figure_style():
        rows = [row for pair in analysis.pairs for row in (*_headings(pair), *_rows(pair))]
    return _draw(analysis, rows)


def draw_forest_pages(analysis: Findings, pair: Findings) -> Iterator[Figure]:
    """One of the analysis's comparisons, in figures that each fit on a page."""
    with figure_style():
        headings, rows = _headings(pair), list(_rows(pair))
    page: list[ForestRow] = []
    for row in rows:
        # A factor's name does not end a page.
        if sum(each.height for each in (*headings, *page)) > _PAGE and not page[-1].is_heading:
            yield _draw(analysis, [*headings, *page])
            page = []
        page.append(row)
    yield _draw(analysis, [*headings, *page])
