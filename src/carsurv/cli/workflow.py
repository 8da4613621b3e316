"""The commands that start, check and run a study file."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from carsurv.cli.arguments import StudyPath, option
from carsurv.common.errors import InputError

_PACKAGE = Path(__file__).parent.parent
_MOST_LISTED = 12


def _workflow_root() -> Path:
    """The wheel's copy of the Snakefile, or the checkout's own."""
    bundled = _PACKAGE / "bundled"
    return bundled if bundled.is_dir() else _PACKAGE.parent.parent


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to make.")],
) -> None:
    """Write a commented starter, DIR/study.yaml."""
    from carsurv.common.files import write_text
    from carsurv.study.schema import schema_text

    path = folder / "study.yaml"
    if path.exists() or path.is_symlink():
        raise InputError(f"{path} exists already; choose another folder")
    write_text(path, Path(__file__).with_name("starter.yaml").read_text(encoding="utf-8"))
    write_text(folder / "study.schema.json", schema_text())
    print(
        f"Wrote {path}. Edit it, then use `carsurv check`, `carsurv run` and `carsurv size` on it."
    )


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:,.1f} h"


def check(path: StudyPath) -> None:
    """Validate a study file, and print its cells and a rough run time."""
    from carsurv.common.errors import listing
    from carsurv.common.settings import number_text
    from carsurv.store.coverage import Inventory, plan_study
    from carsurv.study.grid import count_cells, scenarios
    from carsurv.study.loading import load_study_file

    file, total = load_study_file(path), 0.0
    for name, study in file.studies.items():
        seconds = sum(job.seconds for job in plan_study(file, name, Inventory()).jobs.values())
        total += seconds
        size = f"{count_cells(file, name):,} cells × {study.replicates:,} replicates"
        print(f"{name}: {size}, about {_duration(seconds)}")
        axes = {
            "cases": [f"{s.name} {s.parameter_text}".strip() for s in scenarios(file, name)],
            "designs": study.designs,
            "n": study.n,
            "theta": map(number_text, study.theta),
            "tests": study.tests,
        }
        for axis, values in axes.items():
            print(f"  {axis:8}{listing(values, _MOST_LISTED)}")
    print(f"{path} is valid. Simulating it takes roughly {_duration(total)} on one core.")


def run(
    path: StudyPath,
    snakemake_flags: Annotated[
        list[str] | None, typer.Argument(metavar="[-- FLAGS]", help="Flags for Snakemake.")
    ] = None,
    out: Annotated[
        Path, option("The folder for results/ and figures/; by default this one.", "DIR")
    ] = Path(),
    cores: Annotated[str | None, option("The cores to use; by default all.", "N")] = None,
    slurm: Annotated[bool, option("Submit the jobs to Slurm.", None, "--slurm")] = False,
) -> None:
    """Run a study file through the Snakemake workflow."""
    from carsurv.pipeline.startup import STUDY_VARIABLE
    from carsurv.study.loading import load_study_file

    if cores not in (None, "all") and not (cores.isdecimal() and int(cores) > 0):
        raise InputError(f"--cores: expected a whole number above 0 or `all`, but found {cores!r}")
    if slurm and find_spec("snakemake_executor_plugin_slurm") is None:
        raise InputError("--slurm needs Snakemake's plugin; install carsurv with its `slurm` extra")
    load_study_file(path)
    out.mkdir(parents=True, exist_ok=True)
    root = _workflow_root()
    command = [sys.executable, "-P", "-m", "snakemake", "--snakefile", str(root / "Snakefile")]
    command += ["--quiet", "reason", "host", "--directory", str(out.resolve())]
    command += ["--profile", str(root / "workflow" / "profiles" / "slurm")] * slurm
    command += ["--cores", cores or "all"] * bool(cores or not slurm)
    environment = os.environ | {STUDY_VARIABLE: str(path.absolute())}
    # Snakemake takes this process's place, so that Ctrl-C and kill reach it directly.
    os.execve(sys.executable, [*command, *(snakemake_flags or [])], environment)
