"""The files that `carsurv analyze` writes. They are checked before any work is done."""

from pathlib import Path
from typing import Any

import matplotlib

from carsurv.api.analysis import Analysis
from carsurv.common.errors import InputError
from carsurv.common.files import checked_path
from carsurv.document.writing import document_path
from carsurv.report.trial.drawing import FORMATS, Styling


class AnalysisFiles:
    def __init__(
        self, plot: Path | None, forest: Path | None, report: Path | None, **styling: Any
    ) -> None:
        """`styling` has the keywords of `Analysis.plot` that were given."""
        if styling and not (plot or report):
            raise InputError(f"--{next(iter(styling))} is for --plot or --report; add one of them")
        Styling.checked(**styling)
        self._plot, self._forest = (
            path and checked_path(path, FORMATS, "plot") for path in (plot, forest)
        )
        self._report, self._styling = report and document_path(report), styling

    def refuse_clashes(self, trial_file: Path) -> None:
        taken = {trial_file.resolve(): "the trial's file"}
        paths = {"--plot": self._plot, "--forest": self._forest, "--report": self._report}
        for flag, path in paths.items():
            if path is None:
                continue
            if path.resolve() in taken:
                raise InputError(f"{flag}: {path} is {taken[path.resolve()]}; choose another name")
            taken[path.resolve()] = f"the file of {flag}"

    def write(self, analysis: Analysis) -> None:
        matplotlib.use("agg")
        if self._plot:
            analysis.plot(self._plot, **self._styling)
        if self._forest:
            analysis.forest(self._forest)
        if self._report:
            analysis.report(self._report, **self._styling)
