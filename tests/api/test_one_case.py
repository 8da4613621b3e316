"""`simulate` with one case's keywords."""

import pandas as pd
import pytest
from support import small_study

import carsurv

CASE = small_study()["cases"]["one"]
GRID = {"n": 60, "hazard_ratio": [1, 0.6], "tests": ["logrank", "rmst(tau=5)"], "replicates": 40}


def simulated(**changes):
    keywords = {"case": CASE, "design": "permuted_block", "seed": 7} | GRID | changes
    return carsurv.simulate(progress=False, **keywords)


def test_it_is_the_study_that_it_stands_for():
    whole = carsurv.run_study(small_study(theta=None, designs="blocks", **GRID))
    names = ["study", "case", "design"]
    pd.testing.assert_frame_equal(
        simulated().summary.drop(columns=names), whole.drop(columns=names)
    )
    assert not simulated(seed=8).summary.equals(simulated().summary)


def test_designs_and_tests_in_every_form():
    designs = ["urn(s=2)", carsurv.BiasedCoin(p=0.8), {"method": "biased_coin", "p": 0.9}]
    found = simulated(design=designs, tests={"late": {"method": "modest", "t_star": 5}}).summary
    assert set(found["design"]) == {"urn", "biased_coin(p=0.8)", "biased_coin(p=0.9)"}
    named = simulated(design={"mine": "urn(s=2)"}, tests="modest(t_star=5)").summary
    assert list(named["rate"]) == list(found.query("design == 'urn'")["rate"])


def test_a_notebook_shows_the_table_and_the_figure():
    page = (result := simulated(title="<b>")._repr_html_)()
    assert "<table" in page and "data:image/png" in page and "<b>" not in page
    assert f"{100 * result.__self__.summary['rate'].iloc[-1]:.1f}" in page


@pytest.mark.parametrize(
    ("changes", "start"),
    [
        ({"case": CASE | {"event_time": "q"}}, "case.event_time: unknown name"),
        ({"case": "one"}, "case: expected"),
        ({"design": "urn(s=-1)"}, "design.s: "),
        ({"design": ["urn", "urn"]}, "design: urn is listed twice"),
        ({"design": carsurv.Minimization(weights=[1, 2, 3])}, "design: "),
        ({"n": 2}, "n: must"),
        ({"n": None}, "give a study file"),
        ({"tests": "logrnk"}, "tests: "),
    ],
)
def test_a_mistake_names_its_keyword(changes, start):
    with pytest.raises(carsurv.InputError, match=f"^{start}"):
        simulated(**changes)


def test_a_file_takes_no_such_keywords():
    with pytest.raises(carsurv.InputError, match="not both"):
        carsurv.simulate(small_study(), n=100)
