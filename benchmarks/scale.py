"""How time and memory grow, and how fast a large grid plans."""

import json
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from harness import CARSURV, Usage, measure, show, timed

from carsurv.pipeline.layout import WORKER
from carsurv.simulation.engine.batches import Replicates, simulate
from carsurv.store.coverage import Inventory, plan_study
from carsurv.study.grid import cells
from carsurv.study.model import StudyFile

CLOSED = ["logrank", "logrank_calibrated", "score_robust", "score_calibrated", "wald_model"]
RESAMPLING = ["score_bootstrap", "score_design"]


def study_data(strata: int = 4, covariates: int = 2, **study: Any) -> dict[str, Any]:
    names = [f"x{k}" for k in range(covariates)]
    case = {
        "covariates": dict.fromkeys(names, "normal(0, 1)"),
        "event_time": f"exponential(rate=exp(theta*treated + 0.3*({' + '.join(names)})))",
        "censoring_time": "uniform(1, 3)",
        "strata": f"quantile_group(x0, {strata})",
        "working_model": names,
    }
    grid = {"cases": "case", "designs": "blocks", "theta": 0.2, "tests": CLOSED} | study
    return {
        "cases": {"case": case},
        "designs": {"blocks": "permuted_block"},
        "studies": {"s": grid},
    }


def worker(folder: Path, **settings: Any) -> Usage:
    """Run a whole study as one job of the real worker."""
    file = StudyFile.model_validate(study_data(**settings) | {"job_seconds": 1e9})
    [job] = plan_study(file, "s", Inventory()).jobs.values()
    (folder / "job.json").write_text(json.dumps(job.as_data()))
    files = {"job": str(folder / "job.json"), "replicates": str(folder / "out")}
    call = json.dumps({"plugins": [], "files": files, "settings": {}})
    return measure(*WORKER, "simulation.simulate", folder / "log", stdin=call)


def growth(folder: Path, tests: list[str], settings: list[dict[str, int]]) -> None:
    start_up = min(worker(folder, n=500, replicates=1, tests=tests).seconds for _ in range(3))
    rows, first = [], 0.0
    for each in settings:
        usage = worker(folder, tests=tests, **each)
        per_patient = (usage.seconds - start_up) / (each["n"] * each["replicates"])
        first = first or per_patient
        shown = ", ".join(f"{key} {value:,}" for key, value in each.items())
        rows.append(
            [shown, f"{usage.seconds:.1f}", f"{per_patient / first:.2f}", f"{usage.megabytes:.0f}"]
        )
    show(", ".join(tests), ["Setting", "Seconds", "Time per patient, relative", "MB"], rows)


def looks_and_arms(folder: Path) -> None:
    """From the patients to the summary, since that is where each trial's bounds are found."""
    script = (
        "import carsurv, json, sys, time; study = json.load(open(sys.argv[1])); "
        "carsurv.run_study(study); start = time.perf_counter(); carsurv.run_study(study); "
        "open(sys.argv[2], 'w').write(str(time.perf_counter() - start))"
    )
    rows, firsts = [], dict[str, float]()
    for n, looks, arms in ((500, 1, 2), (5000, 1, 2), (500, 3, 2), (500, 10, 2), (500, 1, 8)):
        row: list[object] = [f"{n:,}", looks, arms]
        for test, patients in (("logrank", 5_000_000), ("logrank_design", 1_000_000)):
            data = study_data(n=n, tests=test, replicates=patients // n)
            events = [round(0.7 * n * look / looks) for look in range(1, looks + 1)]
            data["cases"]["case"] |= {"entry_time": "uniform(0, 1)", "analysis": {"events": events}}
            data["designs"]["blocks"] = {"method": "permuted_block", "ratio": [1] * arms}
            (folder / "study.json").write_text(json.dumps(data))
            usage = measure(sys.executable, "-c", script, folder / "study.json", folder / "seconds")
            seconds = float((folder / "seconds").read_text())
            row += [f"{seconds / firsts.setdefault(test, seconds):.1f}", f"{usage.megabytes:.0f}"]
        rows.append(row)
    headings = ["n", "Looks", "Arms", "logrank", "MB", "logrank_design", "MB"]
    show("Time per patient, relative", headings, rows)


def cuts() -> None:
    """A cut while patients still enter against one after the last has, in turns."""
    grids = {}
    for events in (120, 350):
        data = study_data(n=500)
        data["cases"]["case"] |= {"entry_time": "uniform(0, 1.2)", "analysis": {"events": events}}
        grids[events] = cells(StudyFile.model_validate(data), "s")

    def run(events: int) -> list[Replicates]:
        return list(simulate(grids[events], 1, 0, 0, 2000))

    entered = [f"{np.mean([batch.patients.mean() for batch in run(e)]):.0f}" for e in grids]
    ratio = median(timed(lambda: run(120)) / timed(lambda: run(350)) for _ in range(11))
    headings = ["Entered at 120 events", "At 350", "Time of the first over the second"]
    show("A cut of 500 patients", headings, [[*entered, f"{ratio:.2f}"]])


def planning(folder: Path) -> None:
    ranges: dict[str, Any] = {
        "n": {"from": 100, "to": 1090, "step": 10},
        "theta": {"from": 0.01, "to": 1, "step": 0.01},
    }
    data = study_data(replicates=2000, **ranges)
    (folder / "grid.yaml").write_text(json.dumps(data))
    usage = measure(
        *CARSURV, "run", folder / "grid.yaml", "--out", folder / "grid", "--", "--dry-run"
    )
    jobs = plan_study(StudyFile.model_validate(data), "s", Inventory()).jobs
    show("A dry run of 10,000 cells", ["Seconds", "Jobs"], [[f"{usage.seconds:.1f}", len(jobs)]])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        large = {"n": 5000, "replicates": 10_000}
        closed = [{"n": 500, "replicates": 100_000}, large, large | {"replicates": 100_000}]
        growth(
            Path(scratch), CLOSED, [*closed, large | {"strata": 500}, large | {"covariates": 10}]
        )
        large = {"n": 5000, "replicates": 300}
        resampled = [{"n": 500, "replicates": 3000}, large, large | {"strata": 500}]
        growth(Path(scratch), RESAMPLING, [*resampled, large | {"covariates": 10}])
        looks_and_arms(Path(scratch))
        cuts()
        planning(Path(scratch))
