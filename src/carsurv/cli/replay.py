"""`carsurv replay`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

from carsurv.cli.arguments import (
    CaseName,
    HazardRatioFlag,
    Parameters,
    Plugins,
    StudyFlag,
    StudyPath,
    option,
)
from carsurv.cli.replay_output import write_replay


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
    plugins: Plugins = None,
) -> None:
    """Write one replicate's trial as CSV, and print its statistics."""
    flags = dict(locals())
    from carsurv.api.one_trial import TrialChoice
    from carsurv.cli.plans import flags_of
    from carsurv.cli.replay_report import plan_to_repeat, statistics_text
    from carsurv.plugins.loading import load_plugins
    from carsurv.study.loading import load_study_file

    load_plugins(plugins or [])
    file, choice = load_study_file(path), TrialChoice.among(flags)
    found = choice.replay_in(file)
    text = found.data.to_csv(index=False, lineterminator="\n")
    if out:
        write_replay(out, text)
    else:
        sys.stdout.write(text)

    level = file.levels(choice.study_in(file))[0]
    table = statistics_text(found.stored, level)
    command = ["carsurv", "analyze", str(out or "FILE"), *flags_of(plan_to_repeat(found, level))]
    command += [f"--plugin={each}" for each in plugins or []]
    faults = [f"The plug-in {fault}" for fault in found.faults]
    report = "\n\n".join([table, *faults, f"To analyse it as a real trial:\n{shlex.join(command)}"])
    print(report, file=sys.stdout if out else sys.stderr)
