from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import ROOT, small_study

from carsurv.paper import index
from carsurv.paper.conclusions import conclusions_text, right_model
from carsurv.paper.evidence import Evidence
from carsurv.paper.reproduction import compare_rates, reproduction_text, verdict
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.summaries.rows import read_summary

DESIGNS = ["biased_coin", "permuted_block", "urn"]
NORMAL = norm.ppf((np.arange(4000) + 0.5) / 4000)


def replicates(statistics, theta=0.0):
    """`statistics` gives the tests' columns for a design."""
    place = {
        "case": "case1",
        "parameters": "",
        "n": 500,
        "theta": theta,
        "replicate": np.arange(4000),
    }
    return pd.concat(pd.DataFrame(place | {"design": d} | statistics(d)) for d in DESIGNS)


@pytest.mark.parametrize(
    ("liberal", "expected"),
    [([], "holds"), (["urn"], "holds with exceptions"), (DESIGNS, "not supported")],
)
def test_a_verdict_on_levels_follows_the_data(liberal, expected):
    table = replicates(
        lambda design: {"logrank_calibrated": NORMAL * (1.15 if design in liberal else 1)}
    )
    evidence = Evidence({"table1": table})
    assert str(list(right_model(evidence))[1].verdict) == expected
    assert ("Exception: case1, urn, n=500" in conclusions_text(evidence)) == bool(liberal)


@pytest.mark.parametrize(
    ("gain", "expected"), [(0.02, "holds"), (0, "not supported"), (-0.3, "not supported")]
)
def test_a_verdict_on_power_is_paired(gain, expected):
    # A gain of 0.02 is under one standard error if the replicates are not paired.
    power = replicates(lambda _: {"logrank": NORMAL + 2, "score_robust": NORMAL + 2 + gain}, 0.25)
    conclusions = list(right_model(Evidence({"power": power})))
    assert str(conclusions[2].verdict) == expected and str(conclusions[0].verdict) == "not checked"


def test_z_counts_both_errors_and_the_rounding():
    cell = {"study": "table1", "case": "case1", "parameters": "", "design": "biased_coin", "n": 200}
    ours = {"theta": 0, "alpha": 0.05, "alternative": "two-sided", "test": "logrank", "rate": 0.03}
    rates = compare_rates(
        pd.DataFrame([cell | ours | {"replicates": 10_000, "failed": 0, "rejections": 300}])
    )
    # The paper prints 2.2 here.
    assert rates["z"][0] == pytest.approx(
        (0.8 - 0.05) / (100 * np.sqrt(0.026 * 0.974 * 2 / 10_000))
    )
    assert len(rates) == 488 and "Reproduced in part" in verdict(rates["z"] / 2, "cells")
    assert "Not reproduced" in verdict(rates["z"], "cells")


def test_the_committed_comparison_is_that_of_the_committed_summaries():
    results = ROOT / "results"
    summary = pd.concat(
        read_summary(results / name / "summary.csv") for name in ("table1", "table2")
    )
    text = reproduction_text(summary, pd.read_csv(results / "imbalance" / "summary.csv"))
    assert text == (results / "reproduction.md").read_text()


def test_the_committed_levels_of_the_tests_for_every_design():
    rates = read_summary(ROOT / "results/beyond_levels/summary.csv").groupby("test")["rate"]
    for test, extreme in product(
        ["logrank_design", "logrank_rerandomization", "score_rerandomization"], ["min", "max"]
    ):
        assert 0.041 <= rates.agg(extreme)[test] <= 0.059
    assert rates.max()["score_design"] < 0.059 and (rates.count() == 80).all()


def test_the_committed_intervals_cover_when_only_one_stratum_benefits():
    rows = read_summary(ROOT / "results/beyond_biomarker/estimates.csv")
    assert len(rows) == 40 and rows["coverage"].min() >= 0.94


def test_the_committed_adjusted_tests_fall_short_only_where_the_manual_says():
    def rows_of(name):
        rows = pd.concat(map(read_summary, ROOT.glob(f"results/adjusted_*/{name}.csv")))
        return rows[~rows["test"].str.startswith("logrank")].set_index(["case", "test"])

    levels, coverage = (
        rows_of("summary").query("theta == 0")["rate"],
        rows_of("estimates")["coverage"],
    )
    assert set(levels.index[levels > 0.031]) == {
        ("case6", "modest_stratified"),
        ("case6", "modest_both"),
    }
    assert set(coverage.index[coverage < 0.94]) == {("case6", "adjusted_stratified")}


def test_the_papers_pages_need_the_papers_cells():
    paper = load_study_file(ROOT / "config" / "config.yaml")
    assert index.studies_to_compare(paper) == ["table1", "table2"]
    assert index.studies_to_conclude_from(paper) == list(paper.studies)
    assert index.studies_to_conclude_from(paper.restricted_to("table1", "table2")) == []
    namesake = small_study()
    namesake["studies"] = dict.fromkeys(paper.studies, namesake["studies"]["main"])
    file = StudyFile.model_validate(namesake)
    assert index.studies_to_compare(file) == index.studies_to_conclude_from(file) == []
