"""What a study shows in a protocol's words."""

import io

import numpy as np
import pytest
from support import monitored_study, small_study

from carsurv.common.style import figure_style
from carsurv.document.blocks import Symbol
from carsurv.report.study.case_figure import draw_case, subjects
from carsurv.report.study.figures import draw_study
from carsurv.report.study.looks import draw_looks, look_tables
from carsurv.report.study.rate_tables import rate_tables
from carsurv.report.study.results import StudyResults
from carsurv.report.study.theory_tables import StudyTheory
from carsurv.report.study.words import paragraphs, study_text
from carsurv.simulation.jobs import simulate_study
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.summaries.rows import as_frame
from carsurv.simulation.summaries.study import summarize


def results_of(study):
    """Those of the summary and those of the looks."""
    file = StudyFile.model_validate(study)
    batches = list(simulate_study(file, "main"))
    rows = summarize(file, "main", batches)
    return [StudyResults(file, "main", as_frame(rows.get(key, []))) for key in ("summary", "looks")]


@pytest.fixture(scope="module")
def planned():
    tests = ["logrank_stratified", "rmst(tau=17)"]
    study = monitored_study(hazard_ratio=[0.6, 0.8, 1], tests=tests, futility={"z": ["none", 0]})
    study["cases"]["one"]["accrual"] = {"rates": [5, 12], "breaks": 4}
    study["designs"]["blocks"]["allocation"] = "2:1"
    return results_of(study)


def test_the_words(planned):
    rates, looks = planned
    plan, first, _, reliability = paragraphs(rates, {"looks": looks})
    for phrase in (
        "200 patients are randomized 2:1 by permuted blocks, balancing z.",
        "Recruitment is 5 patients a month up to month 4, and 12 patients a month thereafter.",
        "At HR = 0.6, the median time to the event is",
        "and the trial would estimate an overall hazard ratio of about 0.",
        "No patients are lost to follow-up.",
        "analysed at 40, 80 and 130 events",
        "one-sided (fewer events on treatment) at 2.5%, with Lan–DeMets spending of the O'Brien",
        "futility if z > 0 at look 2.",
    ):
        assert phrase in plan
    effect, _, null = rates.summary.query("test == 'logrank_stratified'").itertuples()
    assert first.startswith(
        f"The stratified log-rank test has a power of {effect.rate:.1%} at a hazard ratio of 0.6, "
        f"with on average {effect.mean_events:.0f} events and a duration of "
        f"{effect.mean_duration:.1f} months;"
    )
    assert f"type I error of {null.rate:.1%}" in first and "passed over" in reliability


def test_what_has_no_statistic_is_said(planned):
    assert "In up to 60 trials an interim look had no" in study_text(
        planned[0], "table.md", {"looks": planned[1]}
    )
    study = monitored_study({"censoring_time": 5}, hazard_ratio=[0.7, 1], futility={"z": 0})
    plan, test, _, reliability = paragraphs(results_of(study)[0], {})
    assert "if z > 0 at any interim look" in plan and "Up to 60 trials failed" in reliability
    assert test.startswith("The log-rank test failed in every trial at a hazard ratio of 0.7 and a")


def test_a_large_grid_is_given_in_ranges():
    results, _ = results_of(small_study(n=[40, 50, 60, 70], theta=[0, 0.3, 0.5]))
    rates = results.summary.query("test == 'logrank' and theta == 0.5")["rate"]
    expected = f"at θ = 0.3 and {rates.min():.1%} to {rates.max():.1%} at θ = 0.5."
    assert expected in paragraphs(results, {})[0]


def test_tables_name_tests_and_hazard_ratios_and_those_in_theta_keep_their_symbols(planned):
    [table], row = rate_tables(planned[0], ("less", 0.025)), planned[0].summary.iloc[0]
    assert table.stubs == ["Hazard ratio", "Test"]
    further = ["Without futility (%)", "Expected events", "Expected duration (months)"]
    assert table.columns[1:] == further
    ratio, test, rate, _, events, _ = table.blocks[0][0]
    assert (ratio, test, rate.percent) == ("0.6", "stratified log-rank", 100 * row.rate)
    assert events == f"{row.mean_events:.0f}"
    ratios = {"from": 0.5, "to": 1, "step": 0.02}
    many = results_of(small_study(theta=None, hazard_ratio=ratios, replicates=2))[0]
    assert rate_tables(many, many.levels[0])[0].columns == ["log-rank", "calibrated score"]
    paper = results_of(small_study(theta=[0, "log(0.7)"], replicates=2))[0]
    [table] = rate_tables(paper, paper.levels[0])
    assert table.columns[0] == Symbol("T", "L") and table.blocks[0][1][1] == "-0.356675"


def test_the_table_of_looks(planned):
    [table], row = look_tables(planned[1]), planned[1].summary.iloc[1]
    assert table.blocks[0][1][2:9] == [
        *("2", "80", f"{row.mean_patients:.0f}", f"{row.mean_time:.1f}", f"z ≤ -{row.bound:.3f}"),
        *(f"{row.bound_p:#.3g}", f"{row.bound_hazard_ratio:.3f}"),
    ]
    efficacy, rule, futility, failed = table.blocks[0][1][9:]
    assert (efficacy.percent, futility.percent) == (100 * row.efficacy, 100 * row.futility)
    assert (rule, failed) == ("z > 0", "0")
    passed_over = table.blocks[1][0]
    assert (passed_over[6], passed_over[9].marks, passed_over[-1]) == ("–", "‡", "60")
    assert "past an arm's last follow-up" in table.notes[-1]


def test_the_figures(planned):
    rates, looks = planned
    with figure_style():
        [curves], [figure] = draw_study(StudyTheory(rates, {})), draw_looks(looks)
        figure.savefig(io.BytesIO())
    assert curves.axes[0].get_xlabel() == "Hazard ratio"
    assert curves.axes[0].lines[0].get_xdata() == pytest.approx([0.6, 0.8, 1])
    bounds, stops = (ax.lines[0].get_ydata() for ax in figure.axes[:2])
    assert bounds.tolist() == (-looks.summary["bound"][:3]).tolist()
    assert stops[-1] == pytest.approx(100 * rates.summary["rate"][0], 1e-4)
    assert figure.axes[1].get_ylabel() == "Stopped so far (%)"


def test_the_picture_of_a_case_against_its_closed_forms():
    case = {"event_time": "exponential(rate=log(2)/12 * exp(theta*treated))", "time_unit": "weeks"}
    [subject] = subjects(StudyFile.model_validate(monitored_study(case, hazard_ratio=[1, 0.5])))
    with figure_style():
        survival, calendar = draw_case(subject).axes
    for line, median in zip(survival.lines, (12, 24), strict=True):
        time, share = line.get_data()
        assert share == pytest.approx(0.5 ** (time / median), abs=0.005)
        assert float(line.get_label().split()[-1]) == pytest.approx(median, rel=0.015)
    (date, patients), (_, events) = (line.get_data() for line in calendar.lines)
    rates, early = np.log(2) / np.array([[12], [24]]), date < 16
    assert patients[early] == pytest.approx(10 * date[early], abs=1.5)
    expected = 5 * (date + np.expm1(-rates * date) / rates).sum(axis=0)
    assert events[early] == pytest.approx(expected[early], abs=1)
    assert survival.get_xlabel() == "Time from entry (weeks)"


@pytest.mark.parametrize(
    ("case", "label"),
    [
        ({"event_time": "where(z < 3, inf, 1 + 0*theta*treated)"}, "median not reached"),
        (
            {"event_time": "inf + 0*theta*treated", "accrual": None, "analysis": None},
            "median not reached",
        ),
        ({"censoring_time": "0"}, "Not lost to follow-up"),
        ({"censoring_time": "uniform(0, 50 - 20*treated)"}, "Not lost to follow-up, treated"),
    ],
)
def test_awkward_cases_have_a_picture(case, label):
    [subject] = subjects(StudyFile.model_validate(monitored_study(case)))
    with figure_style():
        figure = draw_case(subject)
        figure.savefig(io.BytesIO())
    assert any(line.get_label().endswith(label) for line in figure.axes[0].lines)
