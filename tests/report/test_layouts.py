"""Which figure a grid gets, and that each kind draws the summary's own rates."""

import numpy as np
import pytest
import yaml
from support import ROOT, from_manual, small_study

import carsurv
from carsurv.simulation.summaries.rows import read_summary

CASE = {
    "covariates": {"z": "bernoulli(0.5)"},
    "event_time": "exponential(rate=a * exp(theta*treated + b*z))",
    "censoring_time": "c",
    "strata": "z",
}
GRID = {"a": [0.1, 0.2, 0.05, 0.4], "b": [0, 1, 2], "c": [2, 4, 8], "d": [1, 2]}


def simulated(case=None, **changes):
    study = {"design": "permuted_block", "n": 40, "theta": 0.8, "replicates": 30}
    study |= {"tests": ["logrank_calibrated", "logrank"], "theory_patients": 0} | changes
    return carsurv.simulate(case=CASE | (case or {}), progress=False, cores=1, **study)


@pytest.fixture(scope="module")
def large():
    return simulated({"parameters": GRID})


def test_a_parameter_is_the_axis_when_theta_and_n_have_fewer_values():
    result = simulated({"parameters": {"a": GRID["a"], "b": [0, 2], "c": 5}}, theta=[0, 0.8])
    [figure] = result.figures(labels={"a": "Rate $"})
    assert [ax.get_title() for ax in figure.axes] == [
        f"θ = {t}, b = {b}" for t in (0, 0.8) for b in (0, 2)
    ]
    assert figure.axes[-1].get_xlabel() == "Rate $" and "c = 5" in figure.get_label()
    rows = result.summary.query("theta > 0 and param_b == 2 and test == 'logrank_calibrated'")
    expected = rows.sort_values("param_a")[["param_a", "rate"]] * [1, 100]
    np.testing.assert_allclose(figure.axes[-1].lines[0].get_xydata(), expected)
    [figure] = result.figures(x="theta", panels="b")
    assert len(figure.axes) == 2 and figure.axes[0].get_xlabel().startswith("θ")
    assert "| a | b | Design | θ |" in result.tables(format="markdown")


def test_a_large_grid_is_one_nested_loop_plot(large):
    [figure] = large.figures()
    rates, key = figure.axes
    loops = [text.get_text() for text in key.texts]
    assert "a: 0.05, 0.1, 0.2, 0.4" in loops and loops[-1] == "d: 1, 2"  # It has no influence.
    order = [f"param_{text[0]}" for text in loops]
    rows = large.summary.query("test == 'logrank'").sort_values(order)
    np.testing.assert_allclose(rates.lines[1].get_ydata()[::2], 100 * rows["rate"])
    for steps, column in zip(key.patches, order, strict=True):
        assert np.corrcoef(steps.get_data().values, rows[column].rank())[0, 1] > 0.999
    assert "Rücker and Schwarzer" in figure.get_label()


def test_a_heat_map_on_request(large):
    first, *_ = large.figures(kind="heatmap", x="a", y="c", tests="logrank")
    ax, rows = first.axes[0], large.summary.query("test == 'logrank' & param_b == 0 & param_d == 1")
    expected = 100 * rows.pivot(index="param_c", columns="param_a", values="rate")
    assert (ax.get_title(), ax.get_ylabel()) == ("b = 0, d = 1", "c")
    np.testing.assert_allclose(ax.images[0].get_array(), expected)
    assert [text.get_text() for text in ax.texts] == [f"{x:.0f}" for x in np.ravel(expected)]


def test_panels_that_a_parameter_does_not_change_are_drawn_once(large):
    titles = [ax.get_title() for page in large.figures(kind="lines") for ax in page.axes]
    assert len(titles) == 9 and all(title.endswith("every d") for title in titles)


def test_named_scenarios_are_rows_unless_their_parameter_is_the_axis():
    named = {name: {"a": a, "b": 1} for name, a in {"low": 0.1, "mid": 0.2, "high": 0.3}.items()}
    result = simulated({"label": "X", "scenarios": named, "parameters": {"c": 5}})
    [ax] = result.figures()[0].axes
    assert [text.get_text() for text in ax.get_yticklabels()] == ["X, low", "X, mid", "X, high"]
    [ax] = result.figures(x="a")[0].axes
    assert list(ax.lines[0].get_xdata()) == [0.1, 0.2, 0.3]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["lines", "nested_loop", "heatmap"])
@pytest.mark.parametrize(
    "changes",
    [
        {"theta": 0, "designs": "blocks", "tests": "logrank"},
        {"cases": ["one", "two"], "n": [4, 60], "omit": {"blocks": "logrank"}},
    ],
)
def test_every_kind_draws_any_grid(kind, changes):
    result = carsurv.simulate(small_study(replicates=20, **changes), progress=False, cores=1)
    for panels in (None, ["test", "case"]):
        pages = result.figures(kind=kind, panels=panels)
        assert any("‡" in page.get_label() for page in pages) == result.summary["failed"].any()


@pytest.mark.parametrize(
    ("layout", "cause"),
    [
        ({"x": "e"}, "unknown side"),
        ({"x": "a", "panels": "param_a"}, "another place"),
        ({"y": "a"}, "kind: heatmap"),
        ({"labels": {"n": "N"}}, "name a parameter"),
        ({"rate": "size_adjusted"}, "size_adjusted: true"),
        ({"rate": "without_futility"}, "no futility rule"),
    ],
)
def test_refused(large, layout, cause):
    with pytest.raises(carsurv.InputError, match=cause):
        large.figures(**layout)


def papers_figures():
    """With the manual's seventh case pasted in, and few replicates."""
    file = yaml.safe_load((ROOT / "config/config.yaml").read_text(encoding="utf-8"))
    page = yaml.safe_load(from_manual("your-own-study.md", "config/case7.yaml"))
    file["cases"] |= page["cases"]
    studies, results = file["studies"] | page["studies"], {}
    for name in ("table2", "figure1", "figure3", "figure4", "factorial", "journal"):
        study = studies[name] | {"replicates": 40, "resamples": 2}
        alone = file | {"studies": {name: study}, "theory_patients": 0}
        results[name] = carsurv.simulate(alone, progress=False, cores=1)
    return {name: result.figures()[0] for name, result in results.items()}


def test_the_papers_figures_and_the_manuals():
    paper = papers_figures()
    # A test keeps its colour in all of them.
    legends = [figure.legends[0] for figure in paper.values()]
    pairs = {
        (text.get_text(), line.get_color())
        for legend in legends
        for text, line in zip(legend.texts, legend.legend_handles, strict=True)
    }
    assert len(pairs) == len(dict(pairs)) == len({colour for _, colour in pairs}) == 8

    titles = [" ".join(ax.get_title().split()) for ax in paper["figure3"].axes]
    assert titles == [*(f"Permuted block, K = {k}" for k in (8, 4, 2)), "Simple, every K"]
    assert paper["figure1"].get_label().startswith("Power in Case 1. n = 500")
    limits = read_summary(ROOT / "results/theory/figure4.csv")
    near = limits.query("test == 'score_calibrated' and theta == 0.4")
    assert (
        f"{100 * (near['rate'] - near['limit']).mean():.0f} points" in paper["figure4"].get_label()
    )

    page = " ".join((ROOT / "docs/your-own-study.md").read_text(encoding="utf-8").split())
    assert paper["journal"].get_label().replace("40 replicates", "5,000 replicates") in page
    assert paper["factorial"].axes[-1].get_xlabel() == "45 settings"
