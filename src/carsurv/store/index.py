"""A study's index, which says what rows its summary used, and those rows as a DataFrame.

Files of earlier settings may lie beside the ones that it names.
"""

import json
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from carsurv.common.errors import InputError
from carsurv.common.files import write_text
from carsurv.store.coverage import Span, by_file
from carsurv.store.replicate_files import FORMAT, read_contents, read_tables
from carsurv.study.cells import COORDINATES

if TYPE_CHECKING:
    import pandas as pd


def write_index(path: Path, spans: list[Span]) -> None:
    files = {
        name: [(span.part, span.start, span.stop, list(span.cell.tests)) for span in in_file]
        for name, in_file in by_file(spans).items()
    }
    write_text(path, json.dumps({"format": FORMAT, "files": files}))


def read_replicates(folder: str | PathLike[str]) -> "pd.DataFrame":
    """Read the replicates behind a study's summary.

    Parameters
    ----------
    folder
        ``results/replicates/<study>`` of a finished run.

    Returns
    -------
    pandas.DataFrame
        A row for each cell and replicate, with each test's statistic in a column of its name and
        the reason for a missing one in ``<test>_failure``.
    """
    import pandas as pd

    index = Path(folder, "index.json")
    if not index.is_file():
        raise InputError(
            f"{index}: no such file; give results/replicates/<study> of a finished run"
        )
    frames = []
    for name, spans in json.loads(index.read_text())["files"].items():
        read_contents(index.with_name(name))
        rows = pd.concat(table.to_pandas() for table in read_tables(index.with_name(name)))
        parts = rows.groupby("part")
        for part, start, stop, tests in spans:
            own = parts.get_group(part)
            columns = [*COORDINATES, "replicate", "patients", "events", "duration"]
            columns += [c for c in own if c.removesuffix("_failure").split("_p_")[0] in tests]
            frames.append(own.loc[own["replicate"].between(start, stop - 1), columns])
    whole = pd.concat(frames).astype(dict.fromkeys(COORDINATES[:3], "category"))
    return whole.groupby([*COORDINATES, "replicate"], observed=True, as_index=False).first()
