"""Runs that are stopped, killed or starved."""

import errno
import fcntl
import os
import resource
import signal
import subprocess
import sys
from contextlib import suppress
from unittest.mock import Mock, patch

import psutil
import pytest
from support import CARSURV, small_study
from workflows import (
    SNAKEMAKE,
    SUMMARY,
    assert_same_as_in_process,
    make,
    run,
    stamps,
    start,
    wait_for,
)

from carsurv import InputError
from carsurv.workflow.folder import lock_folder
from carsurv.workflow.jobs import STOPPED

LONG = small_study(designs="blocks", replicates=24_000) | {"job_seconds": 0.1}


def small_disk():
    """A limit on the size of files fails a write as a full disk does."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))


def failing_with(code):
    return Mock(side_effect=OSError(code, os.strerror(code)))


def test_the_same_command_finishes_after_every_fault(write_study, tmp_path):
    path, out = write_study(LONG), tmp_path / "it's {an} $out folder"
    command = [*CARSURV, "run", path, "--out", out, "--cores", "1"]

    def stopped_while_writing(next_worker):
        wait_for(lambda: stamps(out))
        while True:
            worker = next_worker()
            with suppress(psutil.NoSuchProcess):
                worker.suspend()
                if stamps(out / "results", "*.partial"):
                    return worker
                worker.resume()

    process, next_worker = start(command)
    worker = stopped_while_writing(next_worker)
    finished, second = stamps(out), run(path, out)
    worker.kill()
    assert second.returncode == 2 and "another run is using" in second.stderr
    assert "Error: the step simulate was killed by SIGKILL, perhaps" in process.communicate()[1]
    assert process.returncode == 1

    process, next_worker = start(command)
    worker = next_worker()
    process.kill()
    process.wait()
    wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)

    with patch("carsurv.simulation.store.files.fill_in_seal", failing_with(errno.ENOSPC)):
        full = run(path, out)
    assert full.returncode == 1 and "No space left on device" in full.stderr
    assert "CalledProcessError" not in full.stderr and "Traceback" not in full.stderr
    make(path, out)
    assert finished.items() <= stamps(out).items() and not stamps(out, "*.partial")
    assert_same_as_in_process(path, out)


@pytest.mark.parametrize(
    "command", [[*CARSURV, "run", "study.yaml"], [*SNAKEMAKE, "--config", "study=study.yaml"]]
)
def test_ctrl_c_is_not_a_crash(write_study, tmp_path, command):
    write_study(small_study(replicates=1_000_000))
    process, next_worker = start(command, cwd=tmp_path)
    busy = next_worker()
    wait_for(lambda: stamps(tmp_path, "*.partial"))
    os.killpg(process.pid, signal.SIGINT)
    said = process.communicate()[1]
    assert process.returncode == 130 and said.endswith(f"{STOPPED}\n") and said.count(STOPPED) == 1
    assert "Error" not in said and "Traceback" not in said and not busy.is_running()


# One thread is slow to read its worker's status, and meanwhile the other starts more workers.
SLOW_TO_READ = """
import threading, time
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import forkserver
from carsurv.workflow import jobs

def read_slowly(pipe, read=forkserver.read_signed):
    time.sleep(0.3 * (threading.current_thread() is not threading.main_thread()))
    return read(pipe)

forkserver.read_signed, jobs._work = read_slowly, max
statuses = {jobs._in_worker(1, 2, 3)}
slow = ThreadPoolExecutor().submit(jobs._in_worker, 1, 2, 3)
while not slow.done():
    statuses.add(jobs._in_worker(1, 2, 3))
print(statuses | {slow.result()})
"""


def test_a_job_that_ends_as_another_starts_has_not_failed():
    assert subprocess.check_output([sys.executable, "-c", SLOW_TO_READ], text=True) == "{0}\n"


def test_snakemake_ends_with_the_cause(write_study, tmp_path):
    write_study(small_study(designs="blocks", replicates=3000))
    command = [*SNAKEMAKE, SUMMARY, "--config", "study=study.yaml"]
    done = subprocess.run(
        command, cwd=tmp_path, preexec_fn=small_disk, capture_output=True, text=True
    )
    assert done.returncode == 1 and "File too large" in done.stderr[-700:]
    assert "Traceback" in "".join(log.read_text() for log in tmp_path.glob("logs/simulate/*/*"))


@pytest.mark.filterwarnings("ignore:flock not supported")
def test_a_file_system_without_locks_still_has_one_run_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing_with(errno.ENOSYS))
    monkeypatch.chdir(tmp_path)
    lock_folder()
    with pytest.raises(InputError, match=r"If it was killed, delete \.snakemake/carsurv/running"):
        lock_folder()
    (tmp_path / ".snakemake/carsurv/running").unlink()
    lock_folder()


def test_a_file_system_whose_locks_fail_is_refused(write_study, tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing_with(errno.ENOLCK))
    done = run(write_study(small_study()), tmp_path)
    assert done.returncode == 2 and f"cannot lock {tmp_path}: No locks available" in done.stderr
