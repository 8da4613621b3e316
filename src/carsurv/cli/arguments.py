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
PLUGIN_HELP = "A Python file with your own tests, designs or draws, which is run. May be repeated."
Plugins = Annotated[list[Path] | None, option(PLUGIN_HELP, "FILE.py", "--plugin")]
