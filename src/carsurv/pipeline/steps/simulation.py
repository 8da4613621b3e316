"""The steps that make numbers."""

import json
from pathlib import Path
from typing import Any

from carsurv.cases.case import Case, Scenario
from carsurv.common.files import write_text
from carsurv.inference.registry import make_test
from carsurv.pipeline.ownership import write_owner
from carsurv.randomization.registry import validate_design
from carsurv.simulation import asymptotics, engine
from carsurv.simulation import summary as summaries
from carsurv.simulation.imbalance import imbalance_variances
from carsurv.simulation.jobs import Job
from carsurv.store.coverage import plan_study, read_spans, take_inventory
from carsurv.store.index import write_index
from carsurv.store.writing import run_job
from carsurv.study.cells import Cell
from carsurv.study.model import StudyFile

Data = dict[str, Any]


def compile(tests: list[Data], designs: list[Data]) -> None:
    """Run a tiny study, so that the workers find its kernels in the cache."""
    case = {"covariates": {"z": "bernoulli(0.5)"}, "event_time": "exponential(rate=1)"}
    scenario = Scenario(
        "tiny", Case.model_validate(case | {"strata": "z", "working_model": "z"}), {}
    )
    named = {str(position): make_test(test) for position, test in enumerate(tests)}
    for settings in designs:
        design = validate_design({key: v for key, v in settings.items() if key != "weights"})
        list(engine.simulate([Cell(scenario, "design", design, 40, 0.0, named)], 0, 16, 0, 2))


def simulate(job: Path, replicates: Path) -> None:
    run_job(Job.from_data(json.loads(job.read_bytes())), replicates)


def summarize(
    replicates: list[Path],
    summary: Path,
    source: Path,
    index: Path,
    study: str,
    file: Data,
    owner: Data,
) -> None:
    model, inventory = StudyFile.model_validate(file), take_inventory(replicates)
    plan = plan_study(model, study, inventory)
    if plan.missing:
        raise OSError("a file or carsurv itself changed during the run; run the same command again")
    rows = summaries.summarize(model, study, read_spans(index.parent, inventory, plan.stored))
    write_owner(source, owner)
    write_index(index, plan.stored)
    write_text(summary, summaries.csv_text(rows))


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
