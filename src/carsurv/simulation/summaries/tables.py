"""A summary's rows as CSV, and as a DataFrame."""

import csv
import io
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from carsurv.common.settings import number_text
from carsurv.study.cells import COORDINATES, Cell
from carsurv.study.model import StudyFile

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]
_TEXT_COLUMNS = (
    *("study", "case", "parameters", "design", "test", "alternative", "failures"),
    *("estimand", "versus_design", "versus_test", "measure", "hypothesis"),
)


def place_of(file: StudyFile, study: str, cell: Cell, test: str, hypothesis: str) -> Row:
    """The first columns of a hypothesis's row. Only a study with several names it, or its arm."""
    place = {"study": study, **dict(zip(COORDINATES, cell.coordinates, strict=True)), "test": test}
    if file.has_hypotheses(study):
        return place | {"hypothesis": hypothesis}
    return place | {"arm": cell.hypotheses[hypothesis].arm} if file.arms(study) > 2 else place


def csv_text(rows: list[Row], columns: Iterable[str] = ()) -> str:
    """Rows as CSV, or with none just `columns`. Twelve digits hide bits that processors vary in."""

    def text(value: Any) -> Any:
        if isinstance(value, float):
            return "" if math.isnan(value) else number_text(value)
        return value

    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerows([rows[0] if rows else columns, *(map(text, row.values()) for row in rows)])
    return buffer.getvalue()


def as_frame(rows: list[Row], columns: Iterable[str] = ()) -> "pd.DataFrame":
    """With the digits that `csv_text` keeps."""
    import pandas as pd

    def rounded(value: Any) -> Any:
        return float(number_text(value)) if isinstance(value, float) else value

    values = [list(map(rounded, row.values())) for row in rows]
    return pd.DataFrame(values, columns=list(rows[0] if rows else columns))


def read_summary(source: Any) -> "pd.DataFrame":
    """Read a summary or a file beside it, keeping names such as `NA` and `1` as text."""
    import pandas as pd

    summary = pd.read_csv(
        source,
        dtype=dict.fromkeys(_TEXT_COLUMNS, str) | {"theta": float, "rate": float, "mcse": float},
        keep_default_na=False,
        na_values=[""],
        float_precision="round_trip",
    )
    return summary.fillna({column: "" for column in _TEXT_COLUMNS if column in summary})
