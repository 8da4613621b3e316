"""What a monitoring committee is told of a real trial, and what studies report of the same."""

import json

import numpy as np
import pytest
from scipy import optimize, stats
from support import monitored_study, noted, warned_of

import carsurv
from carsurv import InputError, analyze
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.study.warnings import study_warnings
from carsurv.simulation.summaries.rows import families_of

pytestmark = pytest.mark.usefixtures("unmeasured")
STUDY = monitored_study(hazard_ratio=0.55, tests="logrank")
PLAN = {"time": "time", "event": "event", "treatment": "treated", "control": 0, "entry": "entry"}
PLAN |= {"strata": "z", "covariates": "x", "design": "permuted_block", "alternative": "less"}
PLAN |= {"planned_events": [40, 80, 130], "resamples": 200, "tests": "logrank"}
TESTS = ["logrank", "logrank_design", "logrank(adjusted=true)", "logrank(margin=1.2)"]


@pytest.fixture(scope="module")
def trial():
    return carsurv.simulate_trial(STUDY, replicate=2)


@pytest.fixture(scope="module")
def dates(trial):
    return np.sort((trial.entry + trial.time)[trial.event == 1])[[39, 79, 129]].tolist()


def test_conditional_power_by_hand(trial, dates):
    plan = PLAN | {"looks": dates[:1], "tests": TESTS, "planned_events": 130}
    result = analyze(trial, **plan, planned_hazard_ratio=0.6)
    t, first = 40 / 130, result.looks["logrank"][0].bound
    both = stats.multivariate_normal(cov=[[1, t**0.5], [t**0.5, 1]], seed=1)
    final = optimize.brentq(lambda bound: both.cdf([first, bound]) - 0.975, 1, 3)
    assert not result.after_stopping and noted(result, "conditional power") == [130]
    # A narrow interval shows the standard error at the estimate.
    narrow = analyze(trial, **plan, confidence=0.51).tests
    for name, [look] in result.looks.items():
        test = narrow[name]
        error = np.log(test.upper / test.lower) / 2 / stats.norm.ppf(0.755)
        planned = np.log(0.6 / (test.margin or 1)) / error
        for found, mean in (
            (look.conditional_power, look.statistic),
            (look.conditional_power_planned, planned),
        ):
            centre = look.statistic * t**0.5 + mean / t**0.5 * (1 - t)
            expected = stats.norm.cdf((-final - centre) / (1 - t) ** 0.5)
            assert found == pytest.approx(expected, abs=1e-4 if mean == look.statistic else 0.003)


def test_a_list_of_events_gives_the_looks_to_come(trial, dates, tmp_path):
    result = analyze(trial, **PLAN, looks=dates[0] - 0.2, spending="power(rho=2)")
    assert noted(result, "conditional power") == [80, 130]
    result.save_plan(tmp_path / "plan.yaml")
    assert analyze(trial, plan=tmp_path / "plan.yaml").to_dict() == result.to_dict()
    later = analyze(trial, **PLAN | {"planned_events": "80,130"}, looks=dates[0])
    assert noted(later, "conditional power") == [80, 130]


def test_a_repeated_interval_is_the_tests_own_at_the_bounds_level(trial, dates):
    tests = [*TESTS, "rmst(tau=6)"]
    found = analyze(trial, **PLAN | {"tests": tests}, looks=dates[:2], spending="pocock").looks
    for name, (_, look) in found.items():
        plan = PLAN | {"tests": name, "confidence": 1 - 2 * look.bound_p}
        own = analyze(trial, **plan, looks=dates[:2]).tests[name]
        assert (look.repeated_lower, look.repeated_upper) == pytest.approx(
            (own.lower, own.upper), abs=0.006
        )
    assert np.isnan(found["rmst(tau=6)"][0].conditional_power)


def test_a_stop_at_the_first_look_keeps_its_naive_results(trial, dates):
    plan = PLAN | {"tests": [*TESTS, "rmst(tau=9)", "modest(t_star=3)"], "confidence": 0.9}
    result = analyze(trial, **plan, looks=dates[1], final=True)
    for name, naive in result.tests.items():
        ours = result.after_stopping[name]
        for key in ("pvalue", "estimate", "lower", "upper"):
            assert getattr(ours, key) == pytest.approx(getattr(naive, key), abs=1e-6)


def test_the_corrected_result_leads_the_report(trial, dates, tmp_path):
    labels = {"treated": {"levels": {0: "placebo", 1: "drug"}}}
    plan = PLAN | {"tests": "logrank(adjusted=true)", "earlier_looks": "recomputed"}
    result = analyze(
        trial, **plan, looks=dates, spending="pocock", time_unit="months", labels=labels
    )
    stopped = result.after_stopping[result.primary]
    result.report(tmp_path / "a.md")
    lead = (tmp_path / "a.md").read_text().split("\n\n")[2]
    assert (
        lead.startswith("For drug against placebo")
        and f"at month {dates[stopped.look - 1]:.6g}" in lead
    )
    assert f"Allowing for the looks, the adjusted hazard ratio was {stopped.estimate:.3f}" in lead
    assert {"pvalue", "estimate", "lower", "upper"} <= result.to_dict()["after_stopping"][
        result.primary
    ].keys()
    analyze(trial, **plan, looks=dates[0]).report(tmp_path / "a.md")
    lead = (tmp_path / "a.md").read_text().split("\n\n")[2]
    assert (
        "For arm 1 against arm 0" in lead and "at time" in lead and "conditional power is" in lead
    )


def test_late_events_move_no_bound_that_was_used(trial, dates):
    plan = PLAN | {"tests": "logrank_design", "spending": "pocock", "alpha": 0.001}
    early = trial.assign(event=trial.event * (trial.index % 7 > 0))
    before = analyze(early, **plan, looks=dates[:2])
    used = " ".join(before.notes).partition("used_bounds='")[2].partition("'")[0]
    moved, kept = (analyze(trial, **plan, looks=dates, used_bounds=each) for each in (None, used))
    first, second, third = (
        [k.bound for k in r.looks["logrank_design"][:2]] for r in (before, moved, kept)
    )
    assert abs(first[0] - second[0]) > 0.02 and third == pytest.approx(first, abs=1e-4)
    assert analyze(trial, plan=kept.plan).to_frame("looks").equals(kept.to_frame("looks"))


def test_each_hypothesis_has_its_own_where_that_is_defined(trial, dates):
    graph = {
        "all_": {"weight": 1, "passes": "late"},
        "late": {"where": "z>1", "planned_events": [60, 100]},
    }
    plan = PLAN | {"hypotheses": graph, "primary": "logrank"}
    alone = analyze(trial, **PLAN, looks=dates)
    found = analyze(trial, **plan, looks=dates).hypotheses
    assert found["all_"].after_stopping == alone.after_stopping["logrank"]
    assert found["all_"].looks[0].conditional_power == alone.looks["logrank"][0].conditional_power
    assert np.isnan(
        [found["late"].looks[0].conditional_power, found["late"].looks[0].repeated_lower]
    ).all()
    result = analyze(trial, **plan, looks=dates, alpha=1e-9, final=True)
    assert result.hypotheses["late"].after_stopping is None
    assert (
        "never held any alpha" in " ".join(result.notes) and "after stopping" in str(result).lower()
    )


def test_a_milestone_with_few_at_risk_is_warned_of(trial, dates):
    time = round(dates[0] - 3)
    result = analyze(trial, **PLAN | {"tests": f"milestone(time={time})"}, looks=dates[:2])
    assert warned_of(result).count("few at risk") == noted(result, "few at risk")[0] == 1
    study = monitored_study(
        {"analysis": {"time": [19, 30]}}, tests="milestone(time=18)", replicates=5
    )
    assert "under 15 at risk at 18" in " ".join(study_warnings(load_study_file(study), "main"))
    with pytest.warns(UserWarning, match="rejects too often"):
        carsurv.run_study(study)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"spending": "power"}, "power needs `rho`"),
        ({"spending": "cumulative=0.01,0.005,0.025"}, "must rise"),
        ({"spending": "cumulative=0.001,0.01,0.05"}, "must end at alpha, 0.025"),
        ({"spending": "cumulative=0.025"}, "has 1 value for 2 looks"),
        ({"planned_events": [80, 40]}, "must rise"),
        ({"planned_events": "1,300"}, "write 1300"),
        ({"used_bounds": [3, 2.5, 2]}, "has had 2 looks"),
        ({"used_bounds": 0.001}, "give each as a z"),
        ({"futility": "conditional_power=10"}, "less than 1"),
        (
            {"futility": "conditional_power=0.1", "tests": "rmst(tau=6)"},
            r"rmst\(tau=6\) has no conditional power",
        ),
    ],
)
def test_mistakes(trial, dates, keys, said):
    with pytest.raises(InputError, match=said):
        analyze(trial, **PLAN | keys, looks=dates[:2])


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        (
            {"spending": {"cumulative": [0.01, 0.025]}},
            "studies.main.spending: `cumulative` has 2 values for 3",
        ),
        (
            {"futility": {"conditional_power": 0.1}, "tests": "modest(t_star=3)"},
            "has no conditional power",
        ),
    ],
)
def test_mistakes_in_a_study(command, write_study, keys, said):
    status, _, errors = command("check", write_study(monitored_study(**keys)))
    assert status == 2 and said in errors


def test_a_study_stops_for_futility_where_its_trials_conditional_power_is_low(
    write_study, command, tmp_path
):
    rule = {
        "futility": {"conditional_power": 0.2},
        "spending": {"cumulative": [0.001, 0.01, 0.025]},
    }
    study = monitored_study(tests="logrank(adjusted=true)", hazard_ratio=0.8, replicates=6, **rule)
    [batch] = carsurv.simulate(study, progress=False)._batches
    [family] = families_of(batch).values()
    powers = family.sequential_tests[0].conditional_power(0, "less", np.full(6, 0.025))
    assert (family.decide(("less", 0.025))[0].outcomes[:, 0] == 2).tolist() == (
        powers < 0.2
    ).tolist()
    assert (powers < 0.2).any() and (powers > 0.2).any()
    for k in range(2):
        files = tmp_path / "a.csv", tmp_path / f"{k}.yaml"
        command(
            "replay",
            write_study(study),
            "--replicate",
            k,
            "--out",
            files[0],
            "--save-plan",
            files[1],
        )
        result = json.loads(command("analyze", files[0], "--plan", files[1], "--json")[1])
        [(look, *_)] = result["looks"].values()
        assert look["conditional_power"] == pytest.approx(powers[k]) and look["futile"] == (
            powers[k] < 0.2
        )


def test_a_study_reports_the_corrected_estimate_beside_the_naive():
    case = {"event_time": "exponential(rate=0.012 * exp(theta*treated + z))"}
    study = monitored_study(case, tests="logrank_stratified", hazard_ratio=0.5, spending="pocock")
    study["studies"]["main"] |= {"estimates": True, "replicates": 2000}
    result = carsurv.simulate(study | {"theory_patients": 200_000}, progress=False)
    [row] = result.estimates.itertuples()
    assert abs(row.corrected_median - row.truth) < 3 * row.corrected_median_mcse < -row.bias
    assert row.corrected_coverage == pytest.approx(0.95, abs=0.015)
    assert "Coverage, corrected" in result.tables("estimates")
