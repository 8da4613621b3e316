"""A plan's graph of hypotheses on a real trial, and on trials that a study simulated."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
import yaml
from jsonschema import Draft202012Validator
from support import study_of_arms, study_of_endpoints

import carsurv
from carsurv import InputError
from carsurv.api.studies import TrialChoice
from carsurv.cli.replay import plan_to_repeat
from carsurv.decisions.family import Outcome
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.summaries.rows import families_of

pytestmark = pytest.mark.usefixtures("unmeasured", "rough_expectations")
LEVEL = "less", 0.025
ADJUSTED = "logrank(adjusted=true)"


def replayed(study, replicate=0):
    """The trial, its plan, and the simulation's family for the first test."""
    file = load_study_file(study) if isinstance(study, dict) else study
    found = TrialChoice(replicate=replicate, parameters="").replay_in(file)
    return found.data, plan_to_repeat(found, LEVEL), next(iter(families_of(found.stored).values()))


def assert_same_decisions(study, replicates):
    """Gives each trial's looks of rejection."""
    seen, file = [], load_study_file(study)
    for replicate in replicates:
        data, plan, family = replayed(file, replicate)
        found = carsurv.analyze(data, plan=plan).hypotheses.values()
        assert [each.rejected for each in found] == list(family.rejected(LEVEL)[0])
        assert all((each.adjusted_pvalue <= 0.025) == each.rejected for each in found)
        for h, (each, course) in enumerate(zip(found, family.decide(LEVEL), strict=True)):
            crossed = course.ending[0] == Outcome.CROSSED and family.monitored is not None
            assert each.look == (course.last[0] + 1 if crossed else None) and not each.is_open
            z = family.results[h][(each.result_look or 1) - 1].statistic[0]
            assert each.result.statistic == pytest.approx(z)
            for look in (look for look in each.looks if not look.crossed_by):
                assert look.bound == pytest.approx(course.bounds[0, look.look - 1])
        seen.append(tuple(each.look for each in found))
    return seen


@pytest.fixture(scope="module")
def trial():
    return replayed(study_of_endpoints(tests=ADJUSTED, hazard_ratio=0.55))[:2]


@pytest.mark.usefixtures("blank_pictures")
def test_the_oncology_template_from_its_study_to_a_report(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("init", ".", "--template", "oncology")[0] == 0
    status, out, _ = command("check", "study.yaml")
    assert status == 0 and "Warning" not in out
    lines = (tmp_path / "study.yaml").read_text().splitlines()
    replay, analyze = (shlex.split(line)[2:] for line in lines if "trial.csv" in line)
    status, statistics, errors = command(*replay)
    assert status == 0, errors
    status, out, errors = command(*analyze, "--json")
    assert status == 0, errors
    rows = [line.split() for line in statistics.splitlines() if line.startswith("  primary")]
    simulated = {row[1]: int(row[4]) for row in rows if "efficacy" in " ".join(row)}
    found = json.loads(out)["hypotheses"]
    assert simulated and simulated == {k: h["look"] for k, h in found.items() if h["rejected"]}
    assert "Maurer W, Bretz F" in (tmp_path / "trial.html").read_text()
    assert pd.read_csv("trial.csv")["treated"].mean() == pytest.approx(2 / 3, abs=0.01)


def test_replayed_trials_reach_the_simulations_decisions():
    study = study_of_endpoints(tests=ADJUSTED, hazard_ratio=0.55, designs="minimized")
    assert len(set(assert_same_decisions(study, range(6)))) > 2


@pytest.mark.parametrize("analysis", [{"events": {"os": [90, 190]}}, {"events": {"os": 190}}])
def test_so_do_those_with_arms_a_population_a_margin_and_a_competing_event(analysis):
    graph = {
        "high": {"endpoint": "pfs", "arm": 2, "weight": 0.5, "passes": {"low": 0.5, "os": 0.5}},
        "low": {"endpoint": "pfs", "arm": 1, "where": "z > 1", "weight": 0.5, "passes": "os"},
        "os": {"arm": 1, "test": "logrank(margin=1.2,adjusted=[x])", "passes": "relapse"},
        "relapse": {"arm": 2, "test": "gray"},
    }
    study = study_of_endpoints({"analysis": analysis}, hypotheses=graph, n=300, hazard_ratio=0.5)
    relapse = {"event_time": "progression", "competing_time": "early_death"}
    study["cases"]["one"]["endpoints"]["relapse"] = relapse
    study["designs"]["blocks"]["ratio"] = [1, 1, 1]
    assert_same_decisions(study, range(2))


def test_holm_with_looks_decides_a_real_trial_as_it_does_a_simulated_one(command, write_study):
    study = study_of_arms(
        {"analysis": {"events": [100, 190]}}, multiplicity="holm", tests="logrank"
    )
    study["cases"]["one"]["event_time"] = "exponential(rate=0.012 * exp(theta*treated + z))"
    study["studies"]["main"] |= {"look_back": False, "hazard_ratio": 0.6}
    held, file = set(), load_study_file(study)
    for replicate in range(4):
        data, plan, family = replayed(file, replicate)
        found = [pair.looks["logrank"] for pair in carsurv.analyze(data, plan=plan).pairs]
        assert [any(k.crossed for k in looks) for looks in found] == [*family.rejected(LEVEL)[0]]
        held |= {look.alpha for looks in found for look in looks}
    assert held == {0.0125, 0.025}
    assert "look_back: false" in command("replay", write_study(study))[2]


def test_looking_back_is_said_in_so_many_words(trial):
    data, plan = trial
    first = {"weight": 1, "looks": [3], "passes": "pfs"}
    graph = {"os": first, "pfs": {"looks": [1, 2], "planned_events": 140}}
    strong = data.assign(os_time=data["os_time"] * np.where(data["treated"], 1, 0.6))
    found = carsurv.analyze(strong, plan=plan, hypotheses=graph)
    pfs = found.hypotheses["pfs"]
    assert (pfs.rejected, pfs.look, pfs.result_look) == (True, 3, 2)
    assert "crossed by look 2" in repr(found)
    assert (
        not carsurv.analyze(strong, plan=plan, hypotheses=graph, look_back=False)
        .hypotheses["pfs"]
        .rejected
    )


def test_an_interim_look_says_that_the_trial_goes_on(trial):
    data, plan = trial
    found = carsurv.analyze(data, plan=plan, looks=plan["looks"][:1], final=False)
    assert found.hypotheses["os"].is_open and not found.endpoints["os"].looks
    assert "The trial goes on, since a further look can still reject" in repr(found)
    assert "Nothing is corrected" not in found.methods
    assert {row["level"] for row in found.hypotheses["os"].bounds} == {0.025 * 0.8, 0.025}


def test_a_plan_with_hypotheses_repeats_and_fits_its_schema(trial, tmp_path):
    data, plan = trial
    part = {"endpoint": "os", "where": {"z": [2, 3]}, "planned_events": 90, "futility": "z=1"}
    found = carsurv.analyze(data, plan=plan, hypotheses=plan["hypotheses"] | {"part": part})
    found.save_plan(tmp_path / "plan.yaml")
    schema = json.loads((tmp_path / "plan.schema.json").read_text())
    Draft202012Validator(schema).validate(yaml.safe_load((tmp_path / "plan.yaml").read_text()))
    again = carsurv.analyze(data, plan=tmp_path / "plan.yaml")
    assert json.dumps(again.to_dict(), allow_nan=False) == json.dumps(found.to_dict())
    assert found.hypotheses["part"].result.n == (data["z"] > 1).sum()


def test_without_looks_the_corrected_pvalues_are_the_graphs():
    data, plan, _ = replayed(study_of_endpoints({"analysis": None}, hypotheses=None))
    graph = {"os": {"weight": 0.25}, "pfs": {"weight": 0.75, "passes": "os"}}
    found = carsurv.analyze(data, plan=plan, hypotheses=graph, alpha=0.01)
    p = {name: each.tests["logrank"].pvalue for name, each in found.endpoints.items()}
    assert p["pfs"] / 0.75 < p["os"] / 0.25
    assert found.hypotheses["pfs"].adjusted_pvalue == pytest.approx(p["pfs"] / 0.75)
    assert found.hypotheses["os"].adjusted_pvalue == pytest.approx(max(p["pfs"] / 0.75, p["os"]))
    assert "tested together at a one-sided 1%" in repr(found)


def test_a_file_gives_the_columns_that_only_a_hypothesis_names(trial, tmp_path):
    data, plan = trial
    data.assign(marker=data["patient"] % 2, age=data["x"] ** 2).to_csv(tmp_path / "trial.csv")
    own = {"where": "marker=1", "test": "logrank(adjusted=[age])", "weight": 1, "looks": 3}
    found = carsurv.analyze(tmp_path / "trial.csv", plan=plan, hypotheses={"os": own})
    assert found.hypotheses["os"].result.n == 100


@pytest.mark.parametrize(
    ("os", "keys", "message"),
    [
        ({"endpoint": "dfs"}, {}, r"line \d+: hypotheses.os.endpoint: unknown endpoint 'dfs'"),
        ({"arm": 0}, {}, "os.arm: the arms to compare with the control are treatment"),
        ({"where": "size=1"}, {}, "hypotheses.os.where: .*size"),
        ({"where": "z=1", "planned_events": None}, {}, "os: with several looks it needs its `plan"),
        ({"test": "logrnk"}, {}, "hypotheses.os.test: unknown test 'logrnk'"),
        ({"test": "maxcombo"}, {}, "hypotheses.os.test: maxcombo cannot be used with interim"),
        ({"weight": 2}, {}, "hypotheses.os.weight: must be less than or equal to 1"),
        ({}, {"multiplicity": "holm"}, "`hypotheses` share out alpha themselves"),
        (
            {},
            dict.fromkeys(["looks", "earlier_looks", "final"]),
            "pfs.looks: this is for monitoring",
        ),
    ],
)
def test_a_mistake_names_its_hypothesis(trial, write_study, os, keys, message):
    data, plan = trial
    graph = plan["hypotheses"] | {"os": plan["hypotheses"]["os"] | os}
    path = write_study(json.loads(json.dumps(plan | keys | {"hypotheses": graph})), "plan.yaml")
    with pytest.raises(InputError, match=message):
        carsurv.analyze(data, plan=path)


@pytest.mark.parametrize(("key", "value"), [("looks", [30]), ("confidence", 0.9), ("resamples", 9)])
def test_the_endpoints_of_a_graph_share_what_its_decisions_and_tables_do(trial, key, value):
    data, plan = trial
    endpoints = plan["endpoints"] | {"os": plan["endpoints"]["os"] | {key: value}}
    with pytest.raises(InputError, match=f"all the endpoints have the same `{key}`"):
        carsurv.analyze(data, plan=plan | {"endpoints": endpoints})


def test_a_covariate_may_be_constant_in_a_population():
    """With so many terms, all its models share one compiled fitter."""
    terms = ["x", "x > 0", "factor(z)", *(f"x > {cut}" for cut in (0.3, 0.6, 0.9, 1.2))]
    case = {"working_model": terms, "strata": ["z", "x > 0"]}
    graph = {"os": {"where": "x > 0 and z > 1", "weight": 1}}
    study = study_of_endpoints(case, hypotheses=graph, tests=ADJUSTED, n=300)
    assert_same_decisions(study, [0])


def test_a_decision_that_turns_on_the_seed_is_too_close_to_call(trial):
    data, plan = trial
    keys = {"primary": "logrank_design", "resamples": 50}
    first = carsurv.analyze(data, plan=plan, **keys).hypotheses["pfs"]
    at_its_bound = carsurv.analyze(data, plan=plan, alpha=first.adjusted_pvalue, **keys)
    assert at_its_bound.hypotheses["pfs"].too_close and "too close to call" in repr(at_its_bound)


def test_replay_keeps_a_trial_and_its_plan_together(command, write_study, tmp_path):
    flags = f"--out {tmp_path / 'trial.csv'} --save-plan {tmp_path / 'plan.yaml'}"
    path = write_study(study_of_endpoints())
    assert command("replay", path, flags=flags)[0] == 0
    before = (tmp_path / "trial.csv").read_bytes()
    status, _, errors = command("replay", path, flags=f"{flags} --replicate 1")
    assert status == 2 and "is not this plan" in errors
    assert (tmp_path / "trial.csv").read_bytes() == before
    assert "hypotheses:" in command("replay", path)[2]


def test_endpoints_in_rows_with_dates_and_named_arms():
    graph = {
        "high": {"endpoint": "pfs", "arm": 2, "weight": 1, "passes": "os"},
        "os": {"arm": 1, "where": "z > 1"},
    }
    study = study_of_endpoints(hypotheses=graph, n=300, hazard_ratio=0.5, tests="logrank")
    study["designs"]["blocks"]["ratio"] = [1, 1, 1]
    data, plan, _ = replayed(study)
    days = ["entry", "pfs_time", "os_time"]
    data[days], plan["looks"] = (30 * data[days]).round(), [round(30 * k) for k in plan["looks"]]
    wide = carsurv.analyze(data, plan=plan).hypotheses

    def date(day):
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")

    rows = pd.concat(
        data[["z", "x", "population_1"]].assign(
            USUBJID=data["patient"],
            PARAMCD=name.upper(),
            TRT01P=data["arm"].map({0: "placebo", 1: "low", 2: "high"}),
            STARTDT=date(data["entry"]),
            ADT=date(data["entry"] + data[f"{name}_time"]),
            CNSR=1 - data[f"{name}_event"],
        )
        for name in ("pfs", "os")
    )
    for each, arm in zip(plan["hypotheses"].values(), ("high", "low"), strict=True):
        each["arm"] = arm
    plan |= {"treatment": "TRT01P", "control": "placebo", "censor": "CNSR", "entry": None}
    plan |= {
        "start": "STARTDT",
        "end": "ADT",
        "looks": [str(date(k).date()) for k in plan["looks"]],
    }
    plan["endpoints"] = {name: {"where": f"PARAMCD={name.upper()}"} for name in ("pfs", "os")}
    plan["labels"] = {"TRT01P": {"levels": {"low": "Low dose", "high": "High dose"}}}
    found = carsurv.analyze(rows.reset_index(drop=True), plan=plan).hypotheses
    assert [each.arm for each in found.values()] == ["High dose", "Low dose"]
    for name, each in found.items():
        assert each.adjusted_pvalue == pytest.approx(wide[name].adjusted_pvalue)
        assert [k.events for k in each.looks] == [k.events for k in wide[name].looks]
