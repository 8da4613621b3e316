"""The assumptions in words, and the protocol's section that `size` writes."""

import math
import re
from dataclasses import replace

import docx
import numpy as np
import pytest
import yaml
from support import REPORTED, ROOT, monitored_study

import carsurv
from carsurv.report.study.assumptions import Assumptions
from carsurv.report.study.case_figure import draw_case, subjects
from carsurv.report.study.results import effect_axis
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.cases.patients import Patients
from carsurv.simulation.sizing import search
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.theory.expectations import ExpectedCourse

DELAYED = "piecewise_exponential([log(2)/18, log(2)/18 * exp(theta*treated)], [3])"
RATIO = "hazard_ratio=exp(theta*treated)"
TEMPLATES = ROOT / "src/carsurv/cli/templates"


def words(event_time, **keys):
    """Of a trial that follows its patients for up to five years, at exp(θ) = 0.5."""
    calendar = {"accrual": 100, "analysis": {"time": 60}}
    case = Case.model_validate({"event_time": event_time} | calendar | keys)
    said = Assumptions(ExpectedCourse(Scenario("one", case, {}), 1000, math.log(0.5), (0.5, 0.5)))
    return " ".join([*said.control(), *said.effect(), *said.outcomes(), *said.dropout()])


@pytest.mark.parametrize(
    ("event_time", "keys", "said"),
    [
        (
            DELAYED,
            {},
            "18 months on control and 33 months on treatment, with no effect in the first 3",
        ),
        (
            f"survival(median=18, {RATIO}, delay=3)",
            {},
            "is 0.5 after a delay of 3 months. As a result, the median time to the event is 18 "
            "months on control and 33 months",
        ),
        ("weibull(shape=2, scale=9*exp(-theta*treated))", {}, "hazard ratio of about 0.25"),
        ("survival(median=where(treated, 15, 12))", {}, "hazard ratio of about 0.80"),
        (f"survival(median=9, {RATIO}, until=6)", {}, "0.5 until 6 months after entry"),
        (f"survival(at=12, share=0.97, {RATIO})", {}, "constant at 3% a year"),
        (f"survival(at=[6, 9], share=[0.7, 0.625], {RATIO})", {}, "70% at 6 months and 62.5% at 9"),
        (
            "exponential(rate=-log(0.97)/12 * exp(theta*treated))",
            {},
            "each year is 3% on control and 1.5% on treatment",
        ),
        (
            f"survival(median=9, {RATIO}, until=survival(at=12, share=0.9))",
            {},
            "Each year, 10% of the treated patients stop",
        ),
        (
            f"survival(median=9, {RATIO}, delay=uniform(0, 6))",
            {},
            "varies between patients (median 3 months)",
        ),
        (
            "survival(median=9, hazard_ratio=uniform(0.5, 0.9)**treated)",
            {},
            "between 0.5 and 0.9, depending on the patient",
        ),
        (
            "survival(median=9, hazard_ratio=per_trial(uniform(0.5, 0.9))**treated)",
            {},
            "prior with a median of 0.7 and a 95% range of 0.51 to 0.89",
        ),
        (
            "survival(median=9, hazard_ratio=0.6**max(arm, bernoulli(0.4)), delay=5 - 5*arm)",
            {},
            "40% of patients cross over if they are still free of the event, after a median of 5",
        ),
        (
            "survival(median=9, risk=2**ill * 1.5**stage)",
            {"covariates": {"ill": "bernoulli(0.3)", "stage": "categorical([0.5, 0.3, 0.2])"}},
            "by 2 for ill (30% of patients) and by 1.5 for each unit of stage",
        ),
        (
            "survival(median=9, risk=lognormal(0, 1))",
            {},
            "ratio of 13 between the 90th and the 10th",
        ),
        (
            "where(bernoulli(0.6), inf, uniform(0, 24))",
            {},
            "first year is 20% in both arms; the share who ever have it is 40%",
        ),
        (
            "exponential(rate=1)",
            {"competing_time": "exponential(rate=3)"},
            "competing event by 0.17 months is 37%",
        ),
        (
            DELAYED,
            {"censoring_time": "exponential(rate=-log(0.95)/12)"},
            "Each year, 5% of patients are lost",
        ),
        (DELAYED, {"censoring_time": "uniform(24, 48)"}, "at least 24 months (median 36 months)."),
        (
            DELAYED,
            {"censoring_time": "where(treated, uniform(0, 60), inf)"},
            "on treatment, in the first year, 20% of",
        ),
    ],
)
def test_the_assumptions_are_read_from_the_case(event_time, keys, said):
    assert said in words(event_time, **keys)


def test_a_stated_ratio_is_not_given_for_the_effect_if_the_arm_does_more():
    assert "ratio is" not in words(f"survival(median=6 + 6*treated, {RATIO})")
    times = {"first": f"survival(median=6, {RATIO})"}
    assert "ratio is" not in words("first + exponential(mean=3 + treated)", times=times)
    assert "ratio is 0.5 for first" in words("first + exponential(mean=3)", times=times)


@pytest.mark.parametrize(
    ("event_time", "axis"),
    [
        ("piecewise_exponential([0.1, 0.1*exp(theta*treated)], [2*z])", "log hazard ratio"),
        (
            "piecewise_exponential([0.1, 0.1*exp(theta*treated)], [uniform(0, 9)])",
            "log hazard ratio",
        ),
        (
            f"survival(median=9, {RATIO}, until=uniform(0, 9), quantile=normal_cdf(x))",
            "log hazard ratio",
        ),
        ("weibull(shape=2, scale=9*exp(-theta*treated))", "treatment effect"),
        ("survival(median=9, hazard_ratio=exp(theta*treated/2))", "treatment effect"),
    ],
)
def test_theta_is_named_by_what_it_does_to_a_patient(event_time, axis):
    study = monitored_study({"event_time": event_time}, hazard_ratio=None, theta=-0.4)
    assert effect_axis(load_study_file(study), "main") == f"θ, the {axis}"


@pytest.mark.usefixtures("blank_pictures")
def test_no_arm_gets_a_ratio_that_it_does_not_have(tmp_path):
    study = yaml.safe_load((REPORTED / "dose_response.yaml").read_text())
    study["studies"]["plan"] |= {"replicates": 5, "tests": "logrank", "balance": False}
    [subject] = subjects(load_study_file(study))
    labels = [line.get_label().partition(":")[0] for line in draw_case(subject).axes[0].lines]
    assert labels == ["Control", "Arm 1, exp(θ) = 0.7", "Arm 2, exp(θ) = 0.7"]
    carsurv.simulate(study | {"theory_patients": 0}, progress=False).report(tmp_path / "a.md")
    text = (tmp_path / "a.md").read_text()
    low, high = map(float, re.search(r"of about (\S+) in arm 1 and (\S+) in arm 2", text).groups())
    assert 0.7 < high < 0.837 < low < 0.9  # The covariates take each ratio towards 1.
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


def section_of(path):
    """The text before the appendix, and the tables with their rows by their headings."""
    document = docx.Document(path)
    body = " ".join(each.text for each in document.paragraphs).partition("Appendix")[0]
    tables = [[[c.text for c in row.cells] for row in each.rows] for each in document.tables]
    return body, [[dict(zip(rows[0], row, strict=True)) for row in rows[1:]] for rows in tables]


def percent(cell):
    return float(re.search(r"[\d.]+", cell)[0])


def test_the_protocols_section(tmp_path):
    case = {"event_time": "exponential(rate=0.012 * exp(theta*treated + z + 0.5*x))"}
    case |= {"working_model": "x", "analysis": {"events": [65, 130]}}
    study = monitored_study(case, tests=["logrank(adjusted=true)", "logrank"], hazard_ratio=0.6)
    path = tmp_path / "size.docx"
    first = carsurv.find_size(study, replicates=1000, report=path, progress=False).iloc[0]
    text, (schedule, (interim, final), [primary], weaker, sizes) = section_of(path)
    assert (
        f"randomize {first.n} patients, and the final analysis is planned at {first.events} events"
        in text
    )
    assert f"about {first.saved:.0f} more patients" in text and "adjusts for z and x" in text
    assert [*sizes[0].values()][:2] == ["n", str(first.n)]
    assert schedule[-1]["Events"] == primary["Events"] == str(first.events)
    # rpact gives 0.1525% and 2.963 at half of the information.
    assert interim["Information fraction"] == "50%" and final["Cumulative alpha"] == "2.5%"
    assert percent(interim["Cumulative alpha"]) == pytest.approx(0.1525, abs=0.006)
    assert percent(interim["z"]) == pytest.approx(2.963, abs=0.015)
    crossing = sum(percent(row["Chance of crossing"]) for row in (interim, final))
    powers = np.array([[*map(percent, [*row.values()][1:])] for row in weaker])
    assert [crossing, powers[0, 0], percent(primary["Power"])] == pytest.approx(
        [100 * first.power] * 3
    )
    assert powers[0, 0] > powers[1, 0] > powers[2, 0] and powers[-1].max() < 4
    assert powers[0, 0] > powers[3, 0] > powers[4, 0] == pytest.approx(powers[4, 1], abs=3)
    assert percent(primary["Type I error"]) == powers[-1, 0]
    found = yaml.safe_load(docx.Document(path).paragraphs[-1].text)
    [plan] = found["studies"].values()
    searched, plan["replicates"] = carsurv.run_study(found)["rejections"][0], 2000
    assert (carsurv.run_study(found)["rejections"][0] - searched) / 1000 == first.power


@pytest.mark.usefixtures("blank_pictures")
def test_a_report_knows_the_size_to_within_one_percent_and_has_schoenfelds_beside_it(tmp_path):
    case = {"event_time": f"survival(median=12, {RATIO})", "analysis": {"events": 150}}
    study = monitored_study(case, tests="logrank", hazard_ratio=0.6)
    [size] = carsurv.find_size(study, report=tmp_path / "a.docx", progress=False).itertuples()
    assert 0.99 * size.n <= size.lower < size.n < size.upper <= 1.01 * size.n
    assert size.power == pytest.approx(0.8, abs=3 * size.power_mcse) and size.power_mcse < 0.0041
    text, (_, weaker, _) = section_of(tmp_path / "a.docx")
    # 4 × (1.960 + 0.842)² / log(0.6)² is 120.3.
    assert "gives 121 events for a single analysis" in text and "It gives" not in text
    assert f"The simulation gives {size.events} events." in text
    assert not any("Covariates" in row["Assumptions"] for row in weaker)


@pytest.mark.usefixtures("blank_pictures", "rough_expectations")
def test_a_report_says_so_if_the_size_stays_uncertain(tmp_path, monkeypatch):
    for name, fewer in {"_MOST_ROUNDS": 2, "_IN_ROUND": 500, "_FOR_PROTOCOL": 200}.items():
        monkeypatch.setattr(search, name, fewer)
    study = monitored_study({"analysis": {"events": 130}}, tests="logrank", hazard_ratio=0.6)
    with pytest.warns(UserWarning, match="not known to within 1%"):
        carsurv.find_size(study, report=tmp_path / "a.md", progress=False)


@pytest.mark.parametrize(
    ("event_time", "test"),
    [
        ("survival(median=12)", "logrank(margin=1.4)"),
        ("survival(median=12, risk=2**z)", "logrank(margin=1.4, stratified=true)"),
        ("2 * ceil(survival(median=12) / 2)", "logrank(margin=1.4)"),
        ("survival(median=12)", "milestone(time=6, margin=-0.12)"),
    ],
)
@pytest.mark.usefixtures("blank_pictures")
def test_the_type_one_error_is_at_the_margin_of_the_tests_own_estimand(tmp_path, event_time, test):
    case = {"event_time": event_time, "analysis": {"events": 150}}
    study, path = monitored_study(case, tests=test, hazard_ratio=None), tmp_path / "a.docx"
    carsurv.find_size(study, replicates=4000, report=path, progress=False)
    text, ([primary], *_) = section_of(path)
    assert "to show non-inferiority (with a margin of" in text and "has no effect" in text
    assert percent(primary["Type I error"]) == pytest.approx(2.5, abs=3 * 0.247)


@pytest.fixture
def of_template(command, tmp_path):
    """With a quicker test in place of the flexible one."""

    def write(name, flags):
        text = (TEMPLATES / f"{name}.yaml").read_text()
        assert "log(" not in text
        (study := tmp_path / "study.yaml").write_text(text.replace("flexible: ", "adjusted: "))
        path, flags = tmp_path / "size.docx", f"{flags} --replicates 200"
        status, _, errors = command("size", study, "--report", path, flags=flags)
        assert status == 0, errors
        whole = " ".join(each.text for each in docx.Document(path).paragraphs)
        body, tables = section_of(path)
        assert not re.search(r"θ|_|\*\*|\bos\b|pfs|any rejection|survival\(|logrank", body)
        assert not re.search(r"\.\d{7}", whole)
        return body, tables

    return write


@pytest.mark.usefixtures("blank_pictures", "rough_expectations")
def test_the_oncology_section_gives_every_hypothesis_its_power(of_template):
    text, (*_, (pfs, os), others, _) = of_template("oncology", "--scenario planned --hypothesis os")
    assert "80% power to show superiority in overall survival" in text
    assert "0.6 for progression after a delay of 2 months, and 0.7 for death" in text
    said = re.search(r"superiority in progression-free survival is (\d+)%", text)[1]
    assert float(said) == pytest.approx(percent(pfs["Power"]), abs=0.5)
    assert max(percent(row["Type I error"]) for row in (pfs, os)) < 6
    marks = [[cell.endswith("*") for cell in [*row.values()][1:]] for row in others[:4]]
    assert marks == [[False, False], [False, False], [False, True], [True, True]]


@pytest.mark.usefixtures("blank_pictures", "rough_expectations")
def test_the_cardiovascular_section_names_its_margin_and_its_yearly_rate(of_template):
    flags = "--hypothesis non-inferiority --hazard-ratio 1"
    text, ((at_margin, superiority), *_) = of_template("cardiovascular", flags)
    assert "80% power to show non-inferiority (with a margin of 1.3 for the hazard ratio)" in text
    assert "3% a year" in text and "median" not in text
    # 4 × (1.960 + 0.842)² / log(1.3)² is 456.1.
    assert "gives 457 events" in text and superiority["Power"] == "–"
    assert max(percent(row["Type I error"]) for row in (at_margin, superiority)) < 6


@pytest.mark.parametrize(
    ("study", "flags", "said"),
    [
        (TEMPLATES / "starter.yaml", "--tests logrank", "if the hazard ratio is 0.7."),
        (TEMPLATES / "confirmatory.yaml", "--tests usual --hazard-ratio 0.7", "is non-binding"),
        (REPORTED / "dose_response.yaml", "--tests logrank --arm 2", "superiority of arm 2 at"),
        (REPORTED / "size_capped.yaml", "--tests logrank(margin=1.3) --hazard-ratio 1", " 1.08 |"),
        (REPORTED / "size_planned.yaml", "--solve follow-up", "as the study states them"),
    ],
)
@pytest.mark.usefixtures("rough_expectations")
def test_the_section_works_with_the_other_features(command, tmp_path, study, flags, said):
    path = tmp_path / "size.md"
    status, _, errors = command("size", study, "--report", path, flags=f"{flags} --replicates 100")
    assert status == 0 and said in path.read_text(), errors
    assert not re.search(r"\.\d{7}", path.read_text())


def test_a_section_needs_an_answer_and_a_known_format(command, tmp_path):
    study, flags = REPORTED / "size_wane.yaml", "--solve events --power 0.999 --replicates 100"
    status, out, errors = command("size", study, "--report", tmp_path / "a.html", flags=flags)
    assert status == 2 and "not reached" in out and "written for the first test" in errors
    for name in (tmp_path / "a.pdf", ""):
        status, out, errors = command("size", study, "--report", name)
        assert status == 2 and not out and "must end in" in errors
