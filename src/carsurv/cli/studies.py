"""The commands that start and check a study file, and size its trial."""

import json
import sys
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from carsurv.api.size import SizeQuestion, run_search, write_protocol
from carsurv.cli.arguments import StudyPath
from carsurv.cli.flags import as_command, command_fields, load_given_plugins
from carsurv.common.errors import InputError, counted, listing, unknown
from carsurv.common.files import write_text
from carsurv.common.settings import Arguments, number_text, setting
from carsurv.common.text import duration_text, printable
from carsurv.report.size.answer import sizes_data, sizes_text
from carsurv.simulation.jobs import seconds_for_balance, seconds_to_decide
from carsurv.simulation.rehearsal import rehearse_study, replay_command
from carsurv.simulation.store.coverage import Inventory, plan_study
from carsurv.simulation.study.grid import PARAMETER, Dimensions, count_cells, scenarios
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.study.schema import schema_text
from carsurv.simulation.study.selection import ChosenName
from carsurv.simulation.study.warnings import study_warnings

_MOST_LISTED = 12
_INDENTS: dict[str, Any] = {"initial_indent": "  ", "subsequent_indent": "    "}
_TEMPLATES = Path(__file__).with_name("templates")


class _Template(Arguments):
    template: ChosenName = setting(
        None,
        "starter (the default), confirmatory (phase III), oncology (two endpoints) or "
        "cardiovascular (non-inferiority).",
    )


@as_command({"Options": _Template.model_fields | command_fields("force")})
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to make.")], **given: Any
) -> None:
    template, force = given.get("template", "starter"), "force" in given
    templates = {path.stem: path for path in sorted(_TEMPLATES.glob("*.yaml"))}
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


@as_command({"Options": command_fields("plugin")})
def check(path: StudyPath, **given: Any) -> None:
    load_given_plugins(given)
    file, total = load_study_file(path), 0.0
    for name, case in file.cases.items():
        if case.pool:
            print(f"{name}: a population of {len(case.pool):,} patients")
            for note in case.pool.notes_and_warnings()[0]:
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
        found = scenarios(file, name)
        axes = {
            "cases": dict.fromkeys(f"{s.name} {s.title}".strip() for s in found),
            **{
                PARAMETER + key: dict.fromkeys(
                    number_text(s.parameters[key]) for s in found if key in s.parameters
                )
                for key in Dimensions.of(file, name).parameters
            },
            "designs": study.designs,
            "n": study.n,
            "HR" if study.hazard_ratio else "theta": map(study.effect_text, study.thetas),
            "tests": study.tests,
        }
        if not any(scenario.case.uses("theta") for scenario in found):
            axes.pop("HR" if study.hazard_ratio else "theta")
        width = max(len(axis.removeprefix(PARAMETER)) for axis in axes)
        for axis, values in axes.items():
            listed = printable(listing(values, _MOST_LISTED))
            print(f"  {axis.removeprefix(PARAMETER):{width}} {listed}")
        for warning in study_warnings(file, name):
            print(textwrap.fill(printable(f"Warning: {warning}"), 100, subsequent_indent="  "))
    print(f"{path} is valid. Simulating it takes roughly {duration_text(total)} on one core.")


@as_command({"Options": SizeQuestion.model_fields | command_fields("plugin", "json")})
def size(path: StudyPath, **given: Any) -> None:
    load_given_plugins(given)
    question = SizeQuestion.among(given)
    report = question.report_path()
    search, progress = question.search_in(load_study_file(path)), sys.stderr.isatty()
    for text in run_search(search, progress):
        print("\n".join(map(printable, f"Warning: {text}".splitlines())), file=sys.stderr)
    print(json.dumps(sizes_data(search), indent=2) if "json" in given else sizes_text(search))
    if report:
        write_protocol(search, report, question.force, progress)
