"""`carsurv analyze` from start to end, with the kernels compiled, against starting Python."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import CARSURV, measure, show

import carsurv
from carsurv.inference.testing.registry import TESTS

FLAGS = [
    *("--time", "months", "--event", "died", "--treatment", "arm", "--control", "control"),
    *("--strata", "stage,site", "--covariates", "stage,age", "--design", "permuted_block"),
]


def write_trial(path: Path, n: int) -> Path:
    rng = np.random.default_rng(n)
    data = pd.DataFrame({"stage": rng.choice(["II", "III"], n), "site": rng.integers(10, size=n)})
    data["age"] = rng.normal(60, 10, n).round(1)
    data["arm"] = carsurv.randomize(data, design="permuted_block", strata=["stage", "site"], seed=1)
    failure = rng.exponential(30 * np.exp(-0.02 * (data["age"] - 60) - (data["stage"] == "III")))
    months = np.minimum(failure, rng.uniform(10, 40, n))
    data.assign(months=months, died=(months == failure) * 1).to_csv(path, index=False)
    return path


def write_workbook(path: Path, trial: Path) -> Path:
    """Two formatted cells stretch the sheet to 16,384 columns and 20,000 rows."""
    with pd.ExcelWriter(path) as writer:
        pd.read_csv(trial).to_excel(writer, sheet_name="trial", index=False)
        for cell in ("XFD1", "A20000"):
            writer.sheets["trial"][cell].number_format = "0.00"
    return path


def write_too_many(path: Path, trial: Path) -> Path:
    headings, rows = trial.read_text().split("\n", 1)
    path.write_text(f"{headings}\n{rows * 5400}")
    return path


with tempfile.TemporaryDirectory() as scratch:
    small, large = (write_trial(Path(scratch, f"{n}.csv"), n) for n in (1000, 1_000_000))
    book = write_workbook(Path(scratch, "trial.xlsx"), small)
    too_many = write_too_many(Path(scratch, "too many.csv"), small)
    closed = ",".join(name for name, test in TESTS.items() if not test.resamples)
    wide = *FLAGS, "--default-tests"
    commands: dict[str, list[object]] = {
        "Importing pandas and numba, for scale": [sys.executable, "-c", "import pandas, numba"],
        "`--help`": [*CARSURV, "--help"],
        "1,000 patients, no test named": [*CARSURV, "analyze", small, *FLAGS],
        "1,000 patients, `--default-tests` with 10,000 reruns": [*CARSURV, "analyze", small, *wide],
        "The same from a workbook with far-off formatted cells": [
            *CARSURV,
            "analyze",
            book,
            *wide,
        ],
        "1,000,000 patients, no test named": [*CARSURV, "analyze", large, *FLAGS],
        "1,000,000 patients, all closed-form tests": [
            *CARSURV,
            "analyze",
            large,
            *FLAGS,
            "--tests",
            closed,
        ],
    }
    best = {name: min(measure(*command) for _ in range(3)) for name, command in commands.items()}
    best["Refusing 5,400,000 rows"] = min(
        measure(*CARSURV, "analyze", too_many, *FLAGS, status=2) for _ in range(3)
    )
    unit = next(iter(best.values())).seconds
    rows = [
        [name, f"{seconds:.2f}", f"{seconds / unit:.1f}", f"{megabytes:.0f}"]
        for name, (seconds, megabytes) in best.items()
    ]
    show("carsurv analyze", ["Command", "Seconds", "Relative", "MB"], rows)
