"""Whose results a folder holds, so that one study file never replaces another's unasked.

Beside each summary, source.json names the study file that made it, relative to the run's folder.
"""

import csv
import json
import os
import re
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from carsurv.common.digests import digest
from carsurv.common.errors import InputError, listing
from carsurv.common.files import write_text
from carsurv.simulation.study.model import StudyFile
from carsurv.workflow.folder import RESULTS

_PAGE_MARK = re.compile(rb'<meta name="carsurv-source" content="(\w+)">')


class Claims(NamedTuple):
    owners: dict[str, dict[str, str]]
    """The contents of source.json, for each folder of results/ that the run writes."""
    page: str
    """The report's name in results/."""
    mark: str
    """Stands for the study file in the report, which is passed around and so names no path."""


def write_owner(path: Path, owner: dict[str, str]) -> None:
    write_text(path, json.dumps(owner, indent=1) + "\n")


def _read_owner(folder: Path) -> dict[str, str] | None:
    try:
        owner = json.loads((folder / "source.json").read_bytes())
        return {key: str(owner[key]) for key in ("study_file", "settings")}
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _settings_by_folder(file: StudyFile) -> dict[str, str]:
    def stated(settings: Any, *ignored: str) -> Any:
        return settings.model_dump(mode="json", exclude_defaults=True, exclude=set(ignored))

    found = {study: digest(stated(file.restricted_to(study))) for study in file.studies}
    if imbalance := file.imbalance:
        design = file.designs[imbalance.design]
        found["imbalance"] = digest(file.seed, stated(imbalance, "title"), design.stream_key())
    return found


def _has_other_cases(file: StudyFile, name: str) -> bool:
    """A summary with no owner on record is another's if it has none of this study's cases."""
    try:
        with (RESULTS / name / "summary.csv").open(encoding="utf-8", newline="") as lines:
            rows = csv.DictReader(lines, strict=True)
            if name == "imbalance" and file.imbalance:
                factors = set((rows.fieldnames or [])[1:-3])
                return bool(factors) and factors.isdisjoint(file.imbalance.covariates)
            cases = {row["case"] for row in rows if row["failures"] is not None}
    except (OSError, ValueError, KeyError, csv.Error):
        return False
    return bool(cases) and cases.isdisjoint(n for case in file.studies[name].cases for n in case)


def _mark_of(page: Path) -> str | None:
    with page.open("rb") as file:
        found = _PAGE_MARK.search(file.read(1000))
    return found[1].decode() if found else None


def _choose_page(source: str, owners: dict[str, dict[str, str]]) -> str:
    """The file's own page if it has one, else the first that shows no other file's results."""
    marks = {page.name: _mark_of(page) for page in sorted(RESULTS.glob("report*.html"))}
    for name, mark in marks.items():
        if mark == digest(source):
            return name
    stored = {path.parent.name: _read_owner(path.parent) for path in RESULTS.glob("*/source.json")}
    others = {digest(owner["study_file"]) for owner in (stored | owners).values() if owner}
    if marks.get("report.html") not in others:
        return "report.html"
    stem = re.sub(r"[^A-Za-z0-9_-]+", "_", Path(source).stem)[:64]
    names = (f"report-{stem}.html" if k == 1 else f"report-{stem}-{k}.html" for k in count(1))
    return next(name for name in names if name not in marks)


def claim(file: StudyFile, path: Path, replace: bool) -> Claims:
    """Refuse a file whose results would take the place of another's, unless told to `replace`."""
    source = Path(os.path.relpath(path.resolve(), Path.cwd().resolve())).as_posix()
    owners, clashes = {}, []
    for name, settings in _settings_by_folder(file).items():
        owners[name] = {"study_file": source, "settings": settings}
        stored = _read_owner(RESULTS / name)
        if replace or (stored and stored["study_file"] == source):
            continue
        if stored is None:
            if _has_other_cases(file, name):
                clashes.append(f"{RESULTS / name} (of another study file)")
        elif stored["settings"] != settings:
            clashes.append(f"{RESULTS / name} (of {stored['study_file']})")
        elif Path(stored["study_file"]).is_file():  # The same study twice: it stays the first's.
            owners[name] = stored
    if clashes:
        raise InputError(
            f"{path} would replace {listing(clashes)} in {Path.cwd()}. Rename the study or use "
            "another folder; or, to replace those results, add --replace to `carsurv run` or "
            "replace=true to Snakemake's --config"
        )
    return Claims(owners, _choose_page(source, owners), digest(source))
