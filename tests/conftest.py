import gc
import io
import math
import os
import shlex
import sys
from functools import cache

import pytest
import typer.main
import yaml
from hypothesis import HealthCheck, settings
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.image import imsave
from support import DATA

from carsurv.analysis import event_forecast, validity
from carsurv.cli.main import main
from carsurv.common import cores
from carsurv.inference.testing.registry import METHODS, STATISTICS
from carsurv.plugins import loading
from carsurv.plugins.loading import PLUGINS
from carsurv.randomization.registry import DESIGNS
from carsurv.simulation.cases.draws import DISTRIBUTIONS
from carsurv.simulation.theory import effects, expectations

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


@pytest.fixture(autouse=True)
def without_forks(monkeypatch):
    """Other tests keep the cores busy, so a fork would gain nothing. api/test_cores.py has them."""
    monkeypatch.setattr(cores, "_SECONDS_FOR_WORKER", math.inf)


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
def blank_pictures(monkeypatch):
    """A document's figures are made, but not rendered."""
    imsave(dot := io.BytesIO(), [[0]], format="png")
    for drawing in ("trial.drawing", "study.drawing"):
        monkeypatch.setattr(f"carsurv.report.{drawing}.png_of", lambda figure: dot.getvalue())
    save_page = PdfPages.savefig
    monkeypatch.setattr(PdfPages, "savefig", lambda pages, figure: save_page(pages, Figure()))


@pytest.fixture
def few_futures(monkeypatch):
    """Forecasts from 200 futures, for a test that does not rest on their precision."""
    monkeypatch.setattr(event_forecast.futures_of, "__defaults__", (200,))


@pytest.fixture
def rough_expectations(monkeypatch):
    """True effects and expected events from a tenth of the patients, for a test of neither."""
    exact = effects.true_effects

    def rough(scenario, seed, patients, *rest):
        return exact(scenario, seed, patients // 10, *rest)

    monkeypatch.setattr(effects, "true_effects", rough)
    monkeypatch.setattr(expectations, "_COURSE_PATIENTS", expectations._COURSE_PATIENTS // 10)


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
