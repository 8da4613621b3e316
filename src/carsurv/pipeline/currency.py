"""Making sure that the results in a folder are those of the study file as it now stands."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from carsurv.pipeline import slices
from carsurv.pipeline.layout import RECEIPTS, RESULTS, STAMP
from carsurv.pipeline.plan import Plan
from carsurv.pipeline.receipts import holds


def predate_run(paths: Iterable[Path]) -> None:
    """Snakemake takes a file dated in the future for up to date, whatever its receipt says."""
    started = STAMP.stat().st_mtime
    for path in paths:
        with suppress(OSError):
            if path.stat().st_mtime >= started:
                os.utime(path, (started - 2, started - 2))  # Some file systems count in twos.


def out_of_date(plan: Plan) -> list[Path]:
    """Of the summaries and the report, those that Snakemake's flags or a clock left stale."""
    jobs = {RESULTS / plan.page: (f"write_page/{plan.page}", slices.of_page(plan))}
    for study in plan.file.studies:
        folder = RESULTS / study
        jobs[folder / "summary.csv"] = f"summarize/{study}", slices.of_summary(plan, study)
        for detail in plan.file.details(study):
            job = f"summarize_{detail}/{study}", slices.of_study(plan, study)
            if detail == "balance":
                job = f"simulate_balance/{study}", slices.of_balance(plan, study)
            jobs[folder / f"{detail}.csv"] = job
    return [path for path, (job, its) in jobs.items() if not holds(RECEIPTS / f"{job}.json", its)]
