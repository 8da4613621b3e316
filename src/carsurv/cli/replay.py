"""`carsurv replay`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

from carsurv.cli.arguments import (
    CaseName,
    Force,
    HazardRatioFlag,
    Parameters,
    Plugins,
    StudyFlag,
    StudyPath,
    option,
)
from carsurv.common.errors import InputError
from carsurv.common.files import require_replaceable, saving, write_text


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
    from carsurv.analysis.plan_data import plan_text
    from carsurv.api.plan_schema import write_plan
    from carsurv.api.studies import TrialChoice
    from carsurv.cli.replay_report import plan_to_repeat, population_text, statistics_text
    from carsurv.plugins.loading import load_plugins
    from carsurv.study.loading import load_study_file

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
    command += [f"--plugin={each}" for each in plugins or []]
    faults = [f"The plug-in {fault}" for fault in found.faults]
    origin = population_text(found.stored.cell.scenario.case)
    report = "\n\n".join(
        [table, *faults, *origin, f"To analyse it as a real trial:\n{shlex.join(command)}"]
    )
    print(report, file=sys.stdout if out else sys.stderr)
