"""Making sure that the results in a folder are those of the study file as it now stands."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from carsurv.pipeline import slices
from carsurv.pipeline.layout import RESULTS, STAMP, receipt_of
from carsurv.pipeline.plan import RunPlan
from carsurv.pipeline.receipts import holds


def predate_run(paths: Iterable[Path]) -> None:
    """Snakemake takes a file dated in the future for up to date, whatever its receipt says."""
    started = STAMP.stat().st_mtime
    for path in paths:
        with suppress(OSError):
            if path.stat().st_mtime >= started:
                os.utime(path, (started - 2, started - 2))  # Some file systems count in twos.


def out_of_date(plan: RunPlan, page: str) -> list[Path]:
    """Of the summaries and the report, those that Snakemake's flags or a clock left stale."""
    settings = slices.of_page(plan, plan.study_of(page))
    jobs = [(RESULTS / page, receipt_of("write_page", page), settings)]
    for study in plan.studies_on(page):
        summary = RESULTS / study / "summary.csv"
        jobs.append((summary, receipt_of("summarize", study), slices.of_summary(plan, study)))
        for detail in plan.file.details(study):
            job = receipt_of("unpack_detail", study, detail), slices.of_detail(detail)
            if detail == "balance":
                job = receipt_of("simulate_balance", study), slices.of_balance(plan, study)
            jobs.append((summary.with_stem(detail), *job))
    return [path for path, receipt, settings in jobs if not holds(receipt, settings)]
