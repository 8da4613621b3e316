"""The variance that linear and flexible adjustment save on five real trials.

    python benchmarks/real_gains.py

It needs R with survival, for the data of three of them.
"""

import io
import subprocess
from pathlib import Path
from typing import Any

import lifelines.datasets
import pandas as pd

import carsurv

TESTS = ["logrank(adjusted=true)", "logrank(flexible=true)"]


def from_r(name: str) -> pd.DataFrame:
    code = f"write.csv(survival::{name}, row.names = FALSE, na = '')"
    return pd.read_csv(io.StringIO(subprocess.check_output(["Rscript", "-e", code], text=True)))


def trials() -> dict[str, tuple[pd.DataFrame, dict[str, Any], str]]:
    """Each one's patients, its outcome and arms, and its covariates."""
    outcome = {"time": "time", "event": "status"}
    return {
        "ACTG 175": (
            pd.read_csv(Path(lifelines.datasets.__file__).with_name("ACTG175.csv")),
            {"time": "days", "event": "cens", "event_value": 1}
            | {"treatment": "arms", "control": 0, "treated": 3},
            "factor(strat) cd40 cd80 age karnof symptom",
        ),
        "Colon cancer": (
            from_r("colon").query("etype == 2"),
            outcome | {"treatment": "rx", "control": "Obs", "treated": "Lev+5FU"},
            "age nodes factor(differ) factor(extent) obstruct surg",
        ),
        "Primary biliary cholangitis": (
            from_r("pbc").head(312),
            outcome
            | {"event_value": 2, "censored_value": [0, 1], "treatment": "trt", "control": 2},
            "age bili albumin protime factor(edema)",
        ),
        "Rossi's prisoners": (
            lifelines.datasets.load_rossi(),
            {"time": "week", "event": "arrest", "treatment": "fin", "control": 0},
            "age prio wexp mar",
        ),
        "Veterans' lung cancer": (
            from_r("veteran"),
            outcome | {"treatment": "trt", "control": 1},
            "karno celltype age diagtime",
        ),
    }


print("| Trial | Patients | Linear | Flexible |\n|---|--:|--:|--:|")
for name, (data, columns, terms) in trials().items():
    found = carsurv.analyze(data, **columns, covariates=terms.split(), design="simple", tests=TESTS)
    linear, flexible = found.tests.values()
    saved = " | ".join(f"{100 * (test.variance_saved or 0):.1f}" for test in (linear, flexible))
    print(f"| {name} | {flexible.n:,} | {saved} |")
