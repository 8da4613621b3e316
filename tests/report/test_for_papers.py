"""Figures and tables as a journal wants them."""

import numpy as np
import pytest
from support import small_study

import carsurv

THETAS = [0, 0.3, 0.6]


@pytest.fixture(scope="module")
def result():
    study = small_study(theta=THETAS, cases=["one", "two"], title="Power", estimates=True)
    return carsurv.simulate(study | {"theory_patients": 100_000}, progress=False)


def curves(ax):
    return [line for line in ax.lines if line.get_marker() != "None"]


def test_the_caption_is_no_part_of_the_image(result):
    for of in ("summary", "estimates"):
        [figure] = result.figures(of)
        assert not figure.get_suptitle() and figure.get_label().startswith("Power")
        assert "40 replicates" in figure.get_label()


def test_the_size_and_the_panels(result):
    [figure] = result.figures(width=3.4, height=5, panels="test", cases="two")
    assert tuple(figure.get_size_inches()) == (3.4, 5)
    assert [ax.get_title() for ax in figure.axes] == ["log-rank", "calibrated score"]
    assert figure.axes[0].get_gridspec().ncols == 1 and "two, " in figure.get_label()
    rates = result.summary.query("case == 'two' and test == 'logrank'")["rate"]
    drawn = [line.get_ydata() for line in curves(figure.axes[0])]
    np.testing.assert_allclose(np.ravel(drawn), 100 * rates)
    [figure] = result.figures(panels=["theta"], columns=3, xlabel="Share")
    assert len(figure.axes) == 3 and len(curves(figure.axes[0])) == 4
    assert figure.axes[0].get_xlabel() == "Share"


@pytest.mark.parametrize(
    ("layout", "said"),
    [
        ({"panels": "designs"}, "did you mean 'design'"),
        ({"tests": "cox"}, "unknown test of this study 'cox'"),
        ({"width": 0}, "width: must be"),
        ({"of": "estimates", "width": 4}, "only the summary's figure"),
    ],
)
def test_mistakes_in_a_layout(result, layout, said):
    with pytest.raises(carsurv.InputError, match=said):
        result.figures(**layout)


def test_a_curve_shows_around_one_that_lies_on_it():
    tests = ["logrank", "logrank_calibrated", "logrank()"]
    study = small_study(theta=THETAS, designs="simple", tests=tests, figure={"width": 4})
    [figure] = carsurv.simulate(study | {"designs": {"simple": "simple"}}, progress=False).figures()
    lines = curves(figure.axes[0])
    assert figure.get_figwidth() == 4 and all(
        each.get_markerfacecolor() == "none" for each in lines
    )
    for size in ("get_linewidth", "get_markersize"):
        assert (np.diff([getattr(each, size)() for each in lines]) < -0.4).all()


def test_theta_is_a_log_hazard_ratio_only_where_it_is_one():
    study = small_study(theta=THETAS)
    study["cases"]["one"]["event_time"] = "exp(theta*treated) + exponential(mean=1)"
    [figure] = carsurv.simulate(study, progress=False).figures()
    assert figure.axes[-1].get_xlabel() == "θ, the treatment effect"


def test_tables_from_python(result):
    assert r"\label{tab:main}" in result.tables() and "$T_{CS}$" in result.tables()
    assert r"\label{tab:main:estimates}" in result.tables("estimates")
    assert "T<sub>L</sub>" in result.tables(format="markdown")
    with pytest.raises(carsurv.InputError, match="interim analyses"):
        result.tables("looks")


def test_one_table_has_symbols_or_names():
    result = carsurv.simulate(small_study(tests=["logrank", "rmst(tau=5)"]), progress=False)
    text = result.tables(format="markdown")
    assert "<sub>" not in text and "Subscripts" not in text and "log-rank" in text
