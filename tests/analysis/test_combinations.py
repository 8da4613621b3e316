"""The features of `analyze` together: each hypothesis is the plain analysis of its own patients."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from support import noted

import carsurv

pytestmark = pytest.mark.usefixtures("unmeasured", "example_plugins")
BASIS = {"treatment": "arm", "control": "placebo", "design": "permuted_block(ratio=[1,1,1])"}
BASIS |= {"strata": "stage", "covariates": "age", "alternative": "less", "resamples": 200}
BASIS |= {"event_value": 1, "competing_value": 2}
HYPOTHESES = {
    "a": {"endpoint": "pfs", "arm": "high", "weight": 0.6, "passes": {"b": 0.5, "c": 0.5}},
    "b": {"endpoint": "os", "arm": "low", "where": "marker=1", "weight": 0.4, "passes": "d"},
    "c": {"endpoint": "pfs", "arm": "low", "test": "incidence(time=6,margin=0.1,adjusted=true)"},
    "d": {"endpoint": "os", "arm": "high", "test": "one_step(variance=design)"},
}
PLAN = BASIS | {"primary": "logrank(margin=1.15,adjusted=true)", "subgroups": "marker"}
PLAN["endpoints"] = {name: {"time": name, "event": f"{name}_status"} for name in ("pfs", "os")}
LOOKS = [16, 26]


@pytest.fixture(scope="module")
def trial():
    rng, n = np.random.default_rng(5), 300
    data = pd.DataFrame({"entry": np.sort(rng.uniform(0, 18, n)), "age": rng.normal(60, 9, n)})
    data["stage"], data["marker"] = rng.integers(2, size=(2, n))
    arms = {"control": "placebo", "treated": ["low", "high"]}
    data["arm"] = carsurv.randomize(data, design=BASIS["design"], strata="stage", seed=1, **arms)
    effect = data["arm"].map({"placebo": 0, "low": 0.3, "high": 0.9})
    risk = np.exp(0.03 * (data["age"] - 60) + 0.6 * data["stage"] - effect)
    for name, mean in (("pfs", 10), ("os", 25)):
        ends = [rng.uniform(20, 60, n), rng.exponential(mean / risk), rng.exponential(70, n)]
        data[name], data[f"{name}_status"] = np.min(ends, axis=0), np.argmin(ends, axis=0)
    return data.round(3)


def alone(data, hypothesis):
    time, status = hypothesis["endpoint"], f"{hypothesis['endpoint']}_status"
    if look := hypothesis["result_look"]:
        data = data[data["entry"] <= LOOKS[look - 1]].copy()
        longest = LOOKS[look - 1] - data["entry"]
        data.loc[data[time] > longest + 1e-9, status] = 0
        data[time] = np.minimum(data[time], longest)
    keys = {"tests": hypothesis["test"], "treated": hypothesis["arm"], "where": hypothesis["where"]}
    [result] = carsurv.analyze(
        data, **BASIS, **keys, entry="entry", time=time, event=status
    ).tests.values()
    return result


@pytest.mark.parametrize("has_looks", [False, True])
def test_all_the_features_at_once(trial, has_looks, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plan = PLAN | {"entry": "entry", "hypotheses": HYPOTHESES}
    if has_looks:
        graph = {name: each | {"planned_events": 220} for name, each in HYPOTHESES.items()}
        plan |= {"looks": LOOKS, "hypotheses": graph, "earlier_looks": "recomputed"}
    trial.to_csv("trial.csv", index=False)
    (tmp_path / "plan.yaml").write_text(yaml.safe_dump(plan))
    flags = "trial.csv --json --plan"
    status, out, errors = command(
        "analyze", flags=f"{flags} plan.yaml --save-plan saved.yaml --report report.md"
    )
    assert status == 0, errors
    assert json.loads(command("analyze", flags=f"{flags} saved.yaml")[1]) == json.loads(out)
    found, report = json.loads(out)["hypotheses"], (tmp_path / "report.md").read_text("utf-8")
    for each in found.values():
        expected, keys = alone(trial, each), ("statistic", "estimate", "lower", "upper", "n")
        numbers = [each["result"][key] for key in keys]
        assert numbers == pytest.approx([getattr(expected, key) for key in keys])
        assert f"{abs(expected.estimate):.3f} (" in report
    assert "| plug-in one_step |" in report and "with --plugin" in report
    assert found["a"]["rejected"] and found["a"]["result_look"] == (1 if has_looks else None)


def test_a_pair_or_a_population_may_have_no_competing_event(trial):
    is_lost = (trial["os_status"] == 2) & (trial["arm"] != "high")
    data = trial.assign(os_status=trial["os_status"].mask(is_lost, 0))
    keys = BASIS | {"time": "os", "event": "os_status", "tests": "logrank"}
    found = carsurv.analyze(data, **keys)
    assert found.arms["competing_events"].astype(bool).to_dict() == {
        "placebo": False,
        "high": True,
        "low": False,
    }
    without = carsurv.analyze(data, **keys | {"competing_value": None})
    assert found.to_frame()["statistic"].equals(without.to_frame()["statistic"])
    with pytest.raises(carsurv.InputError, match="unknown value '3'"):
        carsurv.analyze(data, **keys | {"competing_value": [2, 3]})


@pytest.mark.filterwarnings("error::FutureWarning")
def test_nothing_is_said_of_what_the_plan_lacks(trial):
    plan = PLAN | {"entry": "entry", "looks": LOOKS[:1], "subgroups": None, "primary": "logrank"}
    plan["endpoints"] = PLAN["endpoints"] | {"os": PLAN["endpoints"]["os"] | {"primary": "gray"}}
    found = carsurv.analyze(trial, plan=plan, planned_events=220)
    assert "Power at the trend" in str(found) and "Power at HR" not in str(found)
    estimates = found.to_frame()["estimate"]
    assert estimates.index.names == ["endpoint", "arm", "test"]
    assert estimates.isna().tolist() == [False, False, True, True]
    graph = {"os": {"arm": "low", "weight": 1, "looks": 2}}
    assert noted(carsurv.analyze(trial, plan=plan, hypotheses=graph), "conditional power") is None
