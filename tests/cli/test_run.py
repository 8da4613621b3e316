import os
import pty
import re
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest
from support import DATA, small_study
from workflows import carsurv_in, run

from carsurv import run_study
from carsurv.cli.progress import TimeLeft
from carsurv.numerics.cache_folder import cache_folder


@pytest.mark.usefixtures("example_plugins")
def test_a_terminal_gets_one_bar_and_then_the_result(write_study, tmp_path):
    """The one whole run in real processes, so it has odd names, a plug-in and no home as well."""
    title, out = "it's {a} $(touch x) `touch y` \\ \" θ", "it's {an} odd folder"
    study = small_study(title=title, designs="blocks", tests=["logrank", "plain"])
    # More than the 128 kB that Linux allows one argument of a command.
    padding = {f"v{k}": f"min({', '.join(['1.' + '0' * 90] * 100)})" for k in range(15)}
    study["cases"]["one"]["covariates"] |= padding
    path = write_study(study)
    (tmp_path / "random.py").write_text("raise SystemExit('It must not be taken for a module.')")
    (temporary := tmp_path / ("too long for a socket " * 5)).mkdir()
    environment = {key: value for key, value in os.environ.items() if not key.startswith("XDG_")}
    environment |= {"HOME": str(path), "NUMBA_CACHE_DIR": str(cache_folder())}
    environment |= {"TERM": "xterm", "COLUMNS": "100", "TMPDIR": str(temporary)}
    ours, theirs = pty.openpty()
    arguments = ["run", "study.yaml", "--out", out, "--plugin", DATA / "examples_plugin.py"]
    command = [Path(sys.executable).with_name("carsurv"), *arguments]
    process = subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, stderr=theirs, text=True
    )
    os.close(theirs)
    drawn = b""
    with suppress(OSError):  # Linux ends a terminal's output with an error.
        while chunk := os.read(ours, 4096):
            drawn += chunk
    printed = process.communicate()[0]
    assert process.returncode == 0 and drawn.count(b"\n") <= 1, drawn.decode()
    assert len(set(re.findall(rb"(\d) of 6 jobs, about \d+ s left", drawn))) >= 3
    rates = 100 * run_study(path).query("theta == 0.5")["rate"]
    assert re.search(r"0\.5 +" + " +".join(f"{rate:.1f}" for rate in rates), printed)
    assert printed.startswith(f"{title}\n") and not [*tmp_path.rglob("[xy]")]
    assert printed.endswith(f"The report is {out}/results/report.html\n")

    again = carsurv_in(tmp_path, *arguments)
    assert (again.stdout, again.stderr) == (printed, "")


def test_flags_that_ask_for_no_run_show_snakemakes_answer(write_study, tmp_path):
    path = write_study(small_study())
    dry = run(path, tmp_path, "--", "--dry-run")
    assert "Simulating main" in dry.stdout and "The report is" not in dry.stdout
    wrong = run(path, tmp_path, "--", "--no-such-flag")
    assert wrong.returncode == 2 and "--no-such-flag" in wrong.stderr
    assert not (tmp_path / "results").exists()


def test_the_time_left_follows_the_machines_pace():
    def jobs(count):
        return Counter(simulate=count)

    seconds = {"simulate": 19.8, "render": 2.8}  # Each takes 0.2 more to start.
    forecast = TimeLeft(jobs(100), seconds)
    assert [forecast.seconds_left(jobs(0), 2, time) for time in (0, 5)] == pytest.approx(
        [1000, 995]
    )
    # Half of the work took three times its estimate.
    assert forecast.seconds_left(jobs(50), 2, 1500) == pytest.approx(1500, rel=0.02)
    assert forecast.seconds_left(jobs(50), 2, 9000) > 0
    chain = TimeLeft(jobs(100) + Counter(render=1), seconds)
    assert chain.seconds_left(jobs(0), 500, 0) == pytest.approx(23)
