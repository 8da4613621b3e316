"""Finding the file of each case that has a `population`, and fitting its model."""

import uuid
from os import PathLike
from pathlib import Path
from typing import Any

from carsurv.cases.case import Case
from carsurv.cases.population import Population, file_alone
from carsurv.common.errors import listing
from carsurv.common.settings import mistake
from carsurv.reading.yaml_file import YamlFile


def take_sources(document: YamlFile) -> dict[str, Any]:
    """Each population's path or DataFrame, by its case. The document keeps only a name for it."""
    cases: Any = document.data.get("cases")
    sources = {}
    for name, case in cases.items() if isinstance(cases, dict) else ():
        if not isinstance(case, dict) or case.get("population") is None:
            continue
        keys, population = ("cases", name, "population"), dict(file_alone(case["population"]))
        if "found" in population:
            raise document.error((*keys, "found"), "unknown key 'found'")
        source: Any = population.get("file")
        if isinstance(source, str | PathLike):
            population["file"] = str(source)
            if "\0" in str(source):
                raise document.error((*keys, "file"), "this is no file's name")
            sources[name] = document.folder_of(keys) / Path(source).expanduser()
        elif hasattr(source, "iloc"):
            population["file"], sources[name] = "a DataFrame", source.copy()
        cases[name] = case | {"population": population}
    return sources


def with_population(case: Case, source: Any) -> dict[str, Any]:
    """The keys that change once the case's file is read."""
    from carsurv.cases.pool import Found, Pool, heading_for, headings_by_name
    from carsurv.reading.cells import item_text
    from carsurv.reading.columns.covariates import column_of

    assert case.population
    table = Pool(case.population.stated, Found(source)).table(*case.free_names)
    headings = headings_by_name(table)
    names = (name for name in case.free_names if name in headings)
    used = [item_text(heading_for(name, headings[name])) for name in names]
    population = case.population.model_dump() | {
        "columns": [*dict.fromkeys([*case.population.columns, *used])]
    }
    if case.is_fitted and not (population["time"] or population["start"]):
        raise mistake("`fitted` needs the file's outcome; name its `time` and `event`")
    if not (population["columns"] or population["time"] or population["start"]):
        raise mistake(f"the case uses none of its columns: {listing(table.headings, 20)}")
    # No results of a DataFrame are stored, so its key need only differ from another's.
    found = Found(source, table.sha256 or uuid.uuid4().hex)
    pool = Pool(Population.model_validate(population).stated, found)
    for term in pool.terms:
        if (name := column_of(term)) in case.own_names:
            cause = f"the column {name!r} has another meaning in the case; rename one of them"
            raise mistake(
                f"{cause}, or for the file's arms give `treatment` and `control`", "model"
            )
    if (unit := pool.trial.unit) and case.is_fitted and case.time_unit not in (None, unit):
        cause = f"the file's times are in {unit}, and the case's in {case.time_unit}"
        raise mistake(f"{cause}; give `convert_to`")
    changes: dict[str, Any] = {
        "population": population | {"found": pool.with_prognosis() if case.is_fitted else found}
    }
    if "working_model" not in case.model_fields_set:
        changes["working_model"] = pool.terms
    return changes | ({"time_unit": unit} if unit and case.is_fitted else {})
