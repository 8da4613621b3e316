"""`carsurv analyze`."""

import json
from collections.abc import Iterator
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from carsurv.cli.analyze_flags import FLAGS, REQUIRED, SWITCH
from carsurv.cli.arguments import option
from carsurv.common.errors import InputError

_FILE = typer.Argument(
    help="Text, xlsx, Parquet, SAS, Stata or SPSS, zipped or not.", metavar="FILE"
)
_FOR_FILES = ("plot", "forest", "report", "title", "xlabel", "ylabel", "ticks", "show")


def analyze(context: typer.Context, file: Annotated[Path, _FILE], **flags: Any) -> None:
    """Test for a treatment effect in a real trial, allowing for its design."""
    from carsurv.cli.head_start import compiling_ahead

    context.with_resource(compiling_ahead())

    from carsurv.analysis.steps import analyze_source
    from carsurv.api.analysis import as_analysis
    from carsurv.cli.plans import plan_of
    from carsurv.plugins.loading import load_plugins
    from carsurv.reading.files.opening import read_file

    kinds = {flag.key: flag.kind for group in FLAGS.values() for flag in group}
    given = {key: kinds[key].read(each) for key, each in flags.items() if each not in (None, [])}
    load_plugins(given.get("plugin", []))
    plan, files = plan_of(given), None
    if "forest" in given and not any(text.strip(", ") for text in plan.subgroups):
        raise InputError("--forest needs --subgroups")
    if for_files := {key: given[key] for key in _FOR_FILES if key in given}:
        from carsurv.cli.analysis_files import AnalysisFiles  # It loads matplotlib, which is slow.

        files = AnalysisFiles(file, **for_files)
    source = read_file(file, plan.columns.names, plan.sheet, plan.decimal, encoding=plan.encoding)
    result = as_analysis(analyze_source(source, plan))
    if files:
        files.write(result)
    print(json.dumps(result.to_dict(), indent=2) if given["json"] else result)


def _parameters() -> Iterator[Parameter]:
    *own, _ = signature(analyze).parameters.values()
    yield from own
    for group, flags in FLAGS.items():
        for key, metavar, text, kind in flags:
            about = option(text, metavar or None, f"--{key.replace('_', '-')}", group=group)
            default = Parameter.empty if kind is REQUIRED else False if kind is SWITCH else None
            annotation = Annotated[kind.annotation, about]  # type: ignore[name-defined]
            yield Parameter(key, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


# Typer finds a command's flags in its signature.
analyze.__signature__ = Signature(list(_parameters()))  # type: ignore[attr-defined]
