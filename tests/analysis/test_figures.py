"""The Kaplan–Meier figure and the forest plot."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from support import DATA, SIXTY, simple_analysis

from carsurv import InputError
from carsurv.report.trial.forest import draw_forest_pages

pytestmark = pytest.mark.usefixtures("unmeasured")
TIED, UNTIED = pd.read_csv(DATA / "tied.csv"), pd.read_csv(DATA / "untied.csv")
LONG = "Examplumab 200 mg every three weeks with carboplatin and pemetrexed, then maintenance"


def at_risk(figure):
    """Each tick's numbers, from the top."""
    curves, table = figure.axes
    numbers = [text for text in table.texts if text.get_ha() == "center"]
    return {
        round(tick, 9): [int(t.get_text()) for t in numbers if t.get_position()[0] == tick]
        for tick in curves.get_xticks()
    }


def assert_every_text_is_legible(figure):
    renderer, ax = FigureCanvasAgg(figure).get_renderer(), figure.axes[0]
    figure.draw(renderer)
    texts = [*figure.texts, *(text for each in figure.axes for text in each.texts)]
    texts += [ax.xaxis.label, ax.yaxis.label, *ax.get_xticklabels(), *ax.get_yticklabels()]
    texts += ax.get_legend().get_texts() if ax.get_legend() else []
    boxes = {text: text.get_window_extent(renderer) for text in texts if text.get_text()}
    inside = figure.bbox.contains
    assert [t for t, box in boxes.items() if not (inside(*box.p0) and inside(*box.p1))] == []
    pairs = itertools.combinations(boxes, 2)
    assert [(a, b) for a, b in pairs if boxes[a].overlaps(boxes[b])] == []


@pytest.mark.parametrize(
    "names",
    [["drug"], [LONG], ["W" * 200], [r"_<b>$\frac{$"], [f"{k} {LONG}" for k in range(7)]],
    ids=["short", "long", "widest", "markup", "eight arms"],
)
def test_the_numbers_at_risk_stand_under_their_ticks(names):
    arms = ["placebo", *names]
    data = UNTIED.assign(arm=np.resize(arms, len(UNTIED)))
    figure = simple_analysis(data).plot(show=["medians", "hazard_ratio"], title=LONG, ylabel=LONG)
    assert_every_text_is_legible(figure)
    for tick, numbers in at_risk(figure).items():
        assert numbers == [((data["months"] >= tick) & (data["arm"] == a)).sum() for a in arms]
    curves, table = figure.axes
    for text in table.texts:
        if text.get_ha() == "center":
            box, tick = text.get_window_extent(), text.get_position()[0]
            assert (box.x0 + box.x1) / 2 == pytest.approx(curves.transData.transform((tick, 0))[0])
    written = "".join("".join(text.get_text().split()) for text in table.texts)
    assert all(name.replace(" ", "") in written for name in arms)


def test_those_at_risk_at_a_tick_that_has_rounding_error():
    data = pd.read_csv(SIXTY / "years.csv")
    assert at_risk(simple_analysis(data, time="years", event="status").plot(ticks=0.2))[0.6] == [
        3,
        10,
    ]


def test_labels_ticks_and_what_is_shown(tmp_path):
    result = simple_analysis(TIED, time_unit="months")
    plain = result.plot().axes[0]
    assert plain.get_xlabel() == "Time (months)" and len(plain.collections) == 2
    assert [text.get_text() for text in plain.get_legend().get_texts()] == ["placebo", "drug"]
    options = {"title": "$5 $6", "xlabel": "x_$", "ylabel": "", "ticks": [0, 6, 24]}
    figure = result.plot(tmp_path / "km.SVG", **options, show=["medians", "hazard_ratio"])
    ax = figure.axes[0]
    assert (figure.get_suptitle(), ax.get_xlabel(), ax.get_ylabel()) == ("$5 $6", "x_$", "")
    assert list(ax.get_xticks()) == [0, 6, 24] and ax.get_xlim() == (0, 24)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "placebo: median 9.0 months (9.0 to 18.0)",
        "drug: median 12.0 months (9.0 to 21.0); hazard ratio 0.783 (0.511 to 1.199)",
    ]
    assert [segment[0, 0] for segment in ax.collections[-1].get_segments()] == [9, 12]
    assert (
        "<svg" in (tmp_path / "km.SVG").read_text()
        and not result.plot(show="none").axes[0].collections
    )
    assert_every_text_is_legible(result.plot(ticks=TIED["months"].max() / 29))


def test_the_curves_are_the_estimates():
    result = simple_analysis(TIED, survival_at=12)
    steps = [line for line in result.plot().axes[0].lines if line.get_drawstyle() == "steps-post"]
    drawn = [line.get_ydata()[line.get_xdata() <= 12][-1] for line in steps]
    assert drawn == list(result.survival["estimate"])


def test_the_forest_plot():
    data = UNTIED.assign(site=UNTIED.index // 8, region=UNTIED["region"] + " " + LONG)
    result = simple_analysis(data.replace({"drug": LONG}), subgroups=["region", "site"])
    whole, pages = result.forest(), list(draw_forest_pages(result, result))
    assert_every_text_is_legible(whole)
    assert len(pages) == 2 and max(page.get_figheight() for page in pages) < 9
    for figures in ([whole], pages):
        lines = [line for each in figures for line in each.axes[0].lines]
        drawn = [line.get_xdata()[0] for line in lines if line.get_marker() in "sD"]
        assert drawn == list(result.subgroups["estimate"].dropna())
    arrows = [line for line in whole.axes[0].lines if line.get_marker() == ">"]
    assert len(arrows) == (result.subgroups["upper"] > 10).sum() > 0


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"path": "km.jpg"}, "must end in one of .png"),
        ({"ticks": 0.01}, "passes the limit of 30 ticks"),
        ({"ticks": [6, 3]}, "ticks: give a step above 0"),
        ({"ticks": 0}, "ticks: give a step above 0"),
        ({"show": "median"}, "did you mean 'medians'"),
        ({"title": "x" * 201}, "title: .* at most 200"),
    ],
)
def test_mistakes(options, said):
    result = simple_analysis(TIED)
    with pytest.raises(InputError, match=said):
        result.plot(**options)
    with pytest.raises(InputError, match="a forest plot needs subgroups="):
        result.forest()
