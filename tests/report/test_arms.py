"""The tables, figures and words of several arms and of balance."""

import io

import numpy as np
import pytest
from support import comparison_rows, estimate_rows, look_rows, study_of_arms, summary_rows

from carsurv.common.style import figure_style
from carsurv.report.study.case_figure import draw_case, subjects
from carsurv.report.study.details import PRESENTATIONS
from carsurv.report.study.results import StudyResults
from carsurv.report.study.words import paragraphs
from carsurv.simulation.balance import balance_rows
from carsurv.simulation.jobs import simulate_study
from carsurv.simulation.large_samples import estimate_truths, truth_samples
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.summaries.rows import csv_text, read_summary


@pytest.fixture(scope="module")
def results():
    """Everything at once, with a two-arm design beside a three-arm one."""
    case = {"analysis": {"events": [80, 190]}}
    study = study_of_arms(case, designs=["blocks", "two"], hazard_ratio=[1, 0.5], estimates=True)
    file = StudyFile.model_validate(study | {"theory_patients": 100_000})
    run = file, "main", list(simulate_study(file, "main"))
    truths = {each.key: estimate_truths(each) for each in truth_samples(file, "main")}
    rows = {
        "summary": summary_rows(*run),
        "comparisons": comparison_rows(*run),
        "looks": look_rows(*run),
    }
    rows |= {"estimates": estimate_rows(*run, truths), "balance": balance_rows(file, "main")}
    return {
        k: StudyResults(file, "main", read_summary(io.StringIO(csv_text(v))))
        for k, v in rows.items()
    }


def shown(results, detail):
    presentation, both = PRESENTATIONS[detail], (results["summary"], results[detail])
    with figure_style():
        figure = next(presentation.draw(*both))
        figure.savefig(io.BytesIO())
    return presentation.tables(*both)[0], figure


def test_comparisons(results):
    table, figure = shown(results, "comparisons")
    by_arm, any_arm = (100 * results[each].summary["rate"] for each in ("comparisons", "summary"))
    assert table.columns == ["The rate is", "Arm 1", "Arm 2", "Any"]
    assert table.blocks[1][0][-4] == "type I error for arm 1; power for arm 2"
    assert table.blocks[-1][0][-2] == "–"
    assert [entry.percent for entry in table.blocks[1][0][-3:]] == [
        by_arm[4],
        by_arm[5],
        any_arm[2],
    ]
    assert "alpha split equally" in table.notes[-1]
    drawn = np.hstack(
        [line.get_xdata() for line in figure.axes[0].lines if line.get_marker() != "None"]
    )
    assert sorted(drawn[~np.isnan(drawn)]) == pytest.approx(sorted([*by_arm, *any_arm]))


@pytest.mark.parametrize("detail", ["looks", "estimates"])
def test_other_details_name_the_arm(results, detail):
    table, figure = shown(results, detail)
    assert table.stubs[:4] == ["Design", "exp(θ)", "Test", "Arm"]
    assert {row[3] for block in table.blocks for row in block} - {""} == {"1", "2"}
    texts = [text.get_text() for text in figure.findobj(lambda each: hasattr(each, "get_text"))]
    assert any(text.endswith("arm 2") for text in texts)


def test_balance(results):
    (table, figure), row = shown(results, "balance"), results["balance"].summary.iloc[0]
    design, overall, _, _, guessed, _, power = table.blocks[0][0]
    assert (design, overall) == ("blocks", f"{row.overall:.3f} ({row.overall_mcse:.3f})")
    assert float(guessed.split()[0]) == pytest.approx(100 * row.correct_guesses, abs=0.00501)
    assert power.percent == 100 * results["summary"].summary["rate"][2]
    assert figure.axes[2].lines[0].get_xydata().tolist() == [
        [row.within_strata, 100 * row.correct_guesses]
    ]
    assert figure.axes[3].get_xlabel() == "Power at exp(θ) = 0.5 (%)"


def test_the_words_and_the_picture(results):
    plan, test, *_ = paragraphs(results["summary"], results)
    assert "1:1:1 (control first)" in plan and "the chance of any rejection" in plan
    assert f"and {results['comparisons'].summary['rate'][5]:.1%} for arm 2)" in test
    with figure_style():
        control, first, second = draw_case(*subjects(results["summary"].file)).axes[0].lines
    assert (
        first.get_label().startswith("Arm 1") and (first.get_ydata() == control.get_ydata()).all()
    )
    assert second.get_ydata()[-1] > control.get_ydata()[-1] + 0.1
