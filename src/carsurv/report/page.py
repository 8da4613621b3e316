"""results/report.html: one page that needs nothing else."""

import base64
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from carsurv.common.settings import number_text
from carsurv.report.rate_tables import failure_table, rate_table
from carsurv.report.results import StudyResults, level_text
from carsurv.report.table import CREDIBLE, Rate, Symbol, Table
from carsurv.study.model import StudyFile

_PACKAGES = ("carsurv", "numpy", "scipy", "numba", "pyarrow", "snakemake")


def _values(values: Any) -> str:
    texts = [number_text(value) for value in values]
    return ", ".join(texts if len(texts) <= 8 else [*texts[:3], "…", texts[-1]])


def _describe(results: StudyResults, figure: Path) -> dict[str, Any]:
    parameters: dict[str, dict[str, dict[float, None]]] = {}
    for scenario in results.axes["scenario"]:
        values = parameters.setdefault(scenario.name, {})
        for name, value in scenario.parameters.items():
            values.setdefault(name, {})[value] = None
    aims = {"type I error": 0 in results.study.theta, "power": any(results.study.theta)}
    return {
        "name": results.name,
        "title": results.file.title_of(results.name),
        "settings": results.study,
        "aim": " and ".join(aim for aim, applies in aims.items() if applies),
        "parameters": parameters,
        "resamples": results.resamples,
        "levels": [level_text(level) for level in results.levels],
        "tables": [rate_table(results, level) for level in results.levels],
        "failures": failure_table(results),
        "figure": base64.b64encode(figure.read_bytes()).decode(),
    }


def page_text(
    file: StudyFile,
    studies: list[tuple[StudyResults, Path]],
    imbalance: Table | None,
    mark: str = "",
) -> str:
    """The page for each study's results and PNG figure. `mark` stands for the study file."""
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["rate"] = lambda entry: isinstance(entry, Rate)
    environment.tests["symbol"] = lambda entry: isinstance(entry, Symbol)
    environment.filters["values"] = _values
    used = file.restricted_to(*file.studies)
    source = file.as_data()
    return environment.get_template("page.html").render(
        title=file.title or "Simulation study",
        file=file,
        mark=mark,
        cases=used.cases,
        designs=used.designs,
        tests={test: file.test(test) for study in file.studies.values() for test in study.tests},
        studies=[_describe(*study) for study in studies],
        imbalance=imbalance,
        credible=CREDIBLE,
        versions={"Python": platform.python_version()}
        | {name: version(name) for name in _PACKAGES},
        source=yaml.safe_dump(source, sort_keys=False, allow_unicode=True, default_flow_style=None),
    )
