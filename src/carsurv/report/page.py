"""results/report.html: one page that needs nothing else."""

import base64
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import yaml
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from carsurv.common.settings import number_text
from carsurv.inference.levels import CREDIBLE
from carsurv.inference.naming import text_of
from carsurv.report.difference_tables import difference_tables
from carsurv.report.estimate_table import estimate_table
from carsurv.report.rate_tables import failure_table, rate_table
from carsurv.report.results import StudyResults, level_text
from carsurv.report.table import Rate, Symbol, Table
from carsurv.study.model import StudyFile

_PACKAGES = ("carsurv", "numpy", "scipy", "numba", "pyarrow", "snakemake")


class Section(NamedTuple):
    """What the page shows of one study. The figures are PNG files."""

    results: StudyResults
    figure: Path
    differences: pd.DataFrame | None = None
    estimates: tuple[StudyResults, Path] | None = None


def _image(path: Path) -> str:
    return base64.b64encode(path.read_bytes()).decode()


def _values(values: Any) -> str:
    texts = [number_text(value) for value in values]
    return ", ".join(texts if len(texts) <= 8 else [*texts[:3], "…", texts[-1]])


def _describe(section: Section) -> dict[str, Any]:
    results, figure, differences, estimates = section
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
        "figure": _image(figure),
        "differences": [] if differences is None else difference_tables(results, differences),
        "estimates": estimates and estimate_table(estimates[0]),
        "estimates_figure": estimates and _image(estimates[1]),
    }


def page_text(
    file: StudyFile,
    studies: list[Section],
    imbalance: Table | None,
    mark: str = "",
) -> str:
    """`mark` stands for the study file."""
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
    environment.filters["call"] = text_of
    used = file.restricted_to(*file.studies)
    source = file.as_data()
    return environment.get_template("page.html").render(
        title=file.title or "Simulation study",
        file=file,
        mark=mark,
        cases=used.cases,
        designs=used.designs,
        tests={test: file.test(test) for study in file.studies.values() for test in study.tests},
        studies=list(map(_describe, studies)),
        imbalance=imbalance,
        credible=CREDIBLE,
        versions={"Python": platform.python_version()}
        | {name: version(name) for name in _PACKAGES},
        source=yaml.safe_dump(source, sort_keys=False, allow_unicode=True, default_flow_style=None),
    )
