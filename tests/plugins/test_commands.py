"""Plug-ins in the commands and in the workflow."""

import json
import shlex
import sys

import pandas as pd
import pytest
from support import DATA, monitored_study, small_study
from workflows import SUMMARY, assert_same_as_in_process, carsurv_in, finish, snakemake, stamps

from carsurv import read_replicates
from carsurv.workflow.plan import RunPlan

pytestmark = pytest.mark.usefixtures("forgetting_plugins", "blank_pictures")
EXAMPLES = DATA / "examples_plugin.py"
FRAGILE = """
import carsurv

@carsurv.statistic
def fragile(trial):
    from beside import SHORTEST
    assert trial.time[0] > SHORTEST, "too short"
    return carsurv.Score(trial.rng.normal(), 1)
"""


def test_the_workflow_follows_edits_and_shows_failures(write_study, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    folder, out = tmp_path / "my $code's", tmp_path / "out"
    folder.mkdir()
    (plugin := folder / "mine.py").write_text(FRAGILE)

    def edit_helper(shortest):
        (folder / "beside.py").write_text(f"SHORTEST = {shortest}")
        sys.modules.pop("beside", None)

    edit_helper(0.5)
    study = small_study(tests=["logrank_design", "fragile"], theta=0, resamples=3)
    study["job_seconds"] = 1
    study["designs"]["minimized"] = "moody"
    path, flags = write_study(study), ("--plugin", plugin, "--plugin", EXAMPLES)
    printed, summary = finish(path, out, *flags), out / "results" / "main" / "summary.csv"
    first, stored, tracebacks = (
        summary.read_text(),
        stamps(out),
        summary.with_name("tracebacks.txt"),
    )
    assert tracebacks.read_text() in printed and "AssertionError: too short" in printed
    assert "the plug-in raised an exception" in (out / "results" / "report.html").read_text()
    replayed = carsurv_in(tmp_path, *shlex.split(tracebacks.read_text().splitlines()[-1])[1:])
    assert f'File "{plugin}", line 7, in fragile' in replayed.stderr

    edit_helper(0)
    plugins = json.dumps([str(plugin), str(EXAMPLES)])
    config = SUMMARY, "--config", f"study={path}", f"plugin={plugins}"
    assert snakemake(out, *config).returncode == 0 and not tracebacks.exists()
    [new] = stamps(out).keys() - stored.keys()
    assert stored.items() <= stamps(out).items()
    assert "fragile" in pd.read_parquet(new) and "logrank_design" not in pd.read_parquet(new)
    assert read_replicates(new.parent)["fragile"].notna().all()

    edit_helper(0.5)
    undone = snakemake(out, *config).stderr
    assert summary.read_text() == first and "Simulating" not in undone and "too short" in undone

    edit_helper(1e9)
    stopped = snakemake(out, *config)
    assert stopped.returncode == 2 and "fragile failed in every trial" in stopped.stderr
    assert summary.read_text() == first

    # On a cluster, each job reads the Snakefile again, and takes its plan and plug-ins from here.
    edit_helper(0.5)
    monkeypatch.chdir(out)
    assert list(RunPlan.load().plugins) == [str(plugin), str(EXAMPLES)]
    with pytest.warns(UserWarning, match="too short"):
        assert_same_as_in_process(path, out)


def test_a_study_file_loads_no_code(write_study, tmp_path, command):
    (tmp_path / "mine.py").write_text("open('ran', 'w')")
    for key in ("plugin", "include"):
        path = write_study(small_study() | {key: "mine.py"})
        assert snakemake(tmp_path, "--configfile", path).returncode == 2
    status, _, said = command("check", write_study(small_study(tests="mine")))
    assert (
        status == 2 and "A plug-in must first be loaded" in said and not (tmp_path / "ran").exists()
    )


def test_check_size_replay_and_analyze(write_study, tmp_path, command, unmeasured):
    study = monitored_study(tests=["plain(variance=design)", "one_step"], n=140, resamples=9)
    study["designs"]["blocks"] = {"method": "blocks", "size": 6, "allocation": "2/3"}
    path, plugin = write_study(study), f"--plugin {EXAMPLES}"
    assert command("check", path, flags=plugin)[0] == 0
    replayed = command("replay", path, "--out", tmp_path / "trial.csv", flags=plugin)[1]
    found = json.loads(command(*shlex.split(replayed.splitlines()[-1])[1:], "--json")[1])
    assert found["design"] == {"method": "blocks", "size": 6, "allocation": 2 / 3}
    for looks in found["looks"].values():
        assert len(looks) == 3 and not any(look["failure"] for look in looks)
    assert all(f"{look['statistic']:.8f}" in replayed for look in found["looks"]["one_step"])
    flags = f"{plugin} --tests logrank,plain --designs blocks --theta 1 --replicates 100 --json"
    sizes = json.loads(command("size", write_study(small_study()), flags=flags)[1])["sizes"]
    assert sizes[0]["n"] == sizes[1]["n"] > 20


@pytest.mark.parametrize(
    ("code", "said"),
    [
        (None, "mine.py: no such file"),
        ("def gehan(:", "mine.py could not be loaded:"),
        ("x = 1\nraise SystemExit(0)", 'mine.py", line 2, in <module>'),
        ("def gehan(trial): ...", "nothing in it has @carsurv.statistic"),
        ("import carsurv\n@carsurv.statistic\ndef plain(trial): ...", "plain is defined in"),
        ("import carsurv\n@carsurv.design\ndef urn(a, b): ...", "mine.py: urn is the name of one"),
    ],
)
def test_files_that_cannot_be_loaded(write_study, tmp_path, command, code, said):
    if code:
        (tmp_path / "mine.py").write_text(code)
    flags = "--plugin", EXAMPLES, "--plugin", tmp_path / "mine.py"
    status, _, err = command("check", write_study(small_study()), *flags)
    assert status == 2 and said in err
