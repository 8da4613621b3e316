"""From a study file, or a mapping like one, to its validated model."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from pydantic import ValidationError
from pydantic_core import PydanticCustomError

from carsurv.common.errors import wrong_kind
from carsurv.common.settings import explain
from carsurv.reading.yaml_file import YamlFile, read_mapping, read_yaml
from carsurv.study.checks import check_study_file
from carsurv.study.each import expand_each
from carsurv.study.model import StudyFile
from carsurv.study.populations import take_sources, with_population

StudySource: TypeAlias = str | PathLike[str] | Mapping[str, Any]
"""A study file's path, or a mapping with its keys."""
MOST_FILES = 20
_SECTIONS = ("cases", "designs", "tests", "studies")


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
    expand_each(document)
    sources = take_sources(document)
    file = _validate(document, document.data)
    for name, each in sources.items():
        try:
            document.data["cases"][name] |= with_population(file.cases[name], each)
        except PydanticCustomError as error:
            keys, cause = explain(error)
            raise document.error(("cases", name, "population", *keys), cause) from None
    file = _validate(document, document.data) if sources else file
    try:
        check_study_file(file)
    except PydanticCustomError as error:
        raise document.error(*explain(error)) from None
    return file
