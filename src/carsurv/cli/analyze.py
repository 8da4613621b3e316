"""`carsurv analyze`."""

import json
from collections.abc import Iterator
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from carsurv.cli.analyze_flags import FLAGS, SWITCH
from carsurv.cli.arguments import option
from carsurv.common.errors import InputError

_FILE = typer.Argument(
    help="Text, xlsx, Parquet, SAS, Stata or SPSS, zipped or not.", metavar="FILE"
)
_FIGURES = "plot", "forest", "report"


def analyze(context: typer.Context, file: Annotated[Path, _FILE], **flags: Any) -> None:
    """Test for a treatment effect in a real trial, allowing for its design."""
    from carsurv.cli.head_start import compiling_ahead

    context.with_resource(compiling_ahead())

    from carsurv.analysis.endpoints import analyze_endpoints
    from carsurv.analysis.styling import Styling
    from carsurv.api.analysis import as_analysis
    from carsurv.cli.plans import plans_of
    from carsurv.plugins.loading import load_plugins

    kinds = {flag.key: flag.kind for group in FLAGS.values() for flag in group}
    given = {
        key: kinds[key].read(each) for key, each in flags.items() if each not in (None, [], False)
    }
    load_plugins(given.get("plugin", []))
    plans, files = plans_of(given), None
    styling = [key for key in Styling.model_fields if key in given]
    if styling and not given.keys() & {"plot", "report", "save_plan"}:
        raise InputError(f"--{styling[0]} is for --plot or --report; add one of them")
    if paths := {key: given[key] for key in _FIGURES if key in given}:
        from carsurv.cli.analysis_files import AnalysisFiles  # It loads matplotlib, which is slow.

        files = AnalysisFiles(file, plans, paths)
    result = as_analysis(analyze_endpoints(file, plans))
    if "save_plan" in given:
        result.save_plan(given["save_plan"])
    if files:
        with plans.locating(""):
            files.write(result)
    print(json.dumps(result.to_dict(), indent=2) if "json" in given else result)


def _parameters() -> Iterator[Parameter]:
    *own, _ = signature(analyze).parameters.values()
    yield from own
    for group, flags in FLAGS.items():
        for key, metavar, text, kind in flags:
            about = option(text, metavar or None, f"--{key.replace('_', '-')}", group=group)
            default = False if kind is SWITCH else None
            annotation = Annotated[kind.annotation, about]  # type: ignore[name-defined]
            yield Parameter(key, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


# Typer finds a command's flags in its signature.
analyze.__signature__ = Signature(list(_parameters()))  # type: ignore[attr-defined]
