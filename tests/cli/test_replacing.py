"""A command replaces only what carsurv wrote, unless forced, and keeps the file's permissions."""

import shutil
import stat

import pytest
from support import DEFAULTS, default_analysis, small_study
from workflows import finish

import carsurv

pytestmark = pytest.mark.usefixtures("unmeasured", "few_futures")
COLUMNS = "trial.csv --time time --event event"
ANALYZE = f"analyze {COLUMNS} --treatment arm --control 0 --design simple"
COMMANDS = {
    "protocol.docx": "size study.yaml --replicates 100 --cores 1 --report",
    "report.md": f"{ANALYZE} --report",
    "curves.svg": f"{ANALYZE} --plot",
    "forest.png": f"{ANALYZE} --subgroups entry>=9 --forest",
    "plan.yaml": f"{ANALYZE} --save-plan",
    "forecast.pdf": f"forecast {COLUMNS} --entry entry --as-of 24 --events 300 --plot",
    "replay.csv": "replay study.yaml --out",
}


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(DEFAULTS / "late_events.csv", "trial.csv")
    shutil.copy(DEFAULTS / "fixed_effect.yaml", "study.yaml")
    text = (tmp_path / "study.yaml").read_text().replace("-0.6", "theta")
    (tmp_path / "study.yaml").write_text(text.replace("n: 100", "n: 100, theta: -1"))


@pytest.mark.parametrize("name", COMMANDS)
def test_a_users_file_and_their_edits_are_kept(name, command, tmp_path):
    def writing(*more):
        return command(*COMMANDS[name].split(), name, *more)

    (path := tmp_path / name).write_bytes(b"The user's own.")
    path.chmod(0o600)
    status, out, errors = writing()
    assert (status, out, path.read_bytes()) == (2, "", b"The user's own.")
    assert name in errors and "--force" in errors

    assert writing("--force")[0] == 0 and b"user's own" not in path.read_bytes()
    assert mode(path) == 0o600
    path.chmod(0o640)
    assert writing()[0] == 0 and mode(path) == 0o640

    path.write_bytes(edited := path.read_bytes() + b"\n")
    assert writing()[0] == 2 and path.read_bytes() == edited


def test_a_refusal_comes_before_any_other_file_is_written(command, tmp_path):
    (tmp_path / "theirs.html").write_text("The user's own.")
    before = set(tmp_path.iterdir())
    assert command(flags=f"{ANALYZE} --plot a.png --save-plan a.yaml --report theirs.html")[0] == 2
    assert command(flags="replay study.yaml --save-plan a.yaml --out theirs.html")[0] == 2
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("init .", "study.yaml"),
        ("schedule --design permuted_block --n 4 --out trial.csv", "trial.csv"),
    ],
)
def test_a_study_file_and_a_list_are_replaced_only_by_force(flags, name, command, tmp_path):
    (path := tmp_path / name).chmod(0o600)
    before = path.read_bytes()
    assert "--force" in command(flags=flags)[2] and path.read_bytes() == before
    assert command(flags=f"{flags} --force")[0] == 0 and path.read_bytes() != before
    assert mode(path) == 0o600 and command(flags=flags)[0] == 2


def test_in_python(tmp_path):
    simulation = carsurv.simulate("study.yaml", progress=False, cores=1)
    for write in (default_analysis("visits.csv").report, simulation.report):
        (path := tmp_path / "theirs.md").write_text("The user's own.")
        with pytest.raises(carsurv.InputError, match="force=True"):
            write(path)
        write(path, force=True)
        write(path)


def test_with_nowhere_to_keep_a_record_a_file_is_written_once(command, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "trial.csv"))
    assert [command(flags=f"{ANALYZE} --report a.md")[0] for _ in range(2)] == [0, 2]


def test_a_run_keeps_the_permissions_of_what_it_replaces_and_copies(write_study, tmp_path):
    study = small_study(designs="blocks", theta=0, tests="logrank")
    finish(write_study(study), tmp_path)
    (page := tmp_path / "results" / "report.html").write_text("The user's own.")
    page.chmod(0o600)
    finish(write_study(study), tmp_path)
    [copy] = tmp_path.glob(".snakemake/carsurv/altered/results/report.html")
    assert "user's own" in copy.read_text() and "user's own" not in page.read_text()
    assert mode(page) == mode(copy) == 0o600
