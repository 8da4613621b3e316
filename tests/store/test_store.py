import pandas as pd
import pytest
from support import DATA, small_study

from carsurv import InputError, read_replicates
from carsurv.simulation.summary import csv_text, read_summary, simulate_study, summarize
from carsurv.store import replicate_files
from carsurv.store.coverage import plan_study, read_spans, take_inventory, write_index
from carsurv.store.replicate_files import DamagedFile, run_job
from carsurv.study.loading import load_study_file
from carsurv.study.model import StudyFile


def plan(study, folder):
    return plan_study(StudyFile.model_validate(study), "main", take_inventory(folder)[0])


def complete(study, folder):
    """Run the missing jobs, and give the (case, design, first replicate) that they covered."""
    jobs = plan(study, folder).jobs
    for name, job in jobs.items():
        run_job(job, folder / name)
    pieces = [piece for job in jobs.values() for piece in job.pieces]
    return {(cell.scenario.name, cell.design_name, p.start) for p in pieces for cell in p.cells}


def assert_same_as_in_process(study, folder):
    file, stored = StudyFile.model_validate(study), plan(study, folder).stored
    rows = summarize(file, "main", read_spans(folder, stored))
    assert csv_text(rows) == csv_text(summarize(file, "main", simulate_study(file, "main")))
    write_index(folder, stored)
    assert len(read_replicates(folder)) == sum(
        r["replicates"] for r in rows if r["test"] == "logrank"
    )


def test_only_what_changed_is_simulated(tmp_path):
    study = small_study(
        tests=["logrank", "score_rerandomization"], omit={"blocks": "score_rerandomization"}
    )
    main = study["studies"]["main"]
    assert complete(study, tmp_path) == {("one", "blocks", 0), ("one", "minimized", 0)}
    study["cases"]["one"]["label"] = study["designs"]["blocks"]["label"] = main["title"] = "New"
    main |= {"alpha": 0.01, "alternative": "less"}
    assert complete(study, tmp_path) == set()
    main["cases"] = ["two", "one"]
    assert complete(study, tmp_path) == {("two", "blocks", 0), ("two", "minimized", 0)}
    study["cases"]["two"]["censoring_time"] = 0.01
    assert complete(study, tmp_path) == {("two", "blocks", 0), ("two", "minimized", 0)}
    main["resamples"] = 39
    assert complete(study, tmp_path) == {("one", "minimized", 0), ("two", "minimized", 0)}
    main["replicates"] = 55
    assert {start for _, _, start in complete(study, tmp_path)} == {40}
    assert_same_as_in_process(study, tmp_path)
    main["replicates"] = 7
    assert complete(study, tmp_path) == set()
    assert_same_as_in_process(study, tmp_path)


def test_a_lost_chunk_alone_is_made_again(tmp_path):
    study = small_study() | {"job_seconds": 0.0005}
    complete(study, tmp_path)
    files = sorted(tmp_path.glob("*.parquet"))
    assert len(files) > 2
    files[1].write_bytes(files[1].read_bytes()[:-20])
    assert take_inventory(tmp_path)[1] == [files[1]]
    assert len(plan(study | {"job_seconds": 20}, tmp_path).jobs) == 1
    complete(study | {"job_seconds": 20}, tmp_path)
    assert_same_as_in_process(study, tmp_path)


def test_damage_inside_a_file_is_found(tmp_path):
    study = small_study(replicates=2000)
    complete(study, tmp_path)
    [path] = tmp_path.glob("*.parquet")
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(DamagedFile):
        list(read_spans(tmp_path, plan(study, tmp_path).stored))


def test_a_newer_format_is_refused_and_kept(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(replicate_files, "FORMAT", 99)
        complete(small_study(), tmp_path)
    with pytest.raises(InputError, match="newer carsurv"):
        take_inventory(tmp_path)


def test_ten_thousand_cells_make_few_jobs(tmp_path):
    study = small_study(
        n={"from": 100, "to": 590, "step": 10},
        theta={"from": 0.01, "to": 1, "step": 0.01},
        replicates=1000,
    )
    jobs = plan(study, tmp_path).jobs.values()
    assert (
        sum(len(p.cells) * (p.stop - p.start) for job in jobs for p in job.pieces) == 10_000 * 1000
    )
    assert (
        max(job.seconds for job in jobs) <= 20.5
        and sum(job.seconds for job in jobs) / len(jobs) > 10
    )


def test_files_of_format_1_still_open():
    folder = DATA / "format-1"
    assert list(load_study_file(folder / "study.yaml").studies) == ["main"]
    summary, replicates = read_summary(folder / "summary.csv"), read_replicates(folder)
    rejected = (replicates["logrank"].abs() > 1.959964).groupby(
        [replicates["design"], replicates["theta"]], observed=True
    )
    expected = summary.query("test == 'logrank'").set_index(["design", "theta"])["rejections"]
    assert rejected.sum().to_dict() == expected.to_dict()
    assert len(replicates) == len(pd.read_parquet(next(folder.glob("*.parquet")))) == 160
