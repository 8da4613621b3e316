import gc
import os
import shlex
import sys
from functools import cache

import pytest
import typer.main
import yaml
from hypothesis import HealthCheck, settings
from support import DATA

from carsurv.analysis import validity
from carsurv.cli.main import main
from carsurv.inference.testing.registry import METHODS, STATISTICS
from carsurv.plugins import loading
from carsurv.plugins.loading import PLUGINS
from carsurv.randomization.registry import DESIGNS
from carsurv.simulation.cases.draws import DISTRIBUTIONS

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# The libraries and the compiler hold millions of objects that are not garbage.
gc.set_threshold(200_000)
BUILT_ONCE = cache(typer.main.get_command)


@pytest.fixture(autouse=True, scope="session")
def with_own_records(tmp_path_factory):
    """Of the files that were written, which otherwise go to the user's home."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(autouse=True)
def without_repeated_work(monkeypatch):
    """Building the command takes much of a small test."""
    monkeypatch.setattr(typer.main, "get_command", BUILT_ONCE)


@pytest.fixture
def write_study(tmp_path):
    """Save a study given as data or as text, and give its path."""

    def write(study, name="study.yaml"):
        text = study if isinstance(study, str) else yaml.safe_dump(study, sort_keys=False)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def unmeasured(monkeypatch):
    """Analyse as if the trial were too large for its tests' levels to be measured."""
    monkeypatch.setattr(validity, "MOST_PATIENTS", 0)


@pytest.fixture
def command(monkeypatch, capsys):
    """Run the command line in this process, and give its status, output and errors."""

    def run(*arguments, flags=""):
        monkeypatch.setattr(sys, "argv", ["carsurv", *map(str, arguments), *shlex.split(flags)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def forgetting_plugins(monkeypatch):
    """Whatever a test registers or loads is gone after it."""
    registries = METHODS, STATISTICS, DESIGNS, DISTRIBUTIONS, PLUGINS
    before = [dict(each) for each in registries]
    monkeypatch.setattr(sys, "path", [*sys.path])
    yield
    loading.FILES.clear()
    for registry, contents in zip(registries, before, strict=True):
        registry.clear()
        registry.update(contents)


@pytest.fixture
def example_plugins(forgetting_plugins):
    loading.load_plugins([DATA / "examples_plugin.py"])
