"""The real Snakemake workflow, on small studies."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
from support import CARSURV, ROOT, carsurv, small_study

from carsurv import run_study
from carsurv.simulation.summary import read_summary
from carsurv.study.loading import load_study_file


def stamps(folder, pattern="*.parquet"):
    return {path: path.stat().st_mtime_ns for path in folder.rglob(pattern) if path.is_file()}


def finish(path, out, cores=2, **options):
    done = carsurv("run", path, "--out", out, "--cores", cores, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def assert_same_as_in_process(path, out):
    expected = run_study(path)
    summaries = [
        read_summary(out / "results" / name / "summary.csv") for name in expected["study"].unique()
    ]
    pd.testing.assert_frame_equal(pd.concat(summaries, ignore_index=True), expected)


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def test_edits_redo_only_what_they_touch(write_study, tmp_path):
    # A copy of the checkout, whose source this test can edit.
    checkout, out = tmp_path / "checkout", tmp_path / "it's {an} $out folder"
    for name in ("src", "workflow"):
        shutil.copytree(ROOT / name, checkout / name)
    shutil.copy(ROOT / "Snakefile", checkout)
    options = {"env": os.environ | {"PYTHONPATH": str(checkout / "src")}}
    study = small_study(designs="blocks")
    study["imbalance"] = {
        "covariates": {"z": "bernoulli(0.5)"},
        "design": "blocks",
        "n": 40,
        "replicates": 50,
    }
    path = write_study(study)
    finish(path, out, **options)
    assert_same_as_in_process(path, out)
    assert sorted(p.name for p in (out / "results").iterdir()) == [
        "imbalance",
        "main",
        "replicates",
        "report.html",
        "theory",
    ]
    everything = stamps(out / "results", "*")
    assert (
        "Nothing to be done" in finish(path, out, **options)
        and stamps(out / "results", "*") == everything
    )

    def edit(module):
        with (checkout / "src/carsurv" / module).open("a") as file:
            file.write("# An edit.\n")

    replicates, figures = stamps(out), stamps(out, "*.png")
    study["designs"]["blocks"]["label"] = "Renamed"
    write_study(study)
    edit("report/figures.py")
    edit("inference/calibrated.py")
    assert "Simulating" not in finish(path, out, **options)
    assert stamps(out) == replicates and stamps(out, "*.png") != figures
    assert "Renamed" in (out / "results/main/table.md").read_text()
    source = checkout / "src/carsurv/inference/calibrated.py"
    source.write_text(source.read_text().replace("ClassVar[int] = 1", "ClassVar[int] = 2"))
    assert (
        "Simulating main" in carsurv("run", path, "--out", out, "--", "--dry-run", **options).stdout
    )


def test_the_same_command_finishes_after_every_fault(write_study, tmp_path):
    study = small_study(designs="blocks", replicates=24_000) | {"job_seconds": 0.1}
    path, out = write_study(study), tmp_path / "out"

    def workers(run):
        found = []
        for child in psutil.Process(run.pid).children(recursive=True):
            try:
                found += [child] * any("tasks/simulate/" in word for word in child.cmdline())
            except psutil.Error:
                continue
        return found

    def start():
        """A run that has a worker under way."""
        command = [*CARSURV, "run", path, "--out", out, "--cores", "1"]
        run = subprocess.Popen(
            command,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        wait_for(lambda: len(stamps(out)) >= 2)
        return run, wait_for(lambda: workers(run))[0]

    run, worker = start()
    worker.suspend()
    second = carsurv("run", path, "--out", out)
    assert second.returncode == 2 and "another run is using" in second.stderr
    own = Path(worker.cmdline()[-1]).stem
    finished = {file: stamp for file, stamp in stamps(out).items() if file.stem != own}
    worker.kill()
    assert run.wait() != 0
    for stop in (signal.SIGINT, signal.SIGKILL):
        run, _ = start()
        os.killpg(run.pid, stop)
        assert run.wait() != 0
    run, worker = start()
    run.kill()
    run.wait()
    wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)

    # A limit on the size of files fails a write as a full disk does.
    full = carsurv(
        "run",
        path,
        "--out",
        out,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000)),
    )
    assert full.returncode != 0 and "could not make" in "".join(
        p.read_text() for p in out.glob("logs/simulate/*/*")
    )
    finish(path, out)
    assert finished.items() <= stamps(out).items() and not stamps(out, "*.partial")
    assert_same_as_in_process(path, out)

    cut = next(iter(finished))
    cut.write_bytes(cut.read_bytes()[:1000])
    assert finish(path, out).count("Simulating") == 1
    assert_same_as_in_process(path, out)


@pytest.mark.parametrize("flag", ["--config=study={}", "--configfile={}"])
def test_snakemake_reports_a_mistake_as_carsurv_does(write_study, tmp_path, flag):
    path = write_study(small_study(tests="logrnak"))
    command = [
        sys.executable,
        "-m",
        "snakemake",
        "-s",
        ROOT / "Snakefile",
        "-c1",
        flag.format(path),
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2 and carsurv("check", path).stderr in done.stderr
    assert "Traceback" not in done.stderr and not (tmp_path / "results").exists()


def test_the_examples_run_small(write_study, tmp_path):
    merged = {"cases": {}, "designs": {}, "studies": {}, "theory_patients": 100_000}
    for path in sorted((ROOT / "config" / "examples").glob("*.yaml")):
        data = load_study_file(path).as_data()
        merged["cases"] |= data["cases"]
        merged["designs"] |= {f"{path.stem}_{name}": each for name, each in data["designs"].items()}
        for name, study in data["studies"].items():
            designs = [f"{path.stem}_{design}" for design in study["designs"]]
            merged["studies"][name] = study | {"replicates": 100, "designs": designs}
    finish(write_study(merged), tmp_path)
    results = tmp_path / "results"
    oncology = read_summary(results / "oncology/summary.csv")
    assert (oncology["mean_events"] == 280).all() and (oncology["mean_duration"] > 24).all()
    dropout = (
        read_summary(results / "dropout/summary.csv")
        .query("parameters == 'rate=0.15'")
        .groupby("test")["rate"]
        .mean()
    )
    assert dropout["logrank_calibrated"] > 0.15 > dropout["score_calibrated"]
    assert "(C3)" in (results / "theory/dropout.md").read_text()
    assert len(pd.read_csv(results / "theory/delayed.csv")) == 45
    assert len(list((tmp_path / "figures").iterdir())) == 6
