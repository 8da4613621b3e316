"""The steps that make numbers."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from carsurv.cases.case import Case, Scenario
from carsurv.common.files import write_text
from carsurv.pipeline.layout import TRACEBACKS, leftovers
from carsurv.pipeline.ownership import write_owner
from carsurv.randomization.registry import validate_design
from carsurv.simulation.engine import asymptotics
from carsurv.simulation.engine import batches as engine
from carsurv.simulation.engine.balance import balance_rows
from carsurv.simulation.engine.imbalance import imbalance_variances
from carsurv.simulation.engine.jobs import Job
from carsurv.simulation.engine.tracebacks import FirstFailures, Replayer
from carsurv.simulation.engine.truths import TruthSample, read_truths, write_truths
from carsurv.simulation.summaries import rates as summaries
from carsurv.simulation.summaries.differences import DIFFERENCE_COLUMNS, Pairs
from carsurv.simulation.summaries.estimates import estimate_rows
from carsurv.simulation.summaries.looks import look_rows
from carsurv.store.coverage import Span, plan_study, read_spans, take_inventory
from carsurv.store.index import write_index
from carsurv.store.writing import run_job
from carsurv.study.model import DETAILS, StudyFile

Data = dict[str, Any]


def simulate(job: Path, replicates: Path) -> None:
    run_job(Job.from_data(json.loads(job.read_bytes())), replicates)


def _stored(
    file: StudyFile, study: str, paths: list[Path]
) -> tuple[list[Span], Iterator[engine.Replicates]]:
    inventory = take_inventory(paths)
    plan = plan_study(file, study, inventory)
    if plan.missing:
        raise OSError("a file or carsurv itself changed during the run; run the same command again")
    return plan.stored, read_spans(paths[0].parent, inventory, plan.stored)


def summarize(
    replicates: list[Path],
    summary: Path,
    differences: Path,
    source: Path,
    index: Path,
    study: str,
    file: Data,
    owner: Data,
    replay_command: list[str],
) -> list[Path]:
    model = StudyFile.model_validate(file)
    (spans, batches), pairs = _stored(model, study, replicates), Pairs(model, study)
    failures = FirstFailures(Replayer.of(model, study, replay_command))
    rows = summaries.summarize(model, study, map(failures.noting, map(pairs.noting, batches)))
    for path in leftovers(study, set(DETAILS).difference(model.details(study))):
        path.unlink(missing_ok=True)
    write_owner(source, owner)
    write_index(index, spans)
    write_text(summary, summaries.csv_text(rows))
    write_text(differences, summaries.csv_text(list(pairs.rows()), DIFFERENCE_COLUMNS))
    if tracebacks := failures.text():
        write_text(summary.with_name(TRACEBACKS), tracebacks + "\n")
    return [summary.with_name(TRACEBACKS)]


def summarize_detail(replicates: list[Path], rows: Path, study: str, file: Data) -> None:
    model = StudyFile.model_validate(file)
    rows_of = {"looks": look_rows, "comparisons": summaries.comparison_rows}[rows.stem]
    write_text(
        rows, summaries.csv_text(rows_of(model, study, _stored(model, study, replicates)[1]))
    )


def simulate_balance(balance: Path, study: str, file: Data) -> None:
    write_text(balance, summaries.csv_text(balance_rows(StudyFile.model_validate(file), study)))


def summarize_estimates(
    replicates: list[Path], truths: list[Path], estimates: Path, study: str, file: Data
) -> None:
    model, known = StudyFile.model_validate(file), {p.stem: read_truths(p) for p in truths}
    rows = estimate_rows(model, study, _stored(model, study, replicates)[1], known)
    write_text(estimates, summaries.csv_text(rows))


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
    write_text(summary, summaries.csv_text(rows))
