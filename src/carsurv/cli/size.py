"""`carsurv size`."""

import json
import sys
from pathlib import Path
from typing import Annotated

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
    from carsurv.study.loading import load_study_file

    load_plugins(plugins or [])
    question = SizeQuestion.among(flags | {"designs": split(designs)})
    report = report and document_path(report, force)
    search, progress = question.search_in(load_study_file(path)), sys.stderr.isatty()
    for text in run_search(search, progress):
        print("\n".join(map(printable, f"Warning: {text}".splitlines())), file=sys.stderr)
    print(json.dumps(sizes_data(search), indent=2) if as_json else sizes_text(search))
    if report:
        write_protocol(search, report, force, progress)
