"""Where a run keeps its files, relative to its folder. The rules name the same paths."""

from pathlib import Path

RESULTS, FIGURES = Path("results"), Path("figures")
REPLICATES = RESULTS / "replicates"
THEORY_SAMPLES = REPLICATES / "theory"
STATE = Path(".snakemake", "carsurv")
TASKS = STATE / "tasks"


def summary_of(study: str) -> Path:
    return RESULTS / study / "summary.csv"


def task_of(step: str, name: str) -> Path:
    return TASKS / step / f"{name}.json"
