"""The files that `carsurv analyze` writes. They are checked before any work is done."""

from pathlib import Path
from typing import Any

import matplotlib

from carsurv.api.analysis import Analysis
from carsurv.common.errors import InputError
from carsurv.document.writing import document_path
from carsurv.report.trial.drawing import Styling, plot_path


class AnalysisFiles:
    def __init__(self, trial_file: Path, **flags: Any) -> None:
        """The `flags` that were given: those that name a file, and keywords of `Analysis.plot`."""
        self._paths = {key: flags.pop(key) for key in ("plot", "forest", "report") if key in flags}
        if flags and not self._paths.keys() & {"plot", "report"}:
            raise InputError(f"--{next(iter(flags))} is for --plot or --report; add one of them")
        Styling.checked(**flags)
        self._styling, taken = flags, {trial_file.resolve(): "the trial's file"}
        for key, path in self._paths.items():
            path = document_path(path) if key == "report" else plot_path(path)
            if path.resolve() in taken:
                raise InputError(f"--{key}: {path} is {taken[path.resolve()]}; choose another name")
            taken[path.resolve()] = f"the file of --{key}"

    def write(self, analysis: Analysis) -> None:
        matplotlib.use("agg")
        if path := self._paths.get("plot"):
            analysis.plot(path, **self._styling)
        if path := self._paths.get("forest"):
            analysis.forest(path)
        if path := self._paths.get("report"):
            analysis.report(path, **self._styling)
