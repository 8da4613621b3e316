"""From a study file's path to its validated model."""

from os import PathLike
from pathlib import Path

from pydantic import ValidationError
from pydantic_core import PydanticCustomError

from carsurv.common.errors import InputError, as_path, listing, unknown
from carsurv.common.settings import explain
from carsurv.study.checks import check_study_file
from carsurv.study.model import StudyFile
from carsurv.study.yaml_file import Document, read_yaml

MOST_FILES = 20
_SECTIONS = ("cases", "designs", "tests", "studies")


def _validate(document: Document, data: object) -> StudyFile:
    try:
        return StudyFile.model_validate(data)
    except ValidationError as error:
        raise document.error(*explain(error.errors(include_url=False)[0])) from None


def _merge(target: Document, source: Document, keys: tuple[str, ...]) -> None:
    """Add some of the source's keys. Sections add up; for the rest, the source wins."""
    for key in keys:
        value = source.data[key]
        if key in _SECTIONS and isinstance(target.data.get(key), dict):
            if not isinstance(value, dict | None):
                raise source.error((key,), "expected `key: value` lines")
            for name, entry in (value or {}).items():
                if target.data[key].get(name, entry) != entry:
                    path, line = target.places.get((key, name), target.places[(key,)])
                    raise source.error((key, name), f"already defined in {path}, line {line}")
            value = target.data[key] | (value or {})
        target.data[key] = value
    target.places |= {k: place for k, place in source.places.items() if not k or k[0] in keys}


def _read_with_includes(path: Path, parents: tuple[Path, ...], read: list[Path]) -> Document:
    document, merged = read_yaml(path), Document({}, {})
    read.append(path)
    includes = _validate(document, {"include": document.data.pop("include", None) or []}).include
    for position, include in enumerate(includes):
        child, keys = path.parent / include.file, ("include", position)
        if Path(include.file).is_absolute() or "\0" in include.file:
            raise document.error(keys, "give a path relative to this file")
        if len(include.file) > 200 or not child.is_file():
            raise document.error(keys, f"there is no file {child}")
        if child.resolve() in (*parents, path.resolve()):
            raise document.error(keys, f"{child} includes itself, directly or through others")
        if len(read) >= MOST_FILES:
            raise document.error(keys, f"the limit is {MOST_FILES} files in all")
        included = _read_with_includes(child, (*parents, path.resolve()), read)
        wanted = tuple(key for key in included.data if key in (include.only or included.data))
        _merge(merged, included, wanted)
    _merge(merged, document, tuple(document.data))
    return merged


def load_study_file(path: str | PathLike[str]) -> StudyFile:
    """Read and check a study file. A mistake is an InputError with its file, line and key."""
    document = _read_with_includes(as_path("path", path), (), [])
    file = _validate(document, document.data)
    try:
        check_study_file(file)
    except PydanticCustomError as error:
        context = error.context or {}
        raise document.error(context["keys"], context["message"]) from None
    return file


def choose(kind: str, name: str | None, choices: list[str]) -> str:
    """The named one of a study file's choices; the only one if none is named."""
    if name is None and len(choices) == 1:
        return choices[0]
    if name is None:
        raise InputError(f"name the {kind}: one of {listing(choices, 20)}")
    if name not in choices:
        raise InputError(unknown(kind, str(name), choices))
    return name
