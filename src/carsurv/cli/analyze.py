"""`carsurv analyze`."""

import json
from typing import Any

import typer

from carsurv.cli.analyze_flags import FLAGS
from carsurv.cli.arguments import TrialFile
from carsurv.cli.flags import given_of, with_flags
from carsurv.common.errors import InputError

_FIGURES = "plot", "forest", "report"


@with_flags(FLAGS)
def analyze(context: typer.Context, file: TrialFile, **flags: Any) -> None:
    """Test for a treatment effect in a real trial, allowing for its design."""
    from carsurv.cli.head_start import compiling_ahead

    context.with_resource(compiling_ahead())

    from carsurv.analysis.steps import analyze_plans
    from carsurv.analysis.styling import Styling
    from carsurv.api.analysis import Analysis
    from carsurv.cli.analysis_files import AnalysisFiles
    from carsurv.cli.plans import plans_of
    from carsurv.plugins.loading import load_plugins

    given = given_of(FLAGS, flags)
    load_plugins(given.get("plugin", []))
    plans = plans_of(given)
    styling = [key for key in Styling.model_fields if key in given]
    if styling and not given.keys() & {"plot", "report", "save_plan"}:
        raise InputError(f"--{styling[0]} is for --plot or --report; add one of them")
    force, paths = "force" in given, {key: given[key] for key in _FIGURES if key in given}
    files = AnalysisFiles(file, plans, paths, force)
    result = analyze_plans(file, plans, Analysis)
    if "save_plan" in given:
        result.save_plan(given["save_plan"], force=force)
    with plans.locating(""):
        files.write(result)
    print(json.dumps(result.to_dict(), indent=2) if "json" in given else result)
