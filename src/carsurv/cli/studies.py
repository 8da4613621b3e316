"""The commands that start and check a study file, size its trial and replay a replicate."""

import json
import shlex
import sys
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from carsurv.cli.arguments import (
    AsJson,
    CaseName,
    Force,
    HazardRatioFlag,
    Parameters,
    Plugins,
    StudyFlag,
    StudyPath,
    option,
    split,
)
from carsurv.common.errors import InputError, unknown
from carsurv.common.files import require_replaceable, saving, write_text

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
    from carsurv.simulation.study.schema import schema_text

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


def check(path: StudyPath, plugins: Plugins = None) -> None:
    """Validate a study file, and print its cells, a rough run time and any warnings."""
    from carsurv.common.errors import counted, listing
    from carsurv.common.text import duration_text, printable
    from carsurv.plugins.loading import load_plugins
    from carsurv.simulation.jobs import seconds_for_balance, seconds_to_decide
    from carsurv.simulation.rehearsal import rehearse_study, replay_command
    from carsurv.simulation.store.coverage import Inventory, plan_study
    from carsurv.simulation.study.grid import count_cells, scenarios
    from carsurv.simulation.study.loading import load_study_file
    from carsurv.simulation.study.warnings import study_warnings

    load_plugins(plugins or [])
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


def size(
    path: StudyPath,
    solve: Annotated[
        str, option("patients (the default), events or follow-up.", "UNKNOWN")
    ] = "patients",
    power: Annotated[str, option("The power to reach; by default 0.8.", "P")] = "0.8",
    hazard_ratio: HazardRatioFlag = None,
    theta: Annotated[
        str | None, option("The effect to detect, if the study has several.", "X")
    ] = None,
    n: Annotated[
        str | None,
        option("For events or follow-up: the patients, if not the study's most.", "N", "--n"),
    ] = None,
    arm: Annotated[
        int | None, option("With several arms: aim at this one's comparison, not at any.", "K")
    ] = None,
    hypothesis: Annotated[
        str | None, option("With several: aim at this one, at all, or by default at any.", "NAME")
    ] = None,
    study: StudyFlag = None,
    case: CaseName = None,
    parameters: Parameters = "",
    designs: Annotated[
        list[str] | None, option("Only these of the study's designs.", "A,B")
    ] = None,
    tests: Annotated[
        list[str] | None, option("These tests instead of the study's.", "T1,T2")
    ] = None,
    replicates: Annotated[
        int | None, option("At each size tried; by default up to 5,000.", "R")
    ] = None,
    report: Annotated[
        Path | None, option("Write the protocol's section, as .html or .docx.", "FILE")
    ] = None,
    force: Force = False,
    cores: Annotated[
        str | None, option("The cores to use; by default all, or with plug-ins one.", "N")
    ] = None,
    plugins: Plugins = None,
    as_json: AsJson = False,
) -> None:
    """Find the patients, events or follow-up that reach a power, for each design and test."""
    flags = dict(locals())
    from carsurv.api.size import SizeQuestion, run_search, write_protocol
    from carsurv.common.text import printable
    from carsurv.document.writing import document_path
    from carsurv.plugins.loading import load_plugins
    from carsurv.report.size.answer import sizes_data, sizes_text
    from carsurv.simulation.study.loading import load_study_file

    load_plugins(plugins or [])
    question = SizeQuestion.among(flags | {"designs": split(designs)})
    report = report and document_path(report, force)
    search, progress = question.search_in(load_study_file(path)), sys.stderr.isatty()
    for text in run_search(search, progress):
        print("\n".join(map(printable, f"Warning: {text}".splitlines())), file=sys.stderr)
    print(json.dumps(sizes_data(search), indent=2) if as_json else sizes_text(search))
    if report:
        write_protocol(search, report, force, progress)


def _write_trial(path: Path, text: str, force: bool) -> None:
    if path.is_dir():
        raise InputError(f"--out: {path} is a folder; name a file, such as {path / 'trial.csv'}")
    if path.exists() and not path.is_file():  # A pipe or a device must not be swapped for a file.
        path.write_text(text, encoding="utf-8")
        return
    with saving(path, force):
        write_text(path, text)


def replay(
    path: StudyPath,
    study: StudyFlag = None,
    case: CaseName = None,
    parameters: Parameters = "",
    design: Annotated[str | None, option("The design, if the study has several.", "NAME")] = None,
    n: Annotated[str | None, option("The size, if the study has several.", "N", "--n")] = None,
    theta: Annotated[str | None, option("The effect, if the study has several.", "X")] = None,
    hazard_ratio: HazardRatioFlag = None,
    replicate: Annotated[int, option("The replicate's number, counted from 0.", "R")] = 0,
    out: Annotated[Path | None, option("The CSV file; by default standard output.", "FILE")] = None,
    save_plan: Annotated[
        Path | None, option("Write the plan that analyses it again, as YAML.", "FILE")
    ] = None,
    force: Force = False,
    plugins: Plugins = None,
) -> None:
    """Write one replicate's trial as CSV, and print its statistics."""
    flags = dict(locals())
    from carsurv.analysis.plan_file import plan_text
    from carsurv.api.saved_plans import write_plan
    from carsurv.api.studies import TrialChoice
    from carsurv.cli.replay_report import plan_to_repeat, population_text, statistics_text
    from carsurv.plugins.loading import load_plugins
    from carsurv.simulation.study.loading import load_study_file

    load_plugins(plugins or [])
    file, choice = load_study_file(path), TrialChoice.among(flags)
    found = choice.replay_in(file)
    level = file.levels(choice.study_in(file))[0]
    table, plan = statistics_text(found.stored, level), plan_to_repeat(found, level)
    if out and out.is_file():
        require_replaceable(out, force)
    if save_plan:  # First, so that a refusal leaves no new trial beside another trial's plan.
        write_plan(plan, save_plan, force)
    text = found.data.to_csv(index=False, lineterminator="\n")
    if out:
        _write_trial(out, text, force)
    else:
        sys.stdout.write(text)

    command = ["carsurv", "analyze", str(out or "FILE"), "--plan"]
    command.append(str(save_plan or plan_text(plan, is_one_line=True).strip()))
    command += [f"--plugin={plugin}" for plugin in plugins or []]
    faults = [f"The plug-in {fault}" for fault in found.faults]
    origin = population_text(found.stored.cell.scenario.case)
    report = "\n\n".join(
        [table, *faults, *origin, f"To analyse it as a real trial:\n{shlex.join(command)}"]
    )
    print(report, file=sys.stdout if out else sys.stderr)
