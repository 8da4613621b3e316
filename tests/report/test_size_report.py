"""The assumptions in words, and the protocol's section that `size` writes."""

import math
from dataclasses import replace

import docx
import numpy as np
import pytest
import yaml
from support import REPORTED, ROOT, monitored_study

import carsurv
from carsurv.report.study import plan_words
from carsurv.report.study.case_figure import draw_case, subjects
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.cases.patients import Patients
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.theory.expectations import AssumedTimes

RATE = "log(2)/18"
DELAYED = f"piecewise_exponential([{RATE}, {RATE} * exp(theta*treated)], [3])"


def words(event_time, arms=2, **keys):
    case = Case.model_validate({"event_time": event_time, "time_unit": "months"} | keys)
    outlook = AssumedTimes(Scenario("one", case, {}), math.log(0.5), arms)
    kinds = plan_words.survival_sentences, plan_words.effect_sentences
    return " ".join(
        text for kind in (*kinds, plan_words.dropout_sentences) for text in kind(outlook)
    )


@pytest.mark.parametrize(
    ("event_time", "keys", "said"),
    [
        (DELAYED, {}, "On control, the median time to the event is 18 months."),
        (DELAYED, {}, "is 0.5 after a delay of 3 months, and the median time to the event is 33 m"),
        (f"min({DELAYED}, 99)", {}, "33 months, with no effect in the first 3 months."),
        ("weibull(shape=2, scale=9*exp(-theta*treated))", {}, "ratio is 0.25 from the start"),
        ("exponential(mean=9*exp(-theta*treated))", {}, "ratio is 0.5 from the start"),
        ("gompertz(shape=0.1, rate=0.1*exp(theta*treated))", {}, "ratio is 0.5 from the start"),
        ("weibull(shape=2 + treated, scale=9)", {}, "On treatment, the median time"),
        ("piecewise_exponential([exp(theta*treated), 1], [1])", {}, "0.5 up to 1 month and then 1"),
        (
            "where(bernoulli(0.6), inf, uniform(0, 10))",
            {},
            "20.0% have the event by 5 months, and 40%",
        ),
        ("exponential(rate=1)", {"competing_time": "exponential(rate=3)"}, "% a competing one"),
        (
            DELAYED,
            {"censoring_time": "exponential(rate=-log(0.95)/12)"},
            "5% are lost to follow-up by 12",
        ),
        (
            DELAYED,
            {"censoring_time": "uniform(24, 48)"},
            "at least 24 months, and a median of 36 months.",
        ),
        (
            DELAYED,
            {"censoring_time": "where(treated, uniform(0, 60), inf)"},
            "on treatment 20% are",
        ),
    ],
)
def test_the_assumptions_are_read_from_the_case(event_time, keys, said):
    assert said in words(event_time, **keys)


def test_no_arm_gets_a_ratio_that_it_does_not_have(tmp_path):
    study = yaml.safe_load((REPORTED / "dose_response.yaml").read_text())
    study["studies"]["plan"] |= {"replicates": 5, "tests": "logrank", "balance": False}
    [subject] = subjects(load_study_file(study))
    labels = [line.get_label().partition(":")[0] for line in draw_case(subject).axes[0].lines]
    assert labels == ["Control", "Arm 1, HR = 0.837", "Arm 2, exp(θ) = 0.7"]
    carsurv.simulate(study | {"theory_patients": 0}, progress=False).report(tmp_path / "a.md")
    text = (tmp_path / "a.md").read_text()
    assert "in arm 1, the hazard ratio given the covariates is 0.837" in text
    assert "HR = 0.7" not in text and "hazard ratio of 0.7" not in text


def test_weaker_covariates_explain_less_and_leave_the_survival_alone():
    case = Case.model_validate({"covariates": {"x": "normal(0, 1)"}, "event_time": "9 + x"})
    for strength in (1, 0.5, 0):
        scenario = replace(Scenario("one", case, {}), strength=strength)
        patients = Patients(scenario, 1, 100_000, np.arange(1))
        [time] = patients.outcome_times(0, 0)[""]["event_time"]
        assert (time.mean(), time.std()) == pytest.approx((9, 1), abs=0.01)
        explained = np.corrcoef(time, patients.covariate("x")[0])[0, 1] ** 2
        assert explained == pytest.approx(strength, abs=0.01)


def tables_of(path):
    document = docx.Document(path)
    tables = [[[c.text for c in row.cells] for row in each.rows] for each in document.tables]
    return " ".join(each.text for each in document.paragraphs), tables


def test_the_protocols_section(tmp_path):
    case = {"event_time": "exponential(rate=0.012 * exp(theta*treated + z + 0.5*x))"}
    case |= {"working_model": "x", "analysis": {"events": [65, 130]}}
    study = monitored_study(case, tests=["logrank(adjusted=true)", "logrank"], hazard_ratio=0.6)
    path = tmp_path / "size.docx"
    sizes = carsurv.find_size(study, replicates=1000, report=path, progress=False)
    text, (table, bounds, weaker) = tables_of(path)
    first = sizes.iloc[0]
    assert f"With {first.n} patients and {first.events} events" in text
    assert (
        f"saves {first.saved:.0f} patients (95% Monte Carlo interval {first.saved_lower:.0f}"
        in text
    )
    for topic in ("Survival", "Effect", "Accrual", "Dropout", "Randomization", "Analysis"):
        assert f"{topic}: " in text
    assert "adjusted for z and x" in text and table[1][:2] == ["n", str(first.n)]
    interim, final = (dict(zip(bounds[0], row, strict=True)) for row in bounds[1:])
    # rpact gives 0.1525% and 2.963 at half of the information.
    assert float(interim["Information fraction"][:-1]) == pytest.approx(50, abs=0.4)
    assert float(interim["Cumulative alpha"][:-1]) == pytest.approx(0.1525, abs=0.006)
    assert float(interim["Bound"][-5:]) == pytest.approx(2.963, abs=0.015)
    assert final["Cumulative alpha"] == "2.5%" and len(docx.Document(path).inline_shapes) == 1
    powers = np.array([[float(cell.split()[0]) for cell in row[2:]] for row in weaker[1:]])
    assert powers[0, 0] == pytest.approx(100 * first.power, abs=0.051)
    assert powers[0, 0] > powers[1, 0] > powers[2, 0] and powers[-1].max() < 4
    assert powers[0, 0] > powers[3, 0] > powers[6, 0] == pytest.approx(powers[6, 1], abs=3)
    found = yaml.safe_load(docx.Document(path).paragraphs[-1].text)
    [plan] = found["studies"].values()
    searched, plan["replicates"] = carsurv.run_study(found)["rejections"][0], 2000
    assert (carsurv.run_study(found)["rejections"][0] - searched) / 1000 == first.power


@pytest.mark.parametrize(
    ("study", "flags", "said"),
    [
        (ROOT / "src/carsurv/cli/templates/oncology.yaml", "--hazard-ratio 0.55", "Alpha held"),
        (REPORTED / "dose_response.yaml", "--tests logrank --arm 2", "n is of all the arms"),
        (REPORTED / "size_capped.yaml", "--tests logrank(margin=1.3) --hazard-ratio 1", "| 1.08 |"),
        (REPORTED / "size_planned.yaml", "--solve follow-up", "as the study states them"),
    ],
)
def test_the_section_works_with_the_other_features(command, tmp_path, study, flags, said):
    path = tmp_path / "size.md"
    status, _, errors = command("size", study, "--report", path, flags=f"{flags} --replicates 100")
    assert status == 0 and said in path.read_text(), errors


def test_a_section_needs_an_answer_and_a_known_format(command, tmp_path):
    study, flags = REPORTED / "size_wane.yaml", "--solve events --power 0.999 --replicates 100"
    status, out, errors = command("size", study, "--report", tmp_path / "a.html", flags=flags)
    assert status == 2 and "not reached" in out and "written for the first test" in errors
    for name in (tmp_path / "a.pdf", ""):
        status, out, errors = command("size", study, "--report", name)
        assert status == 2 and not out and "must end in" in errors
