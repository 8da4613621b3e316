"""Kaplan–Meier or incidence curves, with the legend above and the numbers at risk below."""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from carsurv.analysis.by_arm import SurvivalCurve
from carsurv.analysis.plan import MOST_TICKS, Styling
from carsurv.analysis.results import Results
from carsurv.common.errors import argument_mistake
from carsurv.common.settings import short_text
from carsurv.common.style import series_style
from carsurv.common.text import capitalized, with_minus
from carsurv.document.blocks import Picture
from carsurv.inference.result import HAZARD_RATIO
from carsurv.numerics.arrays import Floats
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
from carsurv.report.trial.wording import (
    captioned,
    cause_specific,
    effect_text,
    estimand_of,
    estimator_of,
    event_of,
    has_competing,
    interval_name,
    kind_of_estimate,
    quantile_text,
    ratio_with_limits,
    source_of_estimate,
    time_form,
    titles,
    unit_of,
)

_MOST_ARMS_WITH_BANDS, _MOST_CENSORING_MARKS, _MOST_STEPS = 3, 2000, 5000
_DASHES = ("--", "-", "-.", ":")
# In inches.
_CURVES, _X_AXIS, _Y_AXIS, _LEGEND_KEY = 3.0, 0.35, 0.5, 0.5
_TABLE_HEADING, _WIDEST_NAME = 0.18, 1.1
_ABOVE: dict[str, Any] = {
    "loc": "lower left",
    "bbox_to_anchor": (0, 1),
    "borderaxespad": 0,
    "alignment": "left",
    "labelspacing": 0.3,
}
_TITLE: dict[str, Any] = {"size": 10, "weight": "bold"}


def _extras(analysis: Results, styling: Styling) -> Collection[str]:
    usual = ["bands"] if len(analysis.arms) <= _MOST_ARMS_WITH_BANDS else []
    return usual if styling.show is None else styling.show


def _ticks(chosen: Sequence[float], last: float) -> tuple[list[float], float]:
    """The ticks, and where the axis ends."""
    if len(chosen) > 1:
        return list(chosen), chosen[-1]
    if chosen:
        step = chosen[0]
    else:
        step = np.diff(MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(0, last))[0]
    if last / step >= MOST_TICKS:
        cause = f"a step of {short_text(step)} up to {short_text(last)} passes the limit"
        raise argument_mistake(f"{cause} of {MOST_TICKS} ticks", "ticks")
    return [step * k for k in range(math.floor(last / step + 1e-9) + 1)], last * 1.01


def _effect(pair: Results) -> tuple[str, str, str]:
    """What the legend's estimate is of, its numbers, and where it is from.

    An unadjusted hazard ratio would mislead beside an adjusted primary result, or one's margin.
    """
    result, test = pair.tests.get(pair.primary or ""), pair.primary_test
    estimand = estimand_of(result) if result and not result.failure else None
    test = estimator_of(pair, result, test) if result and test else None
    if result and test and estimand and (estimand == HAZARD_RATIO or test.adjusted or test.margin):
        name = kind_of_estimate(pair, test) + estimand.name
        return name, with_minus(effect_text(result, unit_of(pair))), source_of_estimate(pair, test)
    cox = ratio_with_limits(pair.hazard_ratios["cox"])
    return cause_specific(pair) + HAZARD_RATIO.name, cox, "the Cox model, with Wald's interval"


def _legend(analysis: Results, extras: Collection[str], width: float) -> list[str]:
    facts: dict[str, list[str]] = {name: [] for name in analysis.arms.index}
    if "medians" in extras:
        form, unit = time_form(analysis), unit_of(analysis)
        for name, arm in analysis.arms.iterrows():
            facts[name].append(f"median {quantile_text(arm, 'median', form, unit)}")
    if "hazard_ratio" in extras:
        for pair in analysis.pairs:
            facts[pair.arms.index[1]].append(" ".join(_effect(pair)[:2]))
    entries = [f"{name}: {'; '.join(fact)}" if fact else name for name, fact in facts.items()]
    if any(inches_of(fitted(entry, np.inf)) > width for entry in entries):
        by_arm = ([name, "; ".join(fact)] for name, fact in facts.items())
        return ["\n".join(fitted(line, width) for line in lines if line) for lines in by_arm]
    return [fitted(entry, width) for entry in entries]


def _has_marks(analysis: Results) -> bool:
    return bool(analysis.arms["patients"].sum() <= _MOST_CENSORING_MARKS)


def _caption(analysis: Results, styling: Styling) -> str:
    curves = "one minus the Kaplan–Meier curves" if styling.cumulative else "Kaplan–Meier curves"
    if has_competing(analysis):
        curves = "cumulative incidence, which allows for the competing events"
    extras, parts = _extras(analysis, styling), [captioned(analysis, f"{curves}.")]
    if "bands" in extras:
        parts.append(f"The bands are pointwise {interval_name(analysis)}s.")
    if _has_marks(analysis):
        parts.append("A mark is a censored time.")
    if "hazard_ratio" in extras:
        name, _, source = _effect(analysis.pairs[0])
        parts.append(f"{'A' if name == HAZARD_RATIO.name else 'The'} {name} is that of {source}.")
    return " ".join(parts)


def _draw_curve(
    ax: Axes, arm: int, curve: SurvivalCurve, band: bool, marks: bool, is_cumulative: bool
) -> Line2D:
    def height(survival: Any) -> Floats:
        return 1 - np.array(survival) if is_cumulative else survival

    rows = np.arange(len(curve.time))
    if len(rows) > _MOST_STEPS:  # Smaller steps cannot be seen, and would swell a PDF.
        rows = np.linspace(0, len(rows) - 1, _MOST_STEPS).astype(int)
    colour, time, survival = series_style(arm)["color"], curve.time[rows], curve.survival[rows]
    dashes = _DASHES[arm % len(_DASHES)]
    [line] = ax.step([0, *time], height([1, *survival]), where="post", color=colour, ls=dashes)
    if band:
        lower, upper = (
            height(np.where(np.isnan(limit[rows]), survival, limit[rows])) for limit in curve.limits
        )
        ax.fill_between(time, lower, upper, step="post", color=colour, alpha=0.12, lw=0)
    if marks:
        censored = curve.censored > 0
        ax.plot(curve.time[censored], height(curve.survival[censored]), "|", color=colour, ms=4)
    return line


def _draw_medians(ax: Axes, medians: Sequence[float]) -> None:
    style: dict[str, Any] = {"color": "0.45", "lw": 0.6, "zorder": 1}
    if reached := [median for median in medians if not math.isnan(median)]:
        ax.hlines(0.5, 0, max(reached), **style)
        ax.vlines(reached, 0, 0.5, **style)


class _AtRisk(NamedTuple):
    """The table under the curves."""

    ticks: list[float]
    names: list[str]
    rows: list[list[str]]

    @classmethod
    def of(cls, curves: Mapping[str, SurvivalCurve], ticks: list[float]) -> "_AtRisk":
        rows = [[f"{curve.at_risk_at(tick):,}" for tick in ticks] for curve in curves.values()]
        return cls(ticks, [fitted(name, WIDTH - 2 * MARGIN) for name in curves], rows)

    @property
    def column_width(self) -> float:
        texts = [*map(short_text, self.ticks), *(text for row in self.rows for text in row)]
        return max(map(inches_of, texts))

    @property
    def names_width(self) -> float:
        """0 if the names are too wide to stand beside their numbers, and so stand above them."""
        widest = max(map(inches_of, self.names))
        return widest if widest <= _WIDEST_NAME else 0

    @property
    def height(self) -> float:
        above = 0 if self.names_width else sum(map(height_of, self.names))
        return _TABLE_HEADING + LINE * len(self.rows) + above

    def draw(self, ax: Axes, left: float) -> None:
        """The names start at the share `left` of the axes' width."""
        ax.set_ylim(self.height, 0)
        ax.set_axis_off()
        at_left: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "va": "top"}
        ax.text(left, 0, "Number at risk", weight="bold", **at_left)
        y = _TABLE_HEADING
        for arm, (name, numbers) in enumerate(zip(self.names, self.rows, strict=True)):
            ax.text(left, y, name, color=series_style(arm)["color"], **at_left)
            y += 0 if self.names_width else height_of(name)
            for tick, number in zip(self.ticks, numbers, strict=True):
                ax.text(tick, y, number, ha="center", va="top")
            y += LINE


def _widths(table: _AtRisk, ylabel: str, end: float) -> tuple[float, float, float]:
    """Left of the curves, across them, and to their right. Close ticks widen the figure."""
    overhang = table.column_width / 2
    left = MARGIN + max(height_of(ylabel) + _Y_AXIS, table.names_width + MARGIN + overhang)
    closest = min((later - earlier for earlier, later in pairwise(table.ticks)), default=end)
    needed = (table.column_width + 0.04) * end / closest
    return left, min(max(WIDTH - left - MARGIN - overhang, needed), 3 * WIDTH), MARGIN + overhang


def _axis_labels(analysis: Results, styling: Styling) -> tuple[str, str]:
    unit, event = unit_of(analysis), event_of(analysis)
    [time] = [f"Time ({unit})"] if unit else titles(analysis, [analysis.about.time_name])
    share = capitalized(analysis.label) or f"Share free of {event}"
    if styling.cumulative:
        share = f"Cumulative {'incidence' if has_competing(analysis) else 'probability'} of {event}"
    return (
        time if styling.xlabel is None else styling.xlabel,
        share if styling.ylabel is None else styling.ylabel,
    )


def _frame_shares(ax: Axes, styling: Styling) -> None:
    """By default, cumulative curves get only the room that they need."""
    locator = MaxNLocator(5, steps=[1, 2, 5, 10])
    top = min(locator.tick_values(0, ax.dataLim.y1)[-1], 1) if styling.cumulative else 1
    low, high = styling.ylim or (0, top)
    ax.set_yticks(
        [tick for tick in locator.tick_values(low, high) if low - 1e-9 <= tick <= high + 1e-9]
    )
    ax.set_ylim(low, high + 0.02 * (high - low))


def draw_curves(analysis: Results, styling: Styling) -> Figure:
    if has_competing(analysis):
        styling = styling.model_copy(update={"cumulative": True})
    curves, extras = analysis.about.curves, _extras(analysis, styling)
    ticks, end = _ticks(styling.ticks, max(curve.time[-1] for curve in curves.values()))
    xlabel, ylabel = _axis_labels(analysis, styling)
    has_numbers = "medians" in extras or "hazard_ratio" in extras
    key = f"In brackets: {interval_name(analysis)}s" if has_numbers else ""
    with new_figure() as figure:
        table, ylabel = _AtRisk.of(curves, ticks), fitted(ylabel, _CURVES)
        left, across, right = _widths(table, ylabel, end)
        xlabel, title = fitted(xlabel, across), fitted(styling.title or "", across, **_TITLE)
        legend = _legend(analysis, extras, across - _LEGEND_KEY)
        bottom = MARGIN + table.height + _X_AXIS + height_of(xlabel)
        top = 2 * MARGIN + 1.2 * sum(map(height_of, [*legend, key])) + 1.4 * height_of(title)
        width, height = left + across + right, bottom + _CURVES + top
        figure.set_size_inches(width, height)
        ax = figure.add_axes((left / width, bottom / height, across / width, _CURVES / height))
        place = left / width, MARGIN / height, across / width, table.height / height
        table.draw(figure.add_axes(place, sharex=ax), (MARGIN - left) / across)

        lines = [
            _draw_curve(ax, arm, curve, "bands" in extras, _has_marks(analysis), styling.cumulative)
            for arm, curve in enumerate(curves.values())
        ]
        if "medians" in extras:
            _draw_medians(ax, analysis.arms["median"])
        ax.set_xticks(ticks, [short_text(tick) for tick in ticks])
        ax.set(xlabel=xlabel, ylabel=ylabel, xlim=(0, end))
        _frame_shares(ax, styling)
        ax.legend(lines, legend, title=key, **_ABOVE)
        if title:
            figure.suptitle(title, x=left / width, y=1 - MARGIN / height, ha="left", **_TITLE)
    return figure


def curves_picture(analysis: Results) -> Picture:
    """For a document, which has the title itself."""
    styling = analysis.settings.model_copy(update={"title": None})
    return as_picture(draw_curves(analysis, styling), _caption(analysis, styling))
