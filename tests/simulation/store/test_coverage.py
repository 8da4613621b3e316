import hashlib
import tempfile
from collections import Counter
from dataclasses import replace
from itertools import product
from operator import itemgetter
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import small_study

from carsurv import PermutedBlock, Urn, read_replicates
from carsurv.inference.statistics.logrank import LogRank
from carsurv.inference.testing.registry import STATISTICS, VARIANCES
from carsurv.inference.variances.closed_form import Calibrated
from carsurv.randomization.registry import DESIGNS
from carsurv.simulation import versions
from carsurv.simulation.cases.draws import DISTRIBUTIONS
from carsurv.simulation.jobs import simulate_study
from carsurv.simulation.store.coverage import (
    FILE_NAMES,
    plan_study,
    read_spans,
    take_inventory,
    write_index,
)
from carsurv.simulation.store.files import run_job
from carsurv.simulation.store.tables import StudyFacts
from carsurv.simulation.study.grid import COORDINATES, Dimensions
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.summaries.rows import csv_text
from carsurv.simulation.summaries.study import summarize
from carsurv.simulation.versions import version_of

TRIO = ["logrank", "logrank_rerandomization", "wald_model"]


def inventory_of(folder):
    return take_inventory(folder.glob(FILE_NAMES))


def plan(study, folder):
    return plan_study(StudyFile.model_validate(study), "main", inventory_of(folder))


def complete(study, folder):
    """Run the missing jobs, and give the (case, design, first replicate, test) that they did."""
    jobs = plan(study, folder).missing
    for name, job in jobs.items():
        run_job(job, folder / name)
    return {
        (cell.scenario.name, cell.design_name, piece.start, test)
        for job in jobs.values()
        for piece in job.pieces
        for cell in piece.cells
        for test in cell.tests
    }


def distinct(done, *positions):
    return {itemgetter(*positions)(each) for each in done}


def stored_results(study, folder):
    stored = plan(study, folder).stored
    rows = summarize(
        StudyFile.model_validate(study), "main", read_spans(folder, inventory_of(folder), stored)
    )["summary"]
    write_index(folder / "index.json", stored, StudyFacts("main", Dimensions([])))
    replicates = read_replicates(folder).astype(dict.fromkeys(COORDINATES[:3], str))
    return csv_text(rows), replicates.sort_values([*COORDINATES, "replicate"], ignore_index=True)


def assert_same_as_afresh(study, folder):
    file, (summary, replicates) = StudyFile.model_validate(study), stored_results(study, folder)
    assert summary == csv_text(summarize(file, "main", simulate_study(file, "main"))["summary"])
    afresh = Path(tempfile.mkdtemp(dir=folder))
    complete(study, afresh)
    pd.testing.assert_frame_equal(replicates, stored_results(study, afresh)[1], check_like=True)


def test_a_tests_settings_count_and_its_label_does_not(tmp_path):
    study = small_study(tests=["own", "maxcombo(variance=design)"], replicates=8)
    study["tests"] = {"own": {"method": "rmst", "tau": 5}}
    complete(study, tmp_path)
    study["tests"]["own"]["label"] = "Mean survival"
    assert not complete(study, tmp_path)
    study["tests"]["own"]["tau"] = 6
    assert distinct(complete(study, tmp_path), 3) == {"own"}
    study["studies"]["main"] |= {"estimates": True, "alternative": "less"}
    assert distinct(complete(study, tmp_path), 3) == {"own"}
    assert_same_as_afresh(study, tmp_path)


def test_only_what_changed_is_simulated(tmp_path):
    study = small_study(
        tests=["logrank", "score_rerandomization"], omit={"blocks": "score_rerandomization"}
    )
    main = study["studies"]["main"]
    assert distinct(complete(study, tmp_path), 0, 1) == {("one", "blocks"), ("one", "minimized")}
    study["cases"]["one"]["label"] = study["designs"]["blocks"]["label"] = main["title"] = "New"
    main |= {"alpha": 0.01, "alternative": "less"}
    assert complete(study, tmp_path) == set()
    main["cases"] = ["two", "one"]
    assert distinct(complete(study, tmp_path), 0, 1) == {("two", "blocks"), ("two", "minimized")}
    study["cases"]["two"]["censoring_time"] = 0.01
    assert distinct(complete(study, tmp_path), 0, 1) == {("two", "blocks"), ("two", "minimized")}
    main["resamples"] = 39
    assert distinct(complete(study, tmp_path), 1, 3) == {("minimized", "score_rerandomization")}
    main["replicates"] = 55
    assert distinct(complete(study, tmp_path), 2) == {40}
    assert_same_as_afresh(study, tmp_path)
    main["tests"] = ["wald_model", *main["tests"]]
    assert distinct(complete(study, tmp_path), 2, 3) == {(0, "wald_model")}
    assert_same_as_afresh(study, tmp_path)
    main |= {"replicates": 7, "tests": main["tests"][::2]}
    assert complete(study, tmp_path) == set()
    assert_same_as_afresh(study, tmp_path)


@settings(max_examples=15)
@given(
    st.lists(st.tuples(st.integers(1, 12), st.sets(st.sampled_from(TRIO), min_size=1)), max_size=4)
)
def test_any_history_of_edits_ends_in_the_same_results(tmp_path_factory, history):
    folder, done = tmp_path_factory.mktemp("history"), Counter()
    for replicates, tests in [*history, (10, TRIO)]:
        study = small_study(replicates=replicates, tests=sorted(tests), designs="blocks", theta=0)
        study["cases"]["one"] |= {"entry_time": "uniform(0, 9)", "analysis": {"events": 15}}
        for job in plan(study, folder).missing.values():
            for [cell], start, stop in job.pieces:
                done.update(product(cell.tests, range(start, stop)))
        complete(study, folder)
    assert set(done.values()) == {1}
    assert_same_as_afresh(study, folder)


@pytest.mark.parametrize(
    ("part", "expected"),
    [
        (LogRank, {("blocks", "logrank"), ("minimized", "logrank")}),
        (Calibrated, {("blocks", "score_calibrated"), ("minimized", "score_calibrated")}),
        (PermutedBlock, {("blocks", "logrank"), ("blocks", "score_calibrated")}),
        (Urn, set()),
    ],
)
def test_a_new_version_discards_only_what_used_the_old(tmp_path, monkeypatch, part, expected):
    complete(small_study(), tmp_path)
    monkeypatch.setattr(part, "version", 2)
    assert distinct(complete(small_study(), tmp_path), 1, 3) == expected


def test_a_new_version_of_a_draw(tmp_path, monkeypatch):
    study = small_study(cases=["one", "two"])
    study["cases"]["two"]["censoring_time"] = "weibull(shape=2, scale=9)"
    complete(study, tmp_path)
    monkeypatch.setitem(DISTRIBUTIONS, "weibull", replace(DISTRIBUTIONS["weibull"], version=2))
    assert distinct(complete(study, tmp_path), 0) == {"two"}


def test_a_design_with_no_version_goes_by_its_source():
    class Unversioned(Urn):
        pass

    source = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()
    assert versions.of_design(Urn()) == {"design urn": 1}
    assert versions.of_design(Unversioned()) == {"design urn": f"1+{source[:16]}"}


def test_a_stored_file_can_be_made_again_from_what_is_still_wanted(tmp_path):
    complete(small_study(), tmp_path)
    study = small_study(replicates=9, designs="blocks", tests="logrank")
    [(name, job)] = plan(study, tmp_path).finished.items()
    assert list(job.runs) == ["logrank"] and [p[1:] for p in job.pieces] == [(0, 9)]
    run_job(job, tmp_path / name)
    assert complete(study, tmp_path) == set()
    # The whole job now needs another name, or it would overwrite a file that is in use.
    assert name not in plan(small_study(), tmp_path).missing
    complete(small_study(), tmp_path)
    assert_same_as_afresh(small_study(), tmp_path)


def test_a_lost_chunk_alone_is_made_again(tmp_path):
    study = small_study() | {"job_seconds": 0.0005}
    complete(study, tmp_path)
    files = sorted(tmp_path.glob("*.parquet"))
    assert len(files) > 2
    files[1].write_bytes(files[1].read_bytes()[:-20])
    assert inventory_of(tmp_path).damaged == [files[1].name]
    assert len(plan(study | {"job_seconds": 20}, tmp_path).missing) == 1
    complete(study | {"job_seconds": 20}, tmp_path)
    assert_same_as_afresh(study, tmp_path)


def test_ten_thousand_cells_make_few_jobs(tmp_path):
    study = small_study(
        n={"from": 100, "to": 590, "step": 10},
        theta={"from": 0.01, "to": 1, "step": 0.01},
        replicates=1000,
    )
    jobs = plan(study, tmp_path).missing.values()
    assert (
        sum(len(p.cells) * (p.stop - p.start) for job in jobs for p in job.pieces) == 10_000 * 1000
    )
    assert (
        max(job.seconds for job in jobs) <= 20.5
        and sum(job.seconds for job in jobs) / len(jobs) > 10
    )


def test_no_part_of_ours_goes_by_its_file_so_moving_one_discards_no_result():
    parts = [*STATISTICS.values(), *map(type, VARIANCES.values()), *DESIGNS.values()]
    assert [part for part in parts if not isinstance(version_of(part), int)] == []
