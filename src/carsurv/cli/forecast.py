"""`carsurv forecast`. It stands apart so that `allocate` need not wait for its libraries."""

from typing import Any

import carsurv
from carsurv.api.forecast import FORECAST_FIELDS
from carsurv.cli.arguments import TrialFile
from carsurv.cli.flags import as_command, command_fields, show
from carsurv.common.settings import Arguments, FileName, setting
from carsurv.data.patients.settings import TrialSettings
from carsurv.document.writing import plot_path


class _Figure(Arguments):
    plot: FileName = setting(None, "Save a figure as png, pdf or svg.")


@as_command(
    {
        "The forecast": FORECAST_FIELDS
        | _Figure.model_fields
        | command_fields("plan", "force", "json"),
        "Reading the file": TrialSettings.model_fields,
    }
)
def forecast(file: TrialFile, **given: Any) -> None:
    if "plot" in given:
        plot_path(given["plot"], "force" in given)
    keywords = {key: value for key, value in given.items() if key not in ("json", "plot", "force")}
    result = carsurv.forecast(file, **keywords)
    if "plot" in given:
        result.plot(given["plot"], force="force" in given)
    show(result, given)
