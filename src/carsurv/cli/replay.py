"""`carsurv replay`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

from carsurv.cli.arguments import CaseName, HazardRatio, Parameters, StudyName, StudyPath, option
from carsurv.cli.replay_output import write_replay
from carsurv.common.errors import InputError


def replay(
    path: StudyPath,
    study_name: StudyName = None,
    case: CaseName = None,
    parameters: Parameters = "",
    design: Annotated[str | None, option("The design, if the study has several.", "NAME")] = None,
    n: Annotated[str | None, option("The size, if the study has several.", "N", "--n")] = None,
    theta: Annotated[str | None, option("The effect, if the study has several.", "X")] = None,
    hazard_ratio: HazardRatio = None,
    replicate: Annotated[int, option("The replicate's number, counted from 0.", "R")] = 0,
    out: Annotated[Path | None, option("The CSV file; by default standard output.", "FILE")] = None,
) -> None:
    """Write one replicate's trial as CSV, and print its statistics."""
    from carsurv.cli.replay_report import analyze_command, statistics_text
    from carsurv.simulation.replay import replay as replay_cell
    from carsurv.study.cells import Cell
    from carsurv.study.loading import choose, load_study_file
    from carsurv.study.selection import choose_number, choose_scenario, choose_theta

    file = load_study_file(path)
    name = choose("study", study_name, list(file.studies))
    study, scenario = file.studies[name], choose_scenario(file, name, case, parameters)
    design = choose("design", design, list(study.designs))
    size, effect = int(choose_number("n", n, study.n)), choose_theta(study, theta, hazard_ratio)
    if not 0 <= replicate < study.replicates:
        raise InputError(f"--replicate: {name} has replicates 0 to {study.replicates - 1}")
    tests = file.tests_under(name, design)
    deciding = file.ways_of_deciding(name)
    cell = Cell(scenario, design, file.designs[design], size, effect, tests, *deciding)
    found = replay_cell(cell, file.seed, study.resamples, replicate)
    text = found.data.to_csv(index=False, lineterminator="\n")
    if out:
        write_replay(out, text)
    else:
        sys.stdout.write(text)

    level = file.levels(name)[0]
    table = statistics_text(found.stored, level)
    command = shlex.join(analyze_command(found, level, str(out or "FILE")))
    report = f"{table}\n\nTo analyse it as a real trial:\n{command}"
    print(report, file=sys.stdout if out else sys.stderr)
