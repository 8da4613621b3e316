"""results/report.html: one page that needs nothing else."""

import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
import yaml

from carsurv.common.pages import templates_in
from carsurv.common.settings import short_text
from carsurv.common.text import joined
from carsurv.inference.testing.levels import CREDIBLE
from carsurv.inference.testing.naming import text_of
from carsurv.report.difference_tables import difference_tables
from carsurv.report.rate_tables import failure_table, has_protocol_table, rate_table
from carsurv.report.results import StudyResults, level_text
from carsurv.report.table import Rate, Symbol, Table
from carsurv.report.words import paragraphs
from carsurv.simulation.engine.versions import version_of
from carsurv.study.model import Detail, StudyFile

if TYPE_CHECKING:
    from carsurv.report.details import Presentation

_PACKAGES = ("carsurv", "numpy", "scipy", "numba", "pyarrow", "snakemake")


class Part(NamedTuple):
    """One of a study's files of results, with the pages of its figure as PNGs in base64."""

    results: StudyResults
    pages: list[str]


class Section(NamedTuple):
    """What the page shows of one study."""

    rates: Part
    differences: pd.DataFrame | None = None
    details: Mapping[Detail, Part] = {}


def _values(values: Any) -> str:
    texts = [short_text(value) for value in values]
    return ", ".join(texts if len(texts) <= 8 else [*texts[:3], "…", texts[-1]])


def _describe(section: Section) -> dict[str, Any]:
    (results, figure), differences, details = section
    parameters: dict[str, dict[str, dict[float, None]]] = {}
    for scenario in results.axes["scenario"]:
        values = parameters.setdefault(scenario.name, {})
        for name, value in scenario.parameters.items():
            values.setdefault(name, {})[value] = None
    shown = _presentations([section])
    aims = {"type I error": 0 in results.study.thetas, "power": any(results.study.thetas)}
    return {
        "name": results.name,
        "title": results.file.title_of(results.name),
        "settings": results.study,
        "aim": joined(aim for aim, applies in aims.items() if applies),
        "parameters": parameters,
        "resamples": results.resamples,
        "levels": [level_text(level) for level in results.levels],
        "tables": [rate_table(results, level) for level in results.levels],
        "failures": failure_table(results),
        "figure": figure,
        "words": paragraphs(results, {key: part.results for key, part in details.items()}),
        "has_protocol_table": has_protocol_table(results),
        "details": {
            key: {"tables": shown[key].tables(results, part.results), "figure": part.pages}
            for key, part in details.items()
        },
        "differences": [] if differences is None else difference_tables(results, differences),
    }


def _presentations(studies: list[Section]) -> dict[Detail, "Presentation"]:
    if not any(study.details for study in studies):
        return {}
    from carsurv.report.details import PRESENTATIONS  # It loads matplotlib, which is slow.

    return {k: each for k, each in PRESENTATIONS.items() if any(k in s.details for s in studies)}


def page_text(
    file: StudyFile,
    studies: list[Section],
    imbalance: Table | None,
    cases: tuple[list[tuple[str, str]], int],
    mark: str = "",
) -> str:
    """`cases` is from `case_pictures`, and `mark` stands for the study file."""
    environment = templates_in(Path(__file__).parent)
    environment.tests["rate"] = lambda entry: isinstance(entry, Rate)
    environment.tests["symbol"] = lambda entry: isinstance(entry, Symbol)
    environment.filters["values"] = _values
    environment.filters["call"] = text_of
    used = file.restricted_to(*file.studies)
    plugins = [each for study in file.studies for each in file.plugins(study)]
    source, (pictures, unpictured) = file.as_data(), cases
    return environment.get_template("page.html").render(
        title=file.title or "Simulation study",
        file=file,
        mark=mark,
        cases=used.cases,
        designs=used.designs,
        tests={test: file.test(test) for study in file.studies.values() for test in study.tests},
        studies=list(map(_describe, studies)),
        details=_presentations(studies),
        pictures=pictures,
        unpictured=unpictured,
        imbalance=imbalance,
        credible=CREDIBLE,
        versions={"Python": platform.python_version()}
        | {name: version(name) for name in _PACKAGES}
        | {f"plug-in {each.method}": version_of(type(each)) for each in plugins},
        has_plugins=bool(plugins),
        source=yaml.safe_dump(source, sort_keys=False, allow_unicode=True, default_flow_style=None),
    )
