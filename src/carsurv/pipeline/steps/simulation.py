"""The steps that make numbers."""

import json
from pathlib import Path
from typing import Any

from carsurv.cases.case import Case
from carsurv.cases.scenario import Scenario
from carsurv.common.files import write_text
from carsurv.pipeline.layout import TRACEBACKS, leftovers
from carsurv.pipeline.ownership import write_owner
from carsurv.randomization.registry import validate_design
from carsurv.simulation.engine import asymptotics
from carsurv.simulation.engine.balance import balance_rows
from carsurv.simulation.engine.imbalance import imbalance_variances
from carsurv.simulation.engine.jobs import Job
from carsurv.simulation.engine.tracebacks import FirstFailures, Replayer
from carsurv.simulation.engine.truths import TruthSample, read_truths, write_truths
from carsurv.simulation.summaries import study as summaries
from carsurv.simulation.summaries.differences import DIFFERENCE_COLUMNS
from carsurv.simulation.summaries.tables import csv_text
from carsurv.store.coverage import plan_study, read_spans, take_inventory
from carsurv.store.index import write_index
from carsurv.store.writing import run_job
from carsurv.study.model import DETAILS, StudyFile

Data = dict[str, Any]


def simulate(job: Path, replicates: Path) -> None:
    run_job(Job.from_data(json.loads(job.read_bytes())), replicates)


def summarize(
    replicates: list[Path],
    truths: list[Path],
    summary: Path,
    differences: Path,
    details: Path,
    source: Path,
    listing: Path,
    study: str,
    file: Data,
    owner: Data,
    replay_command: list[str],
) -> list[Path]:
    model, inventory = StudyFile.model_validate(file), take_inventory(replicates)
    coverage = plan_study(model, study, inventory)
    if coverage.missing:
        raise OSError("a file or carsurv itself changed during the run; run the same command again")
    failures = FirstFailures(Replayer.of(model, study, replay_command))
    batches = map(failures.noting, read_spans(listing.parent, inventory, coverage.stored))
    known = {path.stem: read_truths(path) for path in truths}
    rows = summaries.summarize(model, study, batches, known)

    for path in leftovers(study, set(DETAILS).difference(model.details(study))):
        path.unlink(missing_ok=True)
    write_owner(source, owner)
    write_index(listing, coverage.stored)
    write_text(summary, csv_text(rows.pop("summary")))
    write_text(differences, csv_text(rows.pop("differences"), DIFFERENCE_COLUMNS))
    write_text(details, json.dumps({name: csv_text(each) for name, each in rows.items()}))
    if tracebacks := failures.text():
        write_text(summary.with_name(TRACEBACKS), tracebacks + "\n")
    return [summary.with_name(TRACEBACKS)]


def simulate_balance(balance: Path, study: str, file: Data) -> None:
    write_text(balance, csv_text(balance_rows(StudyFile.model_validate(file), study)))


def estimate_truth(truths: Path, **sample: Any) -> None:
    write_truths(truths, TruthSample.from_data(sample))


def estimate_theory(
    components: Path, case: Data, parameters: dict[str, float], n: int, seed: int, patients: int
) -> None:
    scenario = Scenario("theory", Case.model_validate(case), parameters)
    sample = asymptotics.LargeSample(scenario, n, seed, patients)
    asymptotics.write_theory(components, asymptotics.estimate(sample))


def simulate_imbalance(
    summary: Path,
    source: Path,
    case: Data,
    design: Data,
    n: list[int],
    replicates: int,
    seed: int,
    owner: Data,
) -> None:
    settings = Case.model_validate(case), validate_design(design)
    rows = [row for size in n for row in imbalance_variances(*settings, size, replicates, seed)]
    write_owner(source, owner)
    write_text(summary, csv_text(rows))
