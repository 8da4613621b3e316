"""Where a run keeps its files, relative to its folder. The rules name the same paths."""

from collections.abc import Iterable, Iterator
from pathlib import Path

RESULTS, FIGURES = Path("results"), Path("figures")
REPLICATES = RESULTS / "replicates"
RECEIPTS = REPLICATES / ".receipts"
STATE = Path(".snakemake", "carsurv")
STAMP = STATE / "stamp"
TRACEBACKS = "tracebacks.txt"
"""Beside a study's summary, if a plug-in failed in some of its replicates."""

# `carsurv run` passes these outside --config, which would read a path as YAML.
STUDY_VARIABLE, REPLACE_VARIABLE = "CARSURV_STUDY", "CARSURV_REPLACE"


def log_of(rule: str, *wildcards: str) -> Path:
    return Path("logs", "/".join([rule, *wildcards]) + ".log")


def receipt_of(rule: str, *wildcards: str) -> Path:
    return RECEIPTS / ("/".join([rule, *wildcards]) + ".json")


def detail_files(study: str, detail: str) -> list[Path]:
    tables = [RESULTS / study / f"{detail}.{suffix}" for suffix in ("csv", "md", "tex")]
    return [*tables, *(FIGURES / f"{study}.{detail}.{suffix}" for suffix in ("pdf", "png", "txt"))]


def leftovers(study: str, lacking: Iterable[str]) -> Iterator[Path]:
    """What a new summary removes, since it would pass for that of the study as it now is."""
    yield RESULTS / study / TRACEBACKS
    for detail in lacking:
        yield from detail_files(study, detail)
