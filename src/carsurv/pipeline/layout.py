"""Where a run keeps its files, relative to its folder. The rules name the same paths."""

import sys
from pathlib import Path
from typing import Literal

RESULTS, FIGURES = Path("results"), Path("figures")
REPLICATES = RESULTS / "replicates"
STATE = Path(".snakemake", "carsurv")
STAMP = STATE / "stamp"

# -P keeps a stray numpy.py in the run's folder from being imported.
WORKER = (sys.executable, "-P", "-m", "carsurv.pipeline.worker")
# `carsurv run` passes these outside --config, which would read a path as YAML.
STUDY_VARIABLE, REPLACE_VARIABLE = "CARSURV_STUDY", "CARSURV_REPLACE"


def optional_files(study: str, kind: Literal["estimates", "looks"]) -> list[Path]:
    """What a study has only with `estimates: true`, or with interim analyses."""
    tables = [RESULTS / study / f"{kind}.{suffix}" for suffix in ("csv", "md", "tex")]
    return [*tables, *(FIGURES / f"{study}.{kind}.{suffix}" for suffix in ("pdf", "png"))]
