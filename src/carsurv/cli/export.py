"""`carsurv export`: a study's replicates as one long table."""

from pathlib import Path
from typing import Annotated, Any

import typer

from carsurv.cli.flags import as_command, command_fields
from carsurv.common.errors import InputError, counted
from carsurv.common.settings import Arguments, FileName, setting
from carsurv.document.spreadsheets import export_path, save_table
from carsurv.simulation.store.coverage import read_stored
from carsurv.simulation.study.selection import ChosenName, choose


class _Export(Arguments):
    out: FileName = setting(..., "The .csv or .parquet file to write.")
    study: ChosenName = setting(None, "The study, if the folder has several.")


def _studies_in(folder: Path) -> dict[str, Path]:
    """Each one's folder of replicates, from that folder, its results, or those of a whole run."""
    if not folder.is_dir():
        raise InputError(f"{folder}: {'not a folder' if folder.exists() else 'no such folder'}")
    whole = folder.resolve()
    own = whole, whole.parent / "replicates" / whole.name
    if found := [path for path in own if (path / "index.json").is_file()]:
        return {whole.name: found[0]}
    indexes = (
        p
        for below in ("", "replicates/", "results/replicates/")
        for p in whole.glob(f"{below}*/index.json")
    )
    if studies := {index.parent.name: index.parent for index in sorted(indexes)}:
        return studies
    raise InputError(f"{folder} has no replicates; give results/<study> of a finished run")


@as_command({"Options": _Export.model_fields | command_fields("force")})
def export(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="results/<study>, or the folder of a run.")
    ],
    **given: Any,
) -> None:
    settings, force, studies = _Export.among(given), "force" in given, _studies_in(folder)
    path = export_path(settings.out, force)
    table = read_stored(studies[choose("study", settings.study, [*studies])]).long()
    save_table(table, path, "replicates", force)
    print(f"Wrote {counted(len(table), 'row')} to {path}.")
    if table["truth"].isna().all():
        print("For estimates with their true values, run the study with `estimates: true`.")
