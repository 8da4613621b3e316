import os
import pty
import re
import subprocess
from contextlib import suppress

import pytest
from support import CARSURV, carsurv, small_study

from carsurv import run_study
from carsurv.cli.progress import TimeLeft
from carsurv.pipeline.watcher import PendingJob


def test_a_terminal_gets_one_bar_and_then_the_result(write_study, tmp_path):
    path = write_study(small_study(designs="blocks"))
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    command = [*CARSURV, "run", "study.yaml", "--out", "out"]
    run = subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, stderr=theirs, text=True
    )
    os.close(theirs)
    drawn = b""
    with suppress(OSError):  # Linux ends a terminal's output with an error.
        while chunk := os.read(ours, 4096):
            drawn += chunk
    printed = run.communicate()[0]
    assert run.returncode == 0 and drawn.count(b"\n") <= 1
    assert len(set(re.findall(rb"(\d) of 6 jobs, about \d+ s left", drawn))) >= 3
    rates = 100 * run_study(path).query("theta == 0.5")["rate"]
    assert re.search(r"0\.5 +" + " +".join(f"{rate:.1f}" for rate in rates), printed)
    assert printed.endswith("The report is out/results/report.html\n")

    again = carsurv("run", "study.yaml", "--out", "out", cwd=tmp_path)
    assert (again.stdout, again.stderr) == (printed, "")


def test_flags_that_ask_for_no_run_show_snakemakes_answer(write_study, tmp_path):
    path = write_study(small_study())
    dry = carsurv("run", path, "--out", tmp_path, "--", "--dry-run")
    assert "Simulating main" in dry.stdout and "The report is" not in dry.stdout
    wrong = carsurv("run", path, "--out", tmp_path, "--", "--no-such-flag")
    assert wrong.returncode == 2 and "--no-such-flag" in wrong.stderr
    assert not (tmp_path / "results").exists()


def test_the_time_left_follows_the_machines_pace():
    jobs = [PendingJob("simulate", 20, bool)] * 100
    forecast = TimeLeft(jobs, at_once=2)
    assert forecast.seconds_left(jobs, 0) == 1000 and forecast.seconds_left(jobs, 5) == 995
    # Half of the work took three times its estimate.
    assert forecast.seconds_left(jobs[50:], 1500) == pytest.approx(1500, rel=0.02)
    assert forecast.seconds_left(jobs[50:], 9000) > 0
    chain = [*jobs, PendingJob("render", 3, bool)]
    assert TimeLeft(chain, at_once=500).seconds_left(chain, 0) == 23
