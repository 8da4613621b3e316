"""The commands that start and check a study file."""

import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from carsurv.cli.arguments import Force, Plugins, StudyPath, option
from carsurv.common.errors import InputError, unknown

_MOST_LISTED = 12
_INDENTS: dict[str, Any] = {"initial_indent": "  ", "subsequent_indent": "    "}
_TEMPLATES = Path(__file__).with_name("templates")


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to make.")],
    template: Annotated[
        str,
        option(
            "starter (the default), confirmatory (phase III) or oncology (two endpoints).", "NAME"
        ),
    ] = "starter",
    force: Force = False,
) -> None:
    """Write a commented study file, DIR/study.yaml."""
    from carsurv.common.files import write_text
    from carsurv.study.schema import schema_text

    templates = {each.stem: each for each in sorted(_TEMPLATES.glob("*.yaml"))}
    if template not in templates:
        raise InputError(f"--template: {unknown('template', template, templates)}")
    path = folder / "study.yaml"
    advice = "choose another folder, or replace it with --force"
    if (path.exists() or path.is_symlink()) and not force:
        raise InputError(f"{path} exists already; {advice}")
    schema, text = folder / "study.schema.json", schema_text()
    is_ours = schema.is_file() and schema.read_bytes() == text.encode()
    if (schema.exists() or schema.is_symlink()) and not (is_ours or force):
        raise InputError(f"{schema} exists already; {advice}")
    write_text(path, templates[template].read_text(encoding="utf-8"))
    write_text(schema, text)
    print(
        f"Wrote {path}. Edit it, then use `carsurv check`, `carsurv run` and `carsurv size` on it."
    )


def check(path: StudyPath, plugins: Plugins = None) -> None:
    """Validate a study file, and print its cells, a rough run time and any warnings."""
    from carsurv.common.errors import counted, listing
    from carsurv.common.text import duration_text, printable
    from carsurv.plugins.loading import load_plugins
    from carsurv.simulation.engine.cost import seconds_for_balance, seconds_to_decide
    from carsurv.simulation.engine.tracebacks import replay_command
    from carsurv.simulation.rehearsal import rehearse_study
    from carsurv.store.coverage import Inventory, plan_study
    from carsurv.study.grid import count_cells, scenarios
    from carsurv.study.loading import load_study_file
    from carsurv.study.warnings import study_warnings

    load_plugins(plugins or [])
    file, total = load_study_file(path), 0.0
    for name, case in file.cases.items():
        if case.pool:
            print(f"{name}: a population of {len(case.pool):,} patients")
            for note in case.pool.trial.notes:
                print(textwrap.fill(printable(note), 100, **_INDENTS))
    for name, study in file.studies.items():
        rehearse_study(file, name, replay_command(path))
        seconds = sum(job.seconds for job in plan_study(file, name, Inventory()).jobs.values())
        seconds += seconds_to_decide(file, name)
        if study.balance:
            seconds += seconds_for_balance(file, name)
        total += seconds
        size = f"{counted(count_cells(file, name), 'cell')} × {study.replicates:,} replicates"
        print(f"{name}: {size}, about {duration_text(seconds)}")
        axes = {
            "cases": [s.name_with_parameters for s in scenarios(file, name)],
            "designs": study.designs,
            "n": study.n,
            "HR" if study.hazard_ratio else "theta": map(study.effect_text, study.thetas),
            "tests": study.tests,
        }
        for axis, values in axes.items():
            print(f"  {axis:8}{listing(values, _MOST_LISTED)}")
        for warning in study_warnings(file, name):
            print(textwrap.fill(printable(f"Warning: {warning}"), 100, subsequent_indent="  "))
    print(f"{path} is valid. Simulating it takes roughly {duration_text(total)} on one core.")
