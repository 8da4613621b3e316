"""Runs that are stopped, killed or starved."""

import errno
import fcntl
import os
import resource
import signal
from pathlib import Path

import psutil
import pytest
from support import CARSURV, carsurv, small_study
from workflows import (
    SNAKEMAKE,
    assert_same_as_in_process,
    finish,
    snakemake,
    stamps,
    start,
    wait_for,
)

from carsurv import InputError
from carsurv.pipeline.interruption import MESSAGE
from carsurv.pipeline.locks import lock_folder

LONG = small_study(designs="blocks", replicates=24_000) | {"job_seconds": 0.1}


def small_disk():
    """A limit on the size of files fails a write as a full disk does."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))


def test_the_same_command_finishes_after_every_fault(write_study, tmp_path):
    path, out = write_study(LONG), tmp_path / "out"

    def under_way():
        run, worker = start([*CARSURV, "run", path, "--out", out, "--cores", "1"])
        wait_for(lambda: len(stamps(out)) >= 2)
        return run, worker()

    run, worker = under_way()
    worker.suspend()
    second = carsurv("run", path, "--out", out)
    assert second.returncode == 2 and "another run is using" in second.stderr
    words = worker.cmdline()
    unfinished = Path(words[words.index("--replicates") + 1]).name
    finished = {file: stamp for file, stamp in stamps(out).items() if file.name != unfinished}
    worker.kill()
    assert "Error: a job was killed by SIGKILL" in run.communicate()[1] and run.returncode == 1

    run, _ = under_way()
    os.killpg(run.pid, signal.SIGKILL)
    run.wait()
    run, worker = under_way()
    run.kill()
    run.wait()
    wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)

    full = carsurv("run", path, "--out", out, preexec_fn=small_disk)
    assert full.returncode == 1 and "File too large" in full.stderr
    assert "CalledProcessError" not in full.stderr and "Traceback" not in full.stderr
    finish(path, out)
    assert finished.items() <= stamps(out).items() and not stamps(out, "*.partial")
    assert_same_as_in_process(path, out)


@pytest.mark.parametrize(
    "command", [[*CARSURV, "run", "study.yaml"], [*SNAKEMAKE, "--config", "study=study.yaml"]]
)
def test_ctrl_c_is_not_a_crash(write_study, tmp_path, command):
    write_study(small_study(replicates=1_000_000))
    run, worker = start(command, cwd=tmp_path)
    busy = worker()
    wait_for(lambda: stamps(tmp_path, "*.partial"))
    os.killpg(run.pid, signal.SIGINT)
    said = run.communicate()[1]
    assert run.returncode == 130 and said.endswith(f"{MESSAGE}\n") and said.count(MESSAGE) == 1
    assert "Error" not in said and "Traceback" not in said and not busy.is_running()


def test_snakemake_ends_with_the_cause(write_study, tmp_path):
    write_study(small_study(designs="blocks", replicates=3000))
    done = snakemake(tmp_path, "--config", "study=study.yaml", preexec_fn=small_disk)
    assert done.returncode == 1 and "File too large" in done.stderr[-700:]
    assert "Traceback" in "".join(log.read_text() for log in tmp_path.glob("logs/simulate/*/*"))


def test_a_file_system_without_locks_still_has_one_run_at_a_time(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    monkeypatch.chdir(tmp_path)
    lock_folder()
    with pytest.raises(InputError, match=r"If it was killed, delete \.snakemake/carsurv/running"):
        lock_folder()
