import numpy as np
import pytest
from support import ROOT, small_study

from carsurv import PermutedBlock, Urn, run_study
from carsurv.inference.testing.registry import TESTS
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.theory.limits import (
    Components,
    NoTheory,
    efficacy,
    estimate_components,
    rejection_rate,
    with_error,
)


def components_of(case):
    return estimate_components(Scenario("case", case, {}), 1, 1_000_000, 1)


@pytest.fixture(scope="module")
def paper():
    cases = load_study_file(ROOT / "config" / "config.yaml").cases
    return {name: components_of(cases[name]) for name in ("case1", "case4")}


@pytest.mark.parametrize(
    ("case", "model", "test", "within", "between", "percents"),
    # From an independent implementation, on 4,000,000 patients.
    [
        ("case1", "logrank", "logrank", 0.165, 0.066, (2.04, 2.94)),
        ("case4", "logrank", "logrank", 0.139, 0.068, (1.69, 2.67)),
        ("case4", "score", "score_robust", 0.165, 0.044, (2.74, 3.45)),
    ],
)
def test_components_and_levels(paper, case, model, test, within, between, percents):
    c = paper[case][model].mean()
    assert (c.within, c.between) == pytest.approx((within, between), abs=0.001)
    rates = [
        rejection_rate(c, TESTS[test].limit, d, 500, 0, 0.05, "two-sided")
        for d in (PermutedBlock(), Urn())
    ]
    assert [100 * rate for rate in rates] == pytest.approx(percents, abs=0.03)


def test_relative_efficiency(paper):
    both = paper["case1"]["logrank"], paper["case1"]["score"]
    assert [c.mean().drift for c in both] == pytest.approx([0.173, 0.231], abs=0.002)
    for nu, expected in ((0, 0.78), (1 / 3, 0.69), (1, 0.56)):
        ratio = with_error(lambda a, b, nu=nu: efficacy(a, nu) / efficacy(b, nu), *both)
        assert ratio.value == pytest.approx(expected, abs=0.01) and 0 < ratio.se < 0.005


def test_the_jackknife_against_leaving_out_each_section():
    sections = np.random.default_rng(0).uniform(1, 2, (4, 20))
    within, between, _, drift = np.transpose([np.delete(sections, k, 1).mean(1) for k in range(20)])
    without = drift**2 / (within + between / 3)
    expected = np.sqrt(19 / 20 * ((without - without.mean()) ** 2).sum())
    assert with_error(lambda c: efficacy(c, 1 / 3), Components(*sections)).se == pytest.approx(
        expected
    )


def test_power_agrees_with_simulation_at_two_to_one(write_study):
    study = small_study(designs="blocks", n=1500, theta=-0.12, replicates=3000, alternative="less")
    study["designs"]["blocks"]["allocation"] = "2/3"
    c, design = (
        components_of(Case.model_validate(study["cases"]["one"])),
        PermutedBlock(allocation="2/3"),
    )
    for row in run_study(write_study(study)).itertuples():
        limit = rejection_rate(
            c[row.test.split("_")[0]].mean(),
            TESTS[row.test].limit,
            design,
            1500,
            -0.12,
            0.05,
            "less",
        )
        assert row.rate == pytest.approx(limit, abs=4 * row.mcse)


def test_censoring_by_arm_has_no_theory():
    case = small_study()["cases"]["one"] | {"censoring_time": "uniform(5, 30 - 10*treated)"}
    with pytest.raises(NoTheory, match="C3"):
        components_of(Case.model_validate(case))
