"""The steps that make numbers. Each takes its output's path and the keys of its task."""

from pathlib import Path
from typing import Any

from carsurv.cases.case import Case, Scenario
from carsurv.common.files import write_text
from carsurv.inference.registry import TESTS
from carsurv.pipeline.layout import REPLICATES
from carsurv.randomization.registry import validate_design
from carsurv.simulation import asymptotics, engine, summary
from carsurv.simulation.imbalance import imbalance_variances
from carsurv.simulation.jobs import Job
from carsurv.store.coverage import plan_study, read_spans, take_inventory
from carsurv.store.index import write_index
from carsurv.store.writing import run_job
from carsurv.study.cells import Cell
from carsurv.study.model import StudyFile

Data = dict[str, Any]


def compile(output: Path, tests: list[str], designs: list[Data]) -> None:
    """Run a tiny study, so that the workers find its kernels in the cache."""
    case = {"covariates": {"z": "bernoulli(0.5)"}, "event_time": "exponential(rate=1)"}
    scenario = Scenario(
        "tiny", Case.model_validate(case | {"strata": "z", "working_model": "z"}), {}
    )
    for settings in designs:
        design = validate_design({key: v for key, v in settings.items() if key != "weights"})
        cell = Cell(scenario, "design", design, 40, 0.0, {test: TESTS[test] for test in tests})
        list(engine.simulate([cell], 0, 16, 0, 2))
    write_text(output, "")


def simulate(output: Path, job: Data) -> None:
    run_job(Job.from_data(job), output)


def estimate_theory(output: Path, case: Data, parameters: dict[str, float], **sample: int) -> None:
    scenario = Scenario("theory", Case.model_validate(case), parameters)
    asymptotics.write_theory(
        output, asymptotics.estimate(asymptotics.LargeSample(scenario, **sample))
    )


def simulate_imbalance(
    output: Path, case: Data, design: Data, n: list[int], replicates: int, seed: int
) -> None:
    settings = Case.model_validate(case), validate_design(design)
    rows = [row for size in n for row in imbalance_variances(*settings, size, replicates, seed)]
    write_text(output, summary.csv_text(rows))


def summarize(output: Path, study: str, file: Data, files: list[str]) -> None:
    model, folder = StudyFile.model_validate(file), REPLICATES / study
    inventory = take_inventory(folder / name for name in files)
    plan = plan_study(model, study, inventory)
    if plan.missing:
        raise OSError("carsurv's code changed during the run; run the same command again")
    rows = summary.summarize(model, study, read_spans(folder, inventory, plan.stored))
    write_index(folder / "index.json", plan.stored)
    write_text(output, summary.csv_text(rows))
