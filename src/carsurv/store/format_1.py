"""Replicate files of format 1, described in today's terms. The files themselves stay as they are.

They have no `look` or `arm` column and no seal, and their keys are digests of the source code.
A part whose keys are those of release 10ad2fa holds version 1 of everything. Any other can still
be read through its index, but does not stand in for a simulation.
"""

from contextlib import suppress
from typing import Any

from carsurv.common.digests import digest
from carsurv.inference.result import PVALUE_FIELDS
from carsurv.inference.testing.registry import TESTS
from carsurv.simulation.engine.jobs import Job
from carsurv.store.manifest import Manifest, Part, parts_of

_ENGINE = "903af7960d9d1e12"
_DESIGNS = {
    "simple": "791a9c3f43d26d56",
    "permuted_block": "b68f2663ca306ec7",
    "biased_coin": "b0207346611c4359",
    "urn": "4b05f1c0a2e3dfa4",
    "minimization": "d94f9e3c48cdbf6a",
    "hu_hu": "d94f9e3c48cdbf6a",
    "big_stick": "ddbc2edc99b2dc44",
}
_CLASSICAL, _CALIBRATED, _ADJUSTED = "a20a293d539cfd34", "e2f3b8925465c4c8", "e78d430d528eec52"
_BOOTSTRAP, _RERUNS = "5836ab65caea34e7", "f65f4bd193814138"
# Each test's function, model and source.
_TESTS = {
    "logrank": ("logrank", "logrank", _CLASSICAL),
    "logrank_stratified": ("stratified", "logrank", _CLASSICAL),
    "score_model": ("model_score", "score", _CLASSICAL),
    "score_robust": ("robust_score", "score", _CLASSICAL),
    "wald_model": ("wald", "score", _CLASSICAL),
    "logrank_adjusted": ("adjusted", "logrank", _ADJUSTED),
    "logrank_adjusted_stratified": ("adjusted_stratified", "logrank", _ADJUSTED),
} | {
    f"{model}_{variance}": (function, model, source)
    for model in ("logrank", "score")
    for variance, function, source in (
        ("calibrated", "calibrated", _CALIBRATED),
        ("calibrated_by_arm", "calibrated_by_arm", _CALIBRATED),
        ("bootstrap", "bootstrap", _BOOTSTRAP),
        ("design", "design_calibrated", _RERUNS),
        ("rerandomization", "rerandomization", _RERUNS),
    )
}


def _released_parts(record: dict[str, Any]) -> list[Part]:
    """The parts with today's keys, and only the tests that the release's own code computed."""
    data = record["job"]
    job = Job.from_data(data | {"tests": {name: TESTS[name].settings() for name in _TESTS}})
    cells = [cell for piece in job.pieces for cell in piece.cells]
    parts = []
    for cell, part, stored in zip(cells, parts_of(job), record["contents"], strict=True):
        design = digest(data["designs"][cell.design_name], _DESIGNS[cell.design.method])
        key = digest(job.seed, cell.coordinates, cell.scenario.key, design, _ENGINE)
        released = {
            name: part.tests[name]
            for name, test in cell.tests.items()
            if stored["key"] == key
            and stored["tests"][name]
            == digest(name, *_TESTS[name], job.resamples if test.resamples else 0)
        }
        parts.append(Part(part.cell, released, stored["start"], stored["stop"]))
    return parts


def manifest_from(record: dict[str, Any], column_names: list[str]) -> Manifest:
    parts = [Part("", {}, stored["start"], stored["stop"]) for stored in record["contents"]]
    with suppress(KeyError, ValueError):  # A design or a test that the release did not have.
        parts = _released_parts(record)
    columns = {}
    for name in dict.fromkeys(name for stored in record["contents"] for name in stored["tests"]):
        has_pvalues = any(f"{name}_{field}" in column_names for field in PVALUE_FIELDS.values())
        fields = ["failure", *PVALUE_FIELDS.values()] if has_pvalues else ["failure"]
        columns[name] = {"statistic": name} | {field: f"{name}_{field}" for field in fields}
    return Manifest(parts, columns, {})
