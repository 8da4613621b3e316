"""`carsurv replay`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

from carsurv.cli.arguments import CaseName, Parameters, StudyName, StudyPath, option
from carsurv.cli.replay_output import write_replay
from carsurv.common.caller import argument_name
from carsurv.common.errors import InputError


def replay(
    path: StudyPath,
    study_name: StudyName = None,
    case: CaseName = None,
    parameters: Parameters = "",
    design: Annotated[str | None, option("The design, if the study has several.", "NAME")] = None,
    n: Annotated[str | None, option("The size, if the study has several.", "N", "--n")] = None,
    theta: Annotated[str | None, option("The effect, if the study has several.", "X")] = None,
    replicate: Annotated[int, option("The replicate's number, counted from 0.", "R")] = 0,
    out: Annotated[Path | None, option("The CSV file; by default standard output.", "FILE")] = None,
) -> None:
    """Write one replicate's trial as CSV, and print its statistics."""
    from carsurv.common.text import columns_text
    from carsurv.inference.naming import text_of
    from carsurv.inference.result import Failure
    from carsurv.simulation.replay import replay as replay_cell
    from carsurv.study.cells import Cell
    from carsurv.study.loading import choose, load_study_file
    from carsurv.study.selection import choose_number, choose_scenario

    file = load_study_file(path)
    name = choose("study", study_name, list(file.studies))
    study, scenario = file.studies[name], choose_scenario(file, name, case, parameters)
    design = choose("design", design, list(study.designs))
    size, effect = int(choose_number("n", n, study.n)), choose_number("theta", theta, study.theta)
    if not 0 <= replicate < study.replicates:
        raise InputError(f"--replicate: {name} has replicates 0 to {study.replicates - 1}")
    tests = file.tests_under(name, design)
    cell = Cell(scenario, design, file.designs[design], size, effect, tests)
    found = replay_cell(cell, file.seed, study.resamples, replicate)
    text = found.data.to_csv(index=False, lineterminator="\n")
    if out:
        write_replay(out, text)
    else:
        sys.stdout.write(text)

    side = file.levels(name)[0][0]
    rows = [["Test", "z", f"p ({side})"]] + [
        [
            test,
            Failure(result.failure[0]).reason or f"{result.statistic[0]:.8f}",
            f"{result.pvalue(side)[0]:.6f}",
        ]
        for test, result in found.results.items()
    ]
    allowed = [text_of(test) for test in found.tests.values() if not test.lacks_nu(cell.design)]
    flags = {"time": "time", "event": "event", "treatment": "treated", "control": 0}
    flags |= {"strata": found.strata, "covariates": found.covariates, "tests": allowed}
    command = ["carsurv", "analyze", str(out or "FILE")]
    for key, value in (flags | cell.design.settings()).items():
        if shown := ",".join(map(str, value)) if isinstance(value, list) else str(value):
            command += [argument_name("design" if key == "method" else key), shown]
    report = f"{columns_text(rows, 1)}\n\nTo analyse it as a real trial:\n{shlex.join(command)}"
    print(report, file=sys.stdout if out else sys.stderr)
