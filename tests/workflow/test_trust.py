"""A run does what it is told, repairs what is damaged, and harms nothing that is not its own."""

import base64
import json
import os
import re
import shutil
import time
import zipfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest
from support import DATA, ROOT, small_study
from workflows import (
    SUMMARY,
    assert_same_as_in_process,
    carsurv_in,
    contents,
    finished_once,
    make,
    run,
    snakemake,
    stamps,
)

from carsurv import read_replicates
from carsurv.simulation.store.files import read_manifest
from carsurv.workflow import jobs
from carsurv.workflow.folder import CHECKSUMS


def study_data(**changes):
    imbalance = {"covariates": {"z": "bernoulli(0.5)"}, "design": "blocks", "n": 9, "replicates": 9}
    study = small_study(**{"designs": "blocks"} | changes)
    return study | {"theory_patients": 100_000, "imbalance": imbalance, "job_seconds": 0.0007}


@pytest.fixture
def finished(tmp_path_factory):
    folder = finished_once(tmp_path_factory, "finished", study_data())
    assert len(stamps(folder)) >= 2
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path, dirs_exist_ok=True)


def succeed(folder, *flags, study="study.yaml"):
    done = snakemake(folder, "--config", f"study={study}", *flags)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def rewritten(folder, *flags):
    before = stamps(folder, "*")
    succeed(folder, *flags)
    changed = {path for path, stamp in stamps(folder, "*").items() if stamp != before.get(path)}
    return {path.relative_to(folder) for path in changed} & contents(folder).keys()


def test_forceall_makes_every_file_again_and_the_same(folder, finished):
    assert rewritten(folder) == set()
    assert rewritten(folder, "--forceall") == contents(finished).keys()
    assert contents(folder) == contents(finished)


@pytest.mark.parametrize(
    ("rule", "before"),
    [("simulate", {"simulate", "summarize"}), ("summarize", {"summarize"}), ("render", set())],
)
def test_forcing_a_rule_runs_it_and_what_follows(folder, rule, before):
    counts = dict(re.findall(r"^(\w+) +(\d+)$", succeed(folder, "-n", "-R", rule), re.MULTILINE))
    assert counts.keys() == before | {"render", "write_page", "all", "total"}
    assert rule != "simulate" or int(counts[rule]) == len(stamps(folder))


def test_adding_a_test_simulates_only_that(folder, write_study):
    before = stamps(folder) | stamps(folder / "results/replicates/theory", "*")
    shutil.rmtree(folder / ".snakemake")
    path = write_study(study_data(tests=["logrank", "wald_model", "score_calibrated"]))
    succeed(folder, "--until", "summarize", "estimate_theory")
    assert before.items() <= stamps(folder, "*").items()
    added = [read_manifest(file) for file in stamps(folder).keys() - before.keys()]
    assert {test for manifest in added for test in manifest.columns} == {"wald_model"}
    assert_same_as_in_process(path, folder)


def test_delete_all_output(folder):
    succeed(folder, "--delete-all-output")
    assert contents(folder) == {}


def test_one_run_remakes_whatever_is_damaged(folder, finished):
    def damage(pattern, change):
        path = sorted(folder.glob(pattern))[0]
        path.write_bytes(change(path.read_bytes()))
        return path

    def flip(data):
        return data[:-900] + bytes([data[-900] ^ 2]) + data[-899:]

    resaved = damage(SUMMARY, lambda data: b"\xef\xbb\xbf" + data.replace(b",", b";")).read_bytes()
    damage("results/replicates/main/*.parquet", flip)
    damage("results/replicates/theory/*.json", lambda data: data.replace(b"0.1", b"0.9"))
    for pattern in ("results/imbalance/summary.csv", "figures/*.pdf", "results/report.html"):
        damage(pattern, lambda data: data[: len(data) // 2])
    damaged = contents(folder)
    succeed(folder, "--dry-run")
    assert contents(folder) == damaged

    said = succeed(folder)
    assert said.count("Simulating main") == 1 and f"{SUMMARY} has changed" in said
    assert (folder / ".snakemake/carsurv/altered" / SUMMARY).read_bytes() == resaved

    def results(root):
        return {p: data for p, data in contents(root).items() if "replicates" not in p.parts}

    assert results(folder) == results(finished) and "Nothing to be done" in succeed(folder)


@pytest.mark.parametrize(
    "name", [SUMMARY, "results/replicates/main/index.json", "results/main/source.json"]
)
def test_a_truncated_file_is_not_trusted(folder, finished, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:-30])
    assert "Simulating" not in succeed(folder, "--until", "summarize")
    assert contents(folder) == contents(finished)


@pytest.mark.usefixtures("blank_pictures")
def test_a_users_own_files_are_copied_aside_and_named(write_study, tmp_path):
    names = ["results/report.html", "figures/main.png", SUMMARY, "results/main/looks.csv"]
    names += ["results/main/tracebacks.txt", "logs/summarize/main.log"]
    for path in (tmp_path / name for name in names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"My {path.name}")
    study = write_study(small_study(designs="blocks", tests="logrank"))
    done = run(study, tmp_path)
    assert done.returncode == 0 and all(name in done.stderr for name in names), done.stderr
    copies = tmp_path / ".snakemake/carsurv/altered"
    assert f"Copies are in {copies}" in done.stderr
    assert all((copies / name).read_text() == f"My {Path(name).name}" for name in names)

    (tmp_path / names[0]).write_text("My second")
    assert "report-2.html" in succeed(tmp_path, "--delete-all-output")
    pages = sorted(page.read_text() for page in copies.glob("results/*.html"))
    assert pages == ["My report.html", "My second"] and len([*copies.rglob("*.*")]) == 7


@pytest.mark.usefixtures("blank_pictures")
def test_results_from_the_future_do_not_pass_for_an_edited_studys(folder, write_study):
    for path in folder.rglob("*"):
        os.utime(path, (time.time() + 30_000,) * 2)
    path = write_study(study_data() | {"alpha": 0.4})
    said = run(path, folder, "--verbose")
    assert said.returncode == 0 and "two-sided at 40%" in said.stdout
    assert "Simulating" not in said.stderr and "Copies" not in said.stderr
    assert_same_as_in_process(path, folder)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--touch"], "--touch would pass off"),
        (["--allowed-rules", "all", "write_page"], "no result is shown"),
    ],
)
def test_no_flag_of_snakemakes_shows_a_stale_result(folder, write_study, flags, said):
    path = write_study(study_data(replicates=20))
    done = run(path, folder, "--", *flags)
    assert (done.returncode, done.stdout) == (2, "") and said in done.stderr


@pytest.mark.parametrize("flags", [["--dry-run"], ["-R", "write_page"]])
def test_another_workflows_state_is_left_alone(folder, flags):
    state = folder / ".snakemake"
    theirs = {
        state / "locks/0.input.lock": "results/other.txt\n",
        state / "locks/0.output.lock": "half.txt\n",
        state / "incomplete" / base64.urlsafe_b64encode(b"half.txt").decode(): "{}",
    }
    for path, text in theirs.items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    assert "Migrating" not in succeed(folder, *flags)
    assert {path: path.read_text() for path in theirs} == theirs


def test_another_files_results_are_replaced_only_when_asked(folder, finished, write_study):
    other = write_study(small_study(designs="blocks", replicates=5), "other.yaml")
    for flags in ([], ["--", "--delete-all-output"]):
        refused = run(other, folder, *flags)
        assert (refused.returncode, refused.stderr.count("\n")) == (2, 1)
        assert "results/main (of study.yaml)" in refused.stderr and "--replace" in refused.stderr
    assert contents(folder) == contents(finished)

    make(other, folder, flags=["--replace"])
    assert json.loads((folder / "results/main/source.json").read_text())["study_file"] == other.name
    assert "(of other.yaml)" in snakemake(folder, "--config", "study=study.yaml").stderr
    succeed(folder, "replace=true", "--until", "summarize")
    assert (folder / SUMMARY).read_bytes() == (finished / SUMMARY).read_bytes()


@pytest.mark.usefixtures("blank_pictures")
def test_a_second_file_gets_a_page_of_its_own(folder, finished, write_study):
    study = small_study(designs="blocks", replicates=5)
    study["studies"] = {"second": study["studies"]["main"]}
    write_study(study, "more {studies}.yaml")
    said = carsurv_in(folder, "run", "more {studies}.yaml", "--cores", 1).stdout
    assert said.endswith("The report is results/report-more_studies_.html\n")
    assert contents(finished).items() <= contents(folder).items()


@pytest.mark.usefixtures("blank_pictures")
def test_a_renamed_file_keeps_its_results(folder, write_study):
    (folder / "study.yaml").rename(folder / "renamed.yaml")
    succeed(folder, study="renamed.yaml")
    write_study(study_data(title="Edited"), "renamed.yaml")
    assert "Simulating" not in succeed(folder, study="renamed.yaml")
    assert [page.name for page in folder.glob("results/*.html")] == ["report.html"]


@pytest.mark.parametrize("record", ["source.json", "none"])
def test_the_starter_cannot_replace_the_papers_power(tmp_path, record):
    shutil.copytree(ROOT / "results/power", tmp_path / "results/power")
    if record == "none":  # As an earlier release left it.
        (tmp_path / "results/power/source.json").unlink()
    before = contents(tmp_path)
    done = snakemake(
        tmp_path, "--config", f"study={ROOT / 'src/carsurv/cli/templates/starter.yaml'}"
    )
    assert done.returncode == 2 and "would replace results/power" in done.stderr
    assert contents(tmp_path) == before


@contextmanager
def after_the_first_job(change):
    """As a user might, in the middle of a run."""

    def try_step(*job):
        status = usual(*job)
        change()
        return status

    usual = jobs.try_step
    with patch.object(jobs, "try_step", try_step):
        yield


@pytest.mark.parametrize("edited", ["study.yaml", "included.yaml"])
@pytest.mark.usefixtures("blank_pictures")
def test_a_study_that_is_edited_during_its_run_shows_no_result(write_study, tmp_path, edited):
    study = small_study(designs="blocks", tests="logrank")
    parts = {"study.yaml": {"include": "included.yaml"}, "included.yaml": study}
    for name, part in parts.items():
        write_study(part, name)
    path = tmp_path / "study.yaml"
    with after_the_first_job(lambda: write_study(parts[edited] | {"alpha": 0.4}, edited)):
        done = run(path, tmp_path)
    assert (done.returncode, done.stdout) == (2, "") and "changed during the run" in done.stderr
    again = run(path, tmp_path, "--verbose")
    assert "two-sided at 40%" in again.stdout and "Simulating" not in again.stderr


def test_snakemake_too_says_so_unless_only_a_comment_changed(write_study, tmp_path):
    text = write_study(small_study(designs="blocks", tests="logrank")).read_text()
    for addition, status in (("# A remark.", 0), ("alpha: 0.4", 2)):
        with after_the_first_job(partial(write_study, text + addition)):
            done = snakemake(tmp_path, SUMMARY, "--forceall", "--config", "study=study.yaml")
        assert done.returncode == status
        assert ("changed during the run" in done.stderr) == bool(status)


@pytest.mark.parametrize("is_deleted", [False, True])
def test_a_population_that_changes_during_a_run_is_named(write_study, tmp_path, is_deleted):
    (patients := tmp_path / "patients.csv").write_text("age\n" + "50\n61\n72\n" * 20)
    study = small_study(designs="blocks", tests="logrank")
    study["cases"]["one"]["population"] = {"file": patients.name, "columns": ["age"]}
    change = partial(patients.write_text, "age\n" + "40\n61\n72\n" * 20)
    with after_the_first_job(partial(patients.unlink, True) if is_deleted else change):
        done = run(write_study(study), tmp_path)
    assert (done.returncode, done.stdout) == (1, "") and "alidation" not in done.stderr
    assert f"{patients}{': No such file' if is_deleted else ' changed while'}" in done.stderr


def test_a_plugin_that_is_edited_during_a_run_stores_nothing_more(write_study, tmp_path):
    plugin = Path(shutil.copy(DATA / "examples_plugin.py", tmp_path))
    path = write_study(small_study(designs="blocks", tests="plain", replicates=5))
    with after_the_first_job(partial(plugin.write_text, plugin.read_text() + "EDITED = 1\n")):
        done = run(path, tmp_path, "--plugin", plugin)
    assert done.returncode == 1 and f"{plugin} changed during the run" in done.stderr
    assert not (tmp_path / SUMMARY).exists()


@pytest.mark.parametrize("hours", [-9, 0, 9])
def test_results_that_are_put_back_from_another_run_are_not_trusted(
    folder, finished, write_study, hours
):
    """Snakemake's own records then say that they are of the edited study."""
    make(path := write_study(study_data() | {"alpha": 0.4}), folder)
    shutil.copytree(finished / "results", folder / "results", dirs_exist_ok=True)
    for each in (folder / "results").rglob("*"):
        os.utime(each, (time.time() + 3600 * hours,) * 2)
    assert "Copies" not in make(path, folder)
    assert_same_as_in_process(path, folder)


@pytest.mark.parametrize("text", [None, b"", b"\xff\0 a torn line"])
def test_without_its_list_of_checksums_a_run_simulates_no_replicate(folder, finished, text):
    (folder / CHECKSUMS).unlink() if text is None else (folder / CHECKSUMS).write_bytes(text)
    said = make(folder / "study.yaml", folder)
    assert "Simulating main" not in said and "no record of writing" in said
    assert contents(folder) == contents(finished)
    assert "Nothing to be done" in make(folder / "study.yaml", folder)


def test_snakemakes_pictures_lint_and_report_work_and_change_no_result(folder, finished):
    flags = "--config", "study=study.yaml"
    graph = snakemake(folder, *flags, "--dag", "dot").stdout
    assert graph.startswith("digraph") and graph.count('label = "simulate\\n') == len(
        stamps(folder)
    )
    assert snakemake(folder, *flags, "--lint").returncode == 0
    succeed(folder, "--report", "provenance.zip")
    names = {Path(name).name for name in zipfile.ZipFile(folder / "provenance.zip").namelist()}
    assert {"main.png", "report.html"} <= names and contents(folder) == contents(finished)


@pytest.mark.parametrize("harm", ["deleted", "emptied", "truncated"])
@pytest.mark.parametrize("pattern", ["main/*.parquet", "theory/*.json", ".pages/*.json"])
@pytest.mark.usefixtures("blank_pictures")
def test_one_harmed_file_that_only_other_jobs_read_is_made_again(folder, finished, pattern, harm):
    path = sorted((folder / "results/replicates").glob(pattern))[0]
    if harm == "deleted":
        path.unlink()
    else:
        path.write_bytes(path.read_bytes()[: 50 * (harm == "truncated")])
    assert "Nothing to be done" not in succeed(folder) and "Nothing to be done" in succeed(folder)
    found, expected = (read_replicates(f / "results/replicates/main") for f in (folder, finished))
    pd.testing.assert_frame_equal(found, expected)
    assert len(contents(folder)) == len(contents(finished))
