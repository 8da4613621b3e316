"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(text: str, metavar: str | None = None, *names: str, group: str | None = None) -> Any:
    return typer.Option(
        *names, help=text, metavar=metavar, show_default=False, rich_help_panel=group
    )


def split(values: list[str] | None) -> list[str]:
    """The items of an option that may be repeated, or hold several between commas."""
    return [item.strip() for value in values or [] for item in value.split(",") if item.strip()]


StudyPath = Annotated[Path, typer.Argument(help="The study file.", metavar="STUDY.yaml")]
TrialFile = Annotated[
    Path,
    typer.Argument(help="Text, xlsx, Parquet, SAS, Stata or SPSS, zipped or not.", metavar="FILE"),
]
StudyFlag = Annotated[str | None, option("The study, if the file has several.", "NAME", "--study")]
CaseName = Annotated[str | None, option("The case, if the study has several.", "NAME")]
Parameters = Annotated[str, option("The case's parameters, if the study varies them.", "K=8,...")]
HazardRatioFlag = Annotated[str | None, option("The effect, in place of --theta.", "X")]
JSON_HELP = "Print JSON and nothing else."
AsJson = Annotated[bool, option(JSON_HELP, None, "--json")]
FORCE_HELP = "Replace a file that carsurv did not write, or that has been edited."
Force = Annotated[bool, option(FORCE_HELP, None, "--force")]
PLUGIN_HELP = "A Python file with your own tests or designs, which is run. May be repeated."
Plugins = Annotated[list[Path] | None, option(PLUGIN_HELP, "FILE.py", "--plugin")]
