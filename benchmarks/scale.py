"""How time and memory grow with one thing at a time, and how fast a large grid plans.

Each study runs in a new process, in turns with the plain one, from reading its file to its summary.
A real trial's analysis with a tipping point does likewise.
"""

import json
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
from harness import CARSURV, measure, show, timed

from carsurv import analyze, randomize, run_study
from carsurv.simulation.store.coverage import Inventory, plan_study
from carsurv.simulation.study.model import StudyFile

Data = dict[str, Any]
# With the patients in all the replicates, for about half a second of the plain study.
TESTS = {
    "logrank(flexible=true)": 500_000,
    "logrank(adjusted=true)": 1_500_000,
    "score_design": 500_000,
    "score_bootstrap": 100_000,
}
TIPPING = "A tipping point"
CHANGES: dict[str, Data] = {
    "Nothing": {},
    "10 times the replicates": {"repeats": 10},
    "5,000 patients": {"n": 5000},
    "5,000 patients in 500 strata": {"n": 5000, "strata": 500},
    "20 terms": {"terms": 20},
    "A population of 1,000 rows": {"rows": 1000},
    "A population of 10,000 rows": {"rows": 10_000},
    "Six endpoints": {"endpoints": 6},
    "Ten looks": {"looks": 10},
    "Eight arms": {"arms": 8},
}


def population(folder: Path, rows: int, names: list[str]) -> Data:
    draw = np.random.default_rng(1)
    frame = pd.DataFrame(draw.normal(size=(rows, len(names))), columns=names)
    time = draw.exponential(np.exp(-0.3 * frame.sum(axis=1)))
    frame.assign(time=time.clip(max=3), event=1 * (time < 3)).to_csv(
        folder / "rows.csv", index=False
    )
    return {"file": str(folder / "rows.csv"), "time": "time", "event": "event", "model": names}


def study_data(folder: Path, test: str, n: int = 500, repeats: int = 1, **size: int) -> Data:
    names = [f"x{k}" for k in range(size.get("terms", 2))]
    event_time = f"exponential(rate=exp(theta*treated + 0.3*({' + '.join(names)})))"
    case: Data = {
        "censoring_time": "uniform(1, 3)",
        "strata": f"quantile_group(x0, {size.get('strata', 4)})",
        "working_model": names,
    }
    if "rows" in size:
        case["population"] = population(folder, size["rows"], names)
        event_time = "fitted(hazard_ratio=exp(theta*treated))"
    else:
        case["covariates"] = dict.fromkeys(names, "normal(0, 1)")
    if "endpoints" in size:
        case["endpoints"] = {f"e{k}": event_time for k in range(size["endpoints"])}
    else:
        case["event_time"] = event_time
    if looks := size.get("looks"):
        events = [round(0.7 * n * look / looks) for look in range(1, looks + 1)]
        case |= {"entry_time": "uniform(0, 1)", "analysis": {"events": events}}
    design = {"method": "permuted_block", "ratio": [1] * size.get("arms", 2)}
    study = {"cases": "case", "designs": "blocks", "n": n, "theta": 0.2, "tests": test}
    study["replicates"] = repeats * TESTS[test] // n
    return {"cases": {"case": case}, "designs": {"blocks": design}, "studies": {"s": study}}


def tipping_point(n: int = 500, terms: int = 2) -> Callable[[], object]:
    draw, names = np.random.default_rng(1), [f"x{k}" for k in range(terms)]
    data = pd.DataFrame(draw.normal(size=(n, terms)), columns=names)
    data["stratum"] = draw.integers(4, size=n)
    design: Data = {"design": "permuted_block", "strata": "stratum"}
    data["arm"] = randomize(data, seed=1, **design)
    risk = 0.3 * data[names].sum(axis=1) - 10 / n**0.5 * (data["arm"] == "treated")
    times = np.array([draw.exponential(np.exp(-risk)), draw.exponential(5, n), np.full(n, 2)])
    data["time"], data["status"] = times.min(axis=0), times.argmin(axis=0)
    columns: Data = {"time": "time", "event": "status", "treatment": "arm", "control": "control"}
    codes: Data = {"event_value": 0, "dropout_value": 1}
    return partial(
        analyze, data, covariates=names, tipping_point=True, **design, **columns, **codes
    )


def write_ratio(folder: Path, test: str, change: str) -> None:
    plain, changed = (
        tipping_point(**size)
        if test == TIPPING
        else partial(run_study, study_data(folder, test, **size))
        for size in ({}, CHANGES[change])
    )
    # The first turn pays for loading and compiling.
    ratios = [timed(changed) / timed(plain) for _ in range(4)]
    (folder / "ratio").write_text(f"{median(ratios[1:]):.1f}")


def ratio_and_memory(folder: Path, test: str, change: str) -> list[str]:
    usage = measure(sys.executable, __file__, folder, test, change)
    return [(folder / "ratio").read_text(), f"{usage.megabytes:.0f}"]


def growth(folder: Path) -> None:
    rows = []
    for change, settings in CHANGES.items():
        rows.append([change])
        for test in TESTS:
            is_refused = "looks" in settings and "bootstrap" in test
            rows[-1] += ["", ""] if is_refused else ratio_and_memory(folder, test, change)
    headings = [text for test in TESTS for text in (f"`{test}`", "MB")]
    show("Time over the plain study's, for as many patients in all", ["Change", *headings], rows)
    changes = "Nothing", "5,000 patients", "20 terms"
    rows = [[change, *ratio_and_memory(folder, TIPPING, change)] for change in changes]
    show("The flexible test's tipping point", ["Change", "Time over the plain one's", "MB"], rows)


def planning(folder: Path) -> None:
    data = study_data(folder, "score_design")
    data["studies"]["s"] |= {
        "n": {"from": 100, "to": 1090, "step": 10},
        "theta": {"from": 0.01, "to": 1, "step": 0.01},
    }
    (folder / "grid.yaml").write_text(json.dumps(data))
    usage = measure(
        *CARSURV, "run", folder / "grid.yaml", "--out", folder / "grid", "--", "--dry-run"
    )
    jobs = plan_study(StudyFile.model_validate(data), "s", Inventory()).jobs
    show("A dry run of 10,000 cells", ["Seconds", "Jobs"], [[f"{usage.seconds:.1f}", len(jobs)]])


if __name__ == "__main__":
    if sys.argv[1:]:
        write_ratio(Path(sys.argv[1]), *sys.argv[2:])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            growth(Path(scratch))
            planning(Path(scratch))
