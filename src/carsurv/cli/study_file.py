"""The commands that start and check a study file."""

from pathlib import Path
from typing import Annotated

import typer

from carsurv.cli.arguments import StudyPath
from carsurv.common.errors import InputError

_MOST_LISTED = 12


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


def check(path: StudyPath) -> None:
    """Validate a study file, and print its cells and a rough run time."""
    from carsurv.common.errors import listing
    from carsurv.common.settings import number_text
    from carsurv.common.text import duration_text
    from carsurv.store.coverage import Inventory, plan_study
    from carsurv.study.grid import count_cells, scenarios
    from carsurv.study.loading import load_study_file

    file, total = load_study_file(path), 0.0
    for name, study in file.studies.items():
        seconds = sum(job.seconds for job in plan_study(file, name, Inventory()).jobs.values())
        total += seconds
        size = f"{count_cells(file, name):,} cells × {study.replicates:,} replicates"
        print(f"{name}: {size}, about {duration_text(seconds)}")
        axes = {
            "cases": [s.name_with_parameters for s in scenarios(file, name)],
            "designs": study.designs,
            "n": study.n,
            "theta": map(number_text, study.theta),
            "tests": study.tests,
        }
        for axis, values in axes.items():
            print(f"  {axis:8}{listing(values, _MOST_LISTED)}")
    print(f"{path} is valid. Simulating it takes roughly {duration_text(total)} on one core.")
