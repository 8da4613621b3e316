import numpy as np
import pytest
from support import ROOT, small_study, summary_rows

from carsurv import analyze, run_study
from carsurv.inference.testing.registry import TESTS, text_of
from carsurv.paper.reproduction import compare_rates
from carsurv.simulation import engine
from carsurv.simulation.engine import simulate
from carsurv.simulation.replay import replay
from carsurv.simulation.sizing.search import Sizer
from carsurv.simulation.study.grid import cells
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.study.model import StudyFile

AWKWARD = {
    "covariates": {
        "z": "bernoulli(0.5)",
        "x": "normal(0, 1)",
        "time": "categorical([0.9, 0.07, 0.03])",
    },
    "entry_time": "uniform(0, 20)",
    "event_time": "ceil(exponential(rate=0.1 * exp(theta*treated + z)))",
    "analysis": {"events": 30},
    "strata": ["z", "time"],
    "working_model": ["x**2", "factor(time)"],
}

ADJUSTED = ["logrank(adjusted=true,margin=1.3)", "maxcombo(adjusted=[x**2,factor(z)])"]
ADJUSTED += [
    "logrank(flexible=true,margin=1.3)",
    "maxcombo(flexible=true,adjusted=[x**2,factor(z)])",
]


def grid(case=None, **changes):
    study = small_study(**{"tests": [*TESTS, *ADJUSTED]} | changes)
    study["cases"]["one"] |= case or {}
    return cells(StudyFile.model_validate(study), "main")


def statistics(some, *bounds):
    found = {}
    for start, stop in bounds:
        for batch in simulate(some, 7, 19, start, stop):
            for test, result in batch.results.items():
                keys = [(batch.cell.coordinates, test, number) for number in batch.numbers]
                found |= zip(keys, map(float.hex, result.statistic), strict=True)
    return found


@pytest.mark.parametrize("case", [{}, AWKWARD, {"censoring_time": "uniform(5, 30 - 9*treated)"}])
def test_chunks_order_other_cells_and_other_tests_change_no_bit(case):
    every = grid(case)
    whole = statistics(every, (0, 21))
    assert sum(value != "nan" for value in whole.values()) > 0.95 * len(whole)
    assert statistics(every[::-1], (13, 21), (0, 1), (1, 13)) == whole
    for test in (*TESTS, *ADJUSTED):
        for cell in grid(case, tests=test)[2:]:
            assert statistics([cell], (2, 5)).items() <= whole.items()


@pytest.mark.parametrize(
    "case",
    [
        {},
        AWKWARD,
        {
            "event_time": "where(z, inf, exponential(mean=1 + theta*treated))",
            "censoring_time": None,
            "working_model": "x",
        },
    ],
)
def test_analysing_a_replay_gives_the_stored_statistics(case, unmeasured):
    closed = [name for name, test in TESTS.items() if not test.resamples] + ADJUSTED
    cell = grid(case, tests=closed)[1]
    found, stored = replay(cell, 7, 19, 11), statistics([cell], (0, 12))
    columns = {"time": "time", "event": "event", "treatment": "treated", "control": 0}
    again = analyze(
        found.data,
        **columns,
        strata=found.strata,
        covariates=found.covariates,
        design=cell.design,
        rows_in_order=True,
        tests=list(map(text_of, found.tests.values())),
    )
    for test, result in zip(closed, again.tests.values(), strict=True):
        assert result.statistic == pytest.approx(
            float.fromhex(stored[cell.coordinates, test, 11]), abs=1e-9
        )


def test_a_cut_during_enrolment_keeps_the_batch_whole(monkeypatch):
    shapes, run_tests = [], engine.run_tests

    def noting_shapes(wanted, sides):
        shapes.extend(comparison.treated.shape for comparison, _ in wanted)
        return run_tests(wanted, sides)

    monkeypatch.setattr(engine, "run_tests", noting_shapes)
    [batch] = simulate(grid(AWKWARD, designs="blocks", theta=0), 7, 19, 0, 40)
    assert len(set(batch.patients)) > 5 and shapes == [(40, 60)]


def test_failures_are_counted_and_are_not_non_rejections():
    study = small_study(
        n=8, theta=3, designs="blocks", replicates=300, tests="logrank", alpha=[0.05, 0.2]
    )
    study["cases"]["one"]["censoring_time"] = 0.2
    file = StudyFile.model_validate(study)
    [batch] = simulate(cells(file, "main"), 7, 19, 0, 300)
    z = batch.results["logrank"].statistic
    for row, critical in zip(
        summary_rows(file, "main", [batch]), (1.959964, 1.281552), strict=True
    ):
        assert row["failed"] == np.isnan(z).sum() > 10 and row["replicates"] == 300
        assert row["rate"] == pytest.approx((abs(z[~np.isnan(z)]) > critical).mean())
        assert row["failures"] == f"no_events={row['failed']}"
        assert row["mean_events"] == pytest.approx(batch.events.mean())


def test_one_sided_rejections_add_up(write_study):
    study = small_study(
        alpha=[0.05, 0.1], alternative=["two-sided", "less", "greater"], replicates=200
    )
    total = run_study(write_study(study)).groupby(["alternative", "alpha"])["rejections"].sum()
    assert total["less", 0.05] + total["greater", 0.05] == total["two-sided", 0.1]
    assert total["greater", 0.05] > 5 * total["less", 0.05]


def test_the_papers_closed_form_cells_at_a_fifth_of_the_size(write_study):
    data = (
        load_study_file(ROOT / "config" / "config.yaml").restricted_to("table1", "table2").as_data()
    )
    for study in data["studies"].values():
        study |= {
            "n": 200,
            "replicates": 2000,
            "tests": [t for t in study["tests"] if "boot" not in t],
        }
    z = compare_rates(run_study(write_study(data)))["z"].dropna()
    assert len(z) == 164 and z.abs().max() < 4


def test_a_size_has_its_power_in_fresh_replicates(write_study):
    [cell] = grid(designs="blocks", theta=0.5)
    sizer = Sizer(cell.scenario, 0.5, 0.8, ("two-sided", 0.05), 60, 1, 19)
    tests = {name: TESTS[name] for name in ("logrank", "logrank_calibrated")}
    plain, calibrated = (sizer.find(cell.design, test, tests).size for test in tests)
    assert calibrated.lower < calibrated.n < calibrated.upper < plain.lower
    study = small_study(
        designs="blocks", theta=0.5, n=calibrated.n, tests="logrank_calibrated", replicates=5000
    )
    assert run_study(write_study(study))["rate"][0] == pytest.approx(0.8, abs=0.025)
