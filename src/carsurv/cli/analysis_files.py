"""The figures and the report that `carsurv analyze` writes. They are checked before any work."""

from collections.abc import Mapping
from pathlib import Path

from carsurv.analysis.plan_file import Plans
from carsurv.api.analysis import Analysis
from carsurv.common.errors import InputError
from carsurv.common.files import checked_path, require_replaceable
from carsurv.document.writing import PLOT_FORMATS, REPORT_FORMATS


class AnalysisFiles:
    def __init__(
        self, trial_file: Path, plans: Plans, paths: Mapping[str, Path], force: bool
    ) -> None:
        """`paths` are by their flags. Each endpoint has its own figures, such as km-os.png."""
        self._force = force
        self._paths: dict[tuple[str, str], Path] = {}
        if "report" in paths:
            self._paths["report", ""] = checked_path(paths["report"], REPORT_FORMATS, "report")
        for name, plan in plans.by_endpoint.items():
            has_subgroups = any(text.strip(", ") for text in plan.subgroups)
            for key in ("plot", "forest") if has_subgroups else ("plot",):
                if key in paths:
                    path = checked_path(paths[key], PLOT_FORMATS, "plot")
                    self._paths[key, name] = path.with_stem(f"{path.stem}-{name}") if name else path
        if "forest" in paths and all(key != "forest" for key, _ in self._paths):
            raise InputError("--forest needs --subgroups")
        taken = {trial_file.resolve(): "the trial's file"}
        for (key, _), path in self._paths.items():
            if path.resolve() in taken:
                raise InputError(f"--{key}: {path} is {taken[path.resolve()]}; choose another name")
            taken[path.resolve()] = f"the file of --{key}"
            require_replaceable(path, force)

    def write(self, analysis: Analysis) -> None:
        for (method, name), path in self._paths.items():
            getattr(analysis.endpoints[name] if name else analysis, method)(path, force=self._force)
