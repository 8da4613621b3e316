"""From a study file to its validated model, with its includes, `each` and populations."""

import math
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from pydantic import ValidationError
from pydantic_core import PydanticCustomError

from carsurv.common.errors import listing, wrong_kind
from carsurv.common.settings import Keys, as_list, expand_range, explain, mistake, number_text
from carsurv.data.cells import item_text
from carsurv.data.columns.covariates import column_of
from carsurv.data.yaml_file import YamlFile, read_mapping, read_yaml
from carsurv.simulation.cases.case import Case
from carsurv.simulation.cases.population import (
    Pool,
    Population,
    PopulationSource,
    file_alone,
    heading_for,
    headings_by_name,
)
from carsurv.simulation.study.checks import check_study_file
from carsurv.simulation.study.model import StudyFile

MOST_MEMBERS = 200
StudySource: TypeAlias = str | PathLike[str] | Mapping[str, Any]
"""A study file's path, or a mapping with its keys."""
MOST_FILES = 20
_SECTIONS = ("cases", "designs", "tests", "studies")


def with_members(names: Iterable[Any], defined: Iterable[str]) -> list[Any]:
    """The names, with its members in place of any that had `each`."""
    defined = list(defined)

    def members(name: Any) -> list[str]:
        return [] if str(name) in defined else [n for n in defined if n.startswith(f"{name}(")]

    return [member for name in names for member in members(name) or [name]]


def _text(value: Any) -> str:
    """It has no comma, which would end a name in a flag."""
    if isinstance(value, list | tuple):
        return f"[{' '.join(map(_text, value))}]"
    text = number_text(value) if isinstance(value, float) else str(value)
    return re.sub(r"\s*,\s*", " ", text.lower() if isinstance(value, bool) else text)


def name_with(name: str, settings: Mapping[str, Any]) -> str:
    """Such as `coin(p=0.6;allocation=2/3)`."""
    return f"{name}({';'.join(f'{key}={_text(value)}' for key, value in settings.items())})"


def _members(name: str, entry: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    shared = {key: value for key, value in entry.items() if key != "each"}
    if not (isinstance(entry["each"], dict) and entry["each"]):
        raise mistake("give each setting with its values, as in {p: [0.6, 0.8]}")
    grids = {}
    for key, values in entry["each"].items():
        if key in shared or key == "label":
            raise mistake("a label is given once" if key == "label" else "it is also set", key)
        try:
            grids[key] = expand_range(values)
        except (ValidationError, PydanticCustomError) as error:
            raise mistake(explain(error)[1], key) from None
        if len({*map(_text, grids[key])}) < max(len(grids[key]), 1):
            raise mistake("give at least one value, and none twice", key)
    if math.prod(map(len, grids.values())) > MOST_MEMBERS:
        raise mistake(f"the limit is {MOST_MEMBERS} combinations")
    for values in product(*grids.values()):
        own = dict(zip(grids, values, strict=True))
        label = [str(shared.get("label") or name), *(f"{k} = {_text(v)}" for k, v in own.items())]
        yield name_with(name, own), shared | own | {"label": ", ".join(label)}


def _expand_section(document: YamlFile, section: str) -> dict[str, Any]:
    expanded = {}
    for name, entry in document.data[section].items():
        keys: Keys = section, name
        if not (isinstance(entry, dict) and "each" in entry):
            expanded[name] = entry
            continue
        try:
            expanded |= (members := dict(_members(name, entry)))
        except PydanticCustomError as error:
            below, cause = explain(error)
            raise document.error((*keys, "each", *below), cause) from None
        own = {at[2:]: place for at, place in document.places.items() if at[:2] == keys}
        own |= {at[1:2]: place for at, place in own.items() if len(at) == 2 and at[0] == "each"}
        document.places |= {(section, m, *at): place for m in members for at, place in own.items()}
    return expanded


def expand_each(document: YamlFile) -> None:
    """Anything that has the wrong shape is left for the model to refuse."""
    data, defined = document.data, {"designs": list[str](), "tests": list[str]()}
    for section in defined:
        if isinstance(data.get(section), dict):
            stated, data[section] = data[section], _expand_section(document, section)
            defined[section] = list(data[section]) if stated.keys() != data[section].keys() else []
    if not (any(defined.values()) and isinstance(studies := data.get("studies"), dict)):
        return

    def expanded(keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        lists: Any = {k: with_members(as_list(keys[k]), defined[k]) for k in defined if keys.get(k)}
        if isinstance(omit := keys.get("omit"), dict):
            lists["omit"] = {
                design: with_members(as_list(tests), defined["tests"])
                for name, tests in omit.items()
                for design in with_members([name], defined["designs"])
            }
        return keys | lists | ({"figure": expanded(keys["figure"])} if "figure" in keys else {})

    data["studies"] = {name: expanded(study) for name, study in studies.items()}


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
    assert case.population
    table = Pool(case.population.stated, PopulationSource(source)).table(*case.free_names)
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
    found = PopulationSource(source, table.sha256 or uuid.uuid4().hex)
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


def _validate(document: YamlFile, data: object) -> StudyFile:
    try:
        return StudyFile.model_validate(data)
    except ValidationError as error:
        raise document.error(*explain(error)) from None


def _merge(target: YamlFile, source: YamlFile, keys: tuple[str, ...]) -> None:
    """Add some of the source's keys. Sections add up; for the rest, the source wins."""
    for key in keys:
        value = source.data[key]
        if key in _SECTIONS and isinstance(target.data.get(key), dict):
            if not isinstance(value, dict | None):
                raise source.error((key,), "expected `key: value` lines")
            for name, entry in (value or {}).items():
                if target.data[key].get(name, entry) != entry:
                    place = target.place_of((key, name))
                    raise source.error((key, name), f"already defined in {place}")
            value = target.data[key] | (value or {})
        target.data[key] = value
    target.places |= {k: place for k, place in source.places.items() if not k or k[0] in keys}


def _with_includes(
    document: YamlFile, folder: Path, parents: tuple[Path, ...], read: list[Path]
) -> YamlFile:
    """`parents` are the document's own file, and those that included it."""
    merged = YamlFile({}, {})
    includes = _validate(document, {"include": document.data.pop("include", None) or []}).include
    for position, include in enumerate(includes):
        child, keys = folder / include.file, ("include", position)
        if Path(include.file).is_absolute() or "\0" in include.file:
            raise document.error(keys, "give a path relative to this file")
        if len(include.file) > 200 or not child.is_file():
            raise document.error(keys, f"there is no file {child}")
        if child.resolve() in parents:
            raise document.error(keys, f"{child} includes itself, directly or through others")
        if len(read) >= MOST_FILES:
            raise document.error(keys, f"the limit is {MOST_FILES} files in all")
        read.append(child)
        included = _with_includes(read_yaml(child), child.parent, (*parents, child.resolve()), read)
        wanted = tuple(key for key in included.data if not include.only or key in include.only)
        _merge(merged, included, wanted)
    _merge(merged, document, tuple(document.data))
    return merged


def load_study_file(source: StudySource) -> StudyFile:
    """Read and check a study file. A mistake is an InputError with its file, line and key."""
    if isinstance(source, Mapping):
        document = _with_includes(read_mapping(source), Path(), (), [])
    elif isinstance(source, str | PathLike):
        path = Path(source)
        document = _with_includes(read_yaml(path), path.parent, (path.resolve(),), [path])
    else:
        raise wrong_kind("path", "a path or a mapping", source)
    return checked_study_file(document)


def checked_study_file(document: YamlFile) -> StudyFile:
    """From a document that includes no other."""
    expand_each(document)
    sources = take_sources(document)
    file = _validate(document, document.data)
    for name, population_source in sources.items():
        try:
            document.data["cases"][name] |= with_population(file.cases[name], population_source)
        except PydanticCustomError as error:
            keys, cause = explain(error)
            raise document.error(("cases", name, "population", *keys), cause) from None
    file = _validate(document, document.data) if sources else file
    try:
        check_study_file(file)
    except PydanticCustomError as error:
        raise document.error(*explain(error)) from None
    return file
