"""The process that forks the jobs."""

import json

import psutil
import pytest

from carsurv.pipeline import server


@pytest.fixture
def started(tmp_path, monkeypatch):
    """In a folder with a file that must not be taken for a module."""
    (tmp_path / "json.py").write_text("raise SystemExit")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(server, "_requests", None)
    before = psutil.Process().children()
    with server.start(is_for_many=False):
        [process] = set(psutil.Process().children()).difference(before)
        yield process


def unpack(detail):
    call = {
        "plugins": [],
        "files": {"details": "all", "rows": "out"},
        "settings": {"detail": detail},
    }
    return server.run_job("details.unpack", "log", json.dumps(call))


def test_a_job_has_the_callers_folder_and_output(started, tmp_path, monkeypatch, capfd):
    (folder := tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(folder)
    (folder / "all").write_text('{"looks": "three"}')
    assert unpack("lacking") == 1 and "the step unpack failed: KeyError" in capfd.readouterr().err
    assert unpack("looks") == 0 and (folder / "out").read_text() == "three"


def test_a_killed_server_fails_its_jobs(started):
    started.kill()
    with pytest.raises(OSError, match="the process that starts the jobs was killed"):
        unpack("looks")
