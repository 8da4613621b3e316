"""Parameters as columns, and named scenarios."""

import pandas as pd
import pytest
from support import monitored_study, small_study
from workflows import carsurv_in

import carsurv
from carsurv.simulation.study.grid import scenarios
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.summaries.rows import read_summary

TIME = "exponential(rate=rate * exp(theta*treated + strength*z))"
NAMED = {"mild": {"strength": 0.5}, "NA": {"strength": 2, "rate": 0.2}}


def study_with(case, **changes):
    study = small_study(**changes)
    study["cases"]["one"] |= {"event_time": TIME, "parameters": {"rate": [0.05, 0.1]}} | case
    return study


def test_a_scenario_is_crossed_with_the_parameters_that_it_leaves_out():
    found = scenarios(load_study_file(study_with({"scenarios": NAMED})), "main")
    assert [(s.label, s.parameter_text) for s in found] == [
        ("one, mild, rate = 0.05", "rate=0.05;strength=0.5"),
        ("one, mild, rate = 0.1", "rate=0.1;strength=0.5"),
        ("one, NA", "rate=0.2;strength=2"),
    ]


def test_a_scenario_has_the_numbers_of_its_values():
    named = carsurv.run_study(study_with({"scenarios": NAMED}, scenarios="NA"))
    plain = carsurv.run_study(study_with({"parameters": {"rate": 0.2, "strength": 2}}))
    assert set(named.pop("scenario")) == {"NA"}
    pd.testing.assert_frame_equal(named, plain)
    study, choice = study_with({"scenarios": NAMED}), {"design": "blocks", "theta": 0}
    trial = carsurv.simulate_trial(study, scenario="NA", **choice)
    assert trial.equals(carsurv.simulate_trial(study, parameters={"strength": 2}, **choice))
    with pytest.raises(carsurv.InputError, match="name the scenario: one of mild, NA"):
        carsurv.simulate_trial(study, **choice)


def test_a_scenario_can_be_sized(tmp_path):
    study = study_with({"scenarios": NAMED}, designs="blocks", tests="logrank")
    report = tmp_path / "n.md"
    sizes = carsurv.find_size(study, scenario="NA", replicates=100, report=report, progress=False)
    assert sizes["n"][0] > 100 and "one, NA" in report.read_text()


@pytest.mark.parametrize(
    ("case", "changes", "cause"),
    [
        ({"scenarios": {"a": {"strength": 1}, "b": {"rate": 1}}}, {}, "b: give strength a value"),
        ({"scenarios": {"a": {"strength": 1, "ratee": 1}}}, {}, "no expression .* uses ratee"),
        ({"scenarios": {"a": {"strength": 1}, "b": {"strength": 1}}}, {}, "same values as 'a'"),
        ({"scenarios": {"a": {"strength": 1, "z": 1}}}, {}, "'z' is also a parameter"),
        ({"scenarios": NAMED}, {"scenarios": "mid"}, "did you mean 'mild'"),
        ({"scenarios": NAMED}, {"cases": {"one": {"strength": 1}}}, "`scenarios` set it"),
    ],
)
def test_refused(case, changes, cause):
    with pytest.raises(carsurv.InputError, match=cause):
        load_study_file(study_with(case, **changes))


@pytest.mark.usefixtures("blank_pictures", "rough_expectations")
def test_every_table_has_the_columns(write_study, tmp_path):
    case = {"scenarios": NAMED, "parameters": {"rate": 0.1}, "event_time": TIME}
    study = monitored_study(case, tests="logrank", replicates=5, estimates=True, balance=True)
    study["cases"]["plain"] = monitored_study()["cases"]["one"]
    study["studies"]["main"]["cases"], study["theory_patients"] = ["one", "plain"], 100_000
    assert carsurv_in(tmp_path, "run", write_study(study)).returncode == 0
    result, folder = carsurv.simulate(study, progress=False), tmp_path / "results"
    names = "summary", "differences", "looks", "estimates", "balance"
    tables = [read_summary(folder / f"main/{name}.csv") for name in names]
    tables += [getattr(result, name) for name in (*names, "replicates")]
    tables += [carsurv.read_replicates(folder / "replicates/main"), result.export()]
    tables.append(read_summary(folder / "theory/main.csv"))
    columns = ["scenario", "param_rate", "param_strength", "hazard_ratio"]
    expected = {("mild", 0.1, 0.5, 0.7), ("NA", 0.2, 2, 0.7), ("", -1, -1, 0.7)}
    for table in tables:
        found = set(table[columns].fillna(-1).itertuples(index=False, name=None))
        assert found == expected or table.empty


def test_studies_with_other_columns_share_one_frame():
    study = study_with({"parameters": {"rate": 0.1, "strength": 1}})
    study["studies"]["other"] = study["studies"]["main"] | {"cases": "two"}
    both = carsurv.run_study(study).set_index("study")
    assert set(both.loc["main", "param_rate"]) == {0.1} and set(both["n"]) == {60}
    assert both.loc["other", "param_rate"].isna().all()
