import re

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

EVIDENCE = ROOT / "evidence" / "results"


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


def evidence(path):
    """The first table of a file that the manual links to, with its stubs filled in."""
    lines = path.read_text().split("\n\n")[1].splitlines()
    headings, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return pd.DataFrame(rows, columns=headings).replace("", None).ffill()


def numbers(cells):
    return cells.str.extract(r"([\d.]+)")[0].astype(float)


def test_the_committed_levels_of_the_tests_for_every_design():
    table = evidence(EVIDENCE / "beyond_levels/table.md")
    tests = "design-calibrated log-rank", "re-randomization log-rank", "re-randomization score"
    assert len(table) == 80 and all(numbers(table[t]).between(4.1, 5.9).all() for t in tests)
    assert numbers(table["design-calibrated score"]).max() < 5.9


def test_the_committed_intervals_cover_when_only_one_stratum_benefits():
    table = evidence(EVIDENCE / "beyond_biomarker/estimates.md")
    assert len(table) == 40 and numbers(table["Coverage"]).min() >= 94


def rows_of(studies, name):
    found = []
    for path in EVIDENCE.glob(f"{studies}_*/{name}.md"):
        table = evidence(path).rename(columns={"Power or type I error (%)": "value"})
        if "Test" not in table:
            table = table.melt(table.columns.intersection(["Case", "Design", "θ"]), var_name="Test")
        # The labels of the others, which have no `adjusted` or `flexible`, are in small letters.
        found.append(table[table["Test"].str[0].str.isupper()].assign(study=path.parent.name))
    return pd.concat(found)


def test_the_committed_flexible_tests_keep_their_level_and_their_coverage():
    marginal = "Test != 'Adjusted' and Test != 'Flexible, stratified'"
    levels, estimates = (
        rows_of("flexible", name).query(marginal) for name in ("table", "estimates")
    )
    levels = numbers(levels[levels["θ"] == "0"]["value"])
    assert len(levels) == 13 * 4 + 2 * 2 and levels.between(2.0, 3.1).all()
    assert len(estimates) == 13 * 3 * 2 and numbers(estimates["Coverage"]).min() >= 94


def test_the_committed_adjusted_tests_fall_short_only_where_the_manual_says():
    levels, estimates = rows_of("adjusted", "table"), rows_of("adjusted", "estimates")
    liberal = levels[(levels["θ"] == "0") & (numbers(levels["value"]) > 3.1)]
    assert levels["study"].nunique() == 7 and set(liberal["study"]) == {"adjusted_case6"}
    assert set(liberal["Test"]) == {"Modest, stratified", "Modest, adjusted, stratified"}
    short = estimates[numbers(estimates["Coverage"]) < 94]
    assert {*zip(short["study"], short["Test"], strict=True)} == {
        ("adjusted_case6", "Adjusted, stratified")
    }


def test_the_committed_indexes_link_to_every_study():
    paper = load_study_file(ROOT / "config" / "config.yaml")
    for name, text in zip(("results", "figures"), index.index_texts(paper), strict=True):
        links = re.findall(r"\]\((.*?)\)", text)
        assert (ROOT / name / "README.md").read_text() == text
        assert all((ROOT / name / link).exists() for link in links)
        assert {re.split("[./]", link)[0] for link in links} >= set(paper.studies)


def test_the_papers_pages_need_the_papers_cells():
    paper = load_study_file(ROOT / "config" / "config.yaml")
    assert index.studies_to_compare(paper) == ["table1", "table2"]
    assert index.studies_to_conclude_from(paper) == list(paper.studies)
    assert index.studies_to_conclude_from(paper.restricted_to("table1", "table2")) == []
    namesake = small_study()
    namesake["studies"] = dict.fromkeys(paper.studies, namesake["studies"]["main"])
    file = StudyFile.model_validate(namesake)
    assert index.studies_to_compare(file) == index.studies_to_conclude_from(file) == []
