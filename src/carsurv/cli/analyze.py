"""`carsurv analyze`."""

from collections import ChainMap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from carsurv.analysis.plan import (
    NEEDED,
    ForecastSettings,
    InferenceSettings,
    MonitoringSettings,
    Plan,
    Styling,
)
from carsurv.analysis.plan_file import Plans, read_plan
from carsurv.analysis.run import analyze_plans
from carsurv.api.analyze import Analysis
from carsurv.cli.arguments import TrialFile
from carsurv.cli.flags import (
    DESIGN_FIELDS,
    Fields,
    as_command,
    command_fields,
    design_of,
    load_given_plugins,
    show,
)
from carsurv.common.errors import InputError, argument_name
from carsurv.common.files import checked_path, require_replaceable
from carsurv.common.settings import Arguments, FileName, setting
from carsurv.data.patients.settings import TrialSettings
from carsurv.data.yaml_file import YamlFile, parse_yaml
from carsurv.document.spreadsheets import save_table
from carsurv.document.writing import PLOT_FORMATS, REPORT_FORMATS


class _Outputs(Arguments):
    report: FileName = setting(None, "Write a report, as html, docx, md or tex.")
    plot: FileName = setting(None, "Save Kaplan–Meier curves as png, pdf or svg.")
    forest: FileName = setting(None, "Save a forest plot of the subgroups, likewise.")
    results: FileName = setting(None, "Write every number as one long table: csv, xlsx or parquet.")
    save_plan: FileName = setting(None, "Write the whole plan as YAML, for `plan`.")


def _picked(*keys: str) -> Fields:
    fields = Plan.model_fields | _Outputs.model_fields | command_fields("plan")
    return {key: fields[key] for key in keys}


_LATER_GROUPS = {
    "Figures and output": _Outputs.model_fields
    | Styling.model_fields
    | _picked("label", "event_label", "labels")
    | command_fields("force", "json"),
    "Reading the file": TrialSettings.model_fields,
    "Several comparisons, and interim analyses": MonitoringSettings.model_fields,
    "The forecast at an interim analysis": ForecastSettings.model_fields,
}
_GROUPS = {
    "What most analyses need": _picked(*NEEDED, "strata", "time", "event", "report", "plan"),
    "The design's settings": DESIGN_FIELDS | _picked("order", "rows_in_order"),
    "Tests and estimates": InferenceSettings.model_fields
    | _picked(*(k for k in Plan.model_fields if k not in ChainMap(*_LATER_GROUPS.values())))
    | command_fields("plugin"),
    **_LATER_GROUPS,
}


def _plan_of_flag(text: str) -> YamlFile:
    """A plan's file, or a whole plan in braces, as `replay` prints it."""
    is_inline = text.startswith("{") and text.endswith("}")
    return parse_yaml(text, Path("--plan"), "plan") if is_inline else read_plan(text)


def _plans(given: Mapping[str, Any]) -> Plans:
    document = _plan_of_flag(given["plan"]) if "plan" in given else None
    keys = {key: value for key, value in given.items() if key in Plan.model_fields}
    for key in (key for key in NEEDED if key not in keys and not document):
        raise InputError(f"Missing option '{argument_name(key)}'; give it, or a --plan")
    planned = document and document.data.get("design")
    if "design" in given or (planned and given.keys() & DESIGN_FIELDS):
        keys["design"] = design_of(given, planned)
    if "event_value" in keys:
        keys["event_value"] = [text for text in keys["event_value"] if text.strip()]
    return Plans(document, keys)


class _Files:
    """The results, the report and the figures. Their names are checked before any work."""

    def __init__(
        self, trial_file: Path, plans: Plans, paths: Mapping[str, Any], force: bool
    ) -> None:
        """`paths` are by their flags. Each endpoint has its own figures, such as km-os.png."""
        self._force = force
        self._paths: dict[tuple[str, str], Path] = {}
        if "results" in paths:
            formats = ".csv", ".xlsx", ".parquet"
            self._paths["results", ""] = checked_path(paths["results"], formats, "table")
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
        if patients := next(iter(plans.by_endpoint.values())).patients:
            taken[Path(str(patients)).resolve()] = "the patients' file"
        for (key, _), path in self._paths.items():
            if path.resolve() in taken:
                raise InputError(f"--{key}: {path} is {taken[path.resolve()]}; choose another name")
            taken[path.resolve()] = f"the file of --{key}"
            require_replaceable(path, force)

    def write(self, analysis: Analysis) -> None:
        for (method, name), path in self._paths.items():
            part = analysis.endpoints[name] if name else analysis
            if method == "results":
                save_table(part.results, path, "results", self._force)
            else:
                getattr(part, method)(path, force=self._force)


@as_command(_GROUPS)
def analyze(file: TrialFile, **given: Any) -> None:
    load_given_plugins(given)
    plans, force = _plans(given), "force" in given
    styling = [key for key in Styling.model_fields if key in given]
    if styling and not given.keys() & {"plot", "report", "save_plan"}:
        raise InputError(f"--{styling[0]} is for --plot or --report; add one of them")
    files = _Files(file, plans, given, force)
    result = analyze_plans(file, plans, Analysis)
    if "save_plan" in given:
        result.save_plan(given["save_plan"], force=force)
    with plans.locating(""):
        files.write(result)
    show(result, given)
