"""The forest plot of the subgroups' hazard ratios."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from matplotlib.transforms import blended_transform_factory

from carsurv.analysis.effects import EVERYONE
from carsurv.analysis.results import Results
from carsurv.common.errors import InputError, argument
from carsurv.common.settings import short_text
from carsurv.common.style import figure_style
from carsurv.common.text import capitalized
from carsurv.document.blocks import Missing, Picture
from carsurv.report.trial.drawing import (
    LINE,
    MARGIN,
    WIDTH,
    as_picture,
    fitted,
    height_of,
    inches_of,
    new_figure,
)
from carsurv.report.trial.effect_tables import interaction_text, subgroup_counts
from carsurv.report.trial.methods import subgroup_method
from carsurv.report.trial.wording import (
    against,
    captioned,
    cause_specific,
    heading_of,
    in_words,
    interval_name,
    p_equals,
    ratio_with_limits,
)

_TICKS = (0.1, 0.25, 0.5, 1, 2, 4, 10)
# In inches.
_WIDEST_NAME, _BETWEEN, _GAP, _INDENT, _AXIS, _PAGE = 1.0, 0.09, 0.04, 0.08, 0.55, 7.5
_SMALL: dict[str, Any] = {"size": 7}
_BOLD, _RIGHT = _SMALL | {"weight": "bold"}, _SMALL | {"ha": "right"}


PlacedText = tuple[float, str, dict[str, Any]]
"""With its place in inches from the left, and its style."""


class ForestRow(NamedTuple):
    texts: list[PlacedText]
    effect: Any = None
    """A row of `Results.subgroups`, if this one has an estimate."""
    is_heading: bool = False

    @property
    def height(self) -> float:
        lines = max(height_of(text) for _, text, _ in self.texts)
        return max(lines, LINE) + _GAP * (3 if self.is_heading else 1)


class _Columns(NamedTuple):
    """The texts get the room that they need, and the axis all the rest. Each is in inches."""

    counts: tuple[float, float]
    """Their right edges."""
    plot: tuple[float, float]

    @classmethod
    def of(cls, analysis: Results) -> "_Columns":
        effects = [effect for pair in analysis.pairs for effect in pair.subgroups.itertuples()]

        def widest(*texts: str) -> float:
            return max(inches_of(text, **_SMALL) for text in texts) + _BETWEEN

        names = MARGIN + _INDENT + widest("All patients", *map(_level_name, effects))
        count = widest("Treated", *(text for effect in effects for text in subgroup_counts(effect)))
        finite = [
            ratio_with_limits(effect) for effect in effects if not math.isnan(effect.estimate)
        ]
        ratio, counts = widest("HR (95% CI)", *finite), (names + count, names + 2 * count)
        return cls(counts, (counts[1] + _BETWEEN, WIDTH - MARGIN - ratio))

    def on_the_right(self, texts: Sequence[str]) -> list[PlacedText]:
        edges = *self.counts, WIDTH - MARGIN
        return [(x, text, _RIGHT) for x, text in zip(edges, texts, strict=True)]


def _level_name(effect: Any) -> str:
    return fitted(effect.Index[1], _WIDEST_NAME, **_SMALL)


def _headings(pair: Results, columns: _Columns) -> list[ForestRow]:
    control, treated = pair.arms.index
    title = fitted(f"{treated} (treated) against {control} (control)", WIDTH - 2 * MARGIN, **_BOLD)
    names = columns.on_the_right(["Treated", "Control", f"HR ({interval_name(pair)})"])
    return [
        ForestRow([(MARGIN, title, _BOLD)], is_heading=True),
        ForestRow([(columns.counts[1], "Events/patients", _RIGHT)]),
        ForestRow(names),
    ]


def _factor_row(pair: Results, factor: str, columns: _Columns) -> ForestRow:
    test = interaction_text(pair, factor, in_words(pair))
    test = test if isinstance(test, Missing) else f"interaction {p_equals(test)}"
    name = fitted(heading_of(pair, factor), columns.plot[0] + 1, **_BOLD)
    texts = [(MARGIN, name, _BOLD), (WIDTH - MARGIN, test, _RIGHT | {"style": "italic"})]
    return ForestRow(texts, is_heading=True)


def _level_row(effect: Any, columns: _Columns) -> ForestRow:
    name: PlacedText = MARGIN + _INDENT, _level_name(effect), _SMALL
    if effect.Index[0] == EVERYONE:
        name = MARGIN, "All patients", _BOLD
    ratio = ratio_with_limits(effect)
    if math.isnan(effect.estimate):
        reason = fitted(ratio, WIDTH - MARGIN - columns.plot[0], **_SMALL)
        return ForestRow([name, *columns.on_the_right([*subgroup_counts(effect), reason])])
    return ForestRow([name, *columns.on_the_right([*subgroup_counts(effect), ratio])], effect)


def _rows(pair: Results, columns: _Columns) -> Iterator[ForestRow]:
    previous = EVERYONE
    for effect in pair.subgroups.itertuples():
        if (factor := effect.Index[0]) != previous:
            yield _factor_row(pair, factor, columns)
        yield _level_row(effect, columns)
        previous = factor


def _ticks(analysis: Results) -> Sequence[float]:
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


def _draw(analysis: Results, columns: _Columns, rows: Sequence[ForestRow]) -> Figure:
    body, ticks = sum(row.height for row in rows), _ticks(analysis)
    with new_figure() as figure:
        height = body + _AXIS + MARGIN
        figure.set_size_inches(WIDTH, height)
        left, right = (edge / WIDTH for edge in columns.plot)
        ax = figure.add_axes((left, _AXIS / height, right - left, body / height), xscale="log")
        ax.set(xlim=(ticks[0], ticks[-1]), ylim=(body, 0), yticks=[])
        ax.set_xticks(ticks, [short_text(tick) for tick in ticks])
        ax.xaxis.set_minor_locator(NullLocator())
        ax.set_xlabel("Hazard ratio; below 1 favours treatment")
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


def draw_whole_forest(analysis: Results) -> Figure:
    if analysis.subgroups.empty:
        raise InputError(f"a forest plot needs {argument('subgroups')}")
    with figure_style():
        columns = _Columns.of(analysis)
        by_pair = ((*_headings(pair, columns), *_rows(pair, columns)) for pair in analysis.pairs)
        return _draw(analysis, columns, [row for rows in by_pair for row in rows])


def draw_forest_pages(analysis: Results, pair: Results) -> Iterator[Figure]:
    """One of the analysis's comparisons, in figures that each fit on a page."""
    with figure_style():
        columns = _Columns.of(analysis)
        headings, rows = _headings(pair, columns), list(_rows(pair, columns))
    page: list[ForestRow] = []
    for row in rows:
        # A factor's name does not end a page.
        if sum(row.height for row in (*headings, *page)) > _PAGE and not page[-1].is_heading:
            yield _draw(analysis, columns, [*headings, *page])
            page = []
        page.append(row)
    yield _draw(analysis, columns, [*headings, *page])


def forest_pictures(analysis: Results) -> Iterator[Picture]:
    for pair in [] if analysis.subgroups.empty else analysis.pairs:
        ratios = capitalized(f"{cause_specific(pair)}hazard ratios")
        text = f"subgroups, {against(pair)}. {ratios} (HR) are {subgroup_method(pair)}."
        yield from (
            as_picture(page, captioned(analysis, text))
            for page in draw_forest_pages(analysis, pair)
        )
