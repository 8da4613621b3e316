"""From a study file and the files already there, the tasks of a run.

A task is a JSON file with the slice of the study that one job needs. It is rewritten only when it
changes, so its time tells Snakemake what to rerun.
"""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from carsurv.common.digests import digest
from carsurv.common.files import write_if_changed
from carsurv.inference.registry import TESTS
from carsurv.numerics.source import package_digest
from carsurv.pipeline.layout import (
    FIGURES,
    REPLICATES,
    RESULTS,
    STATE,
    TASKS,
    THEORY_SAMPLES,
    summary_of,
    task_of,
)
from carsurv.simulation import versions
from carsurv.simulation.asymptotics import samples
from carsurv.simulation.cost import megabytes_for
from carsurv.store.coverage import Inventory, plan_study
from carsurv.study.model import Imbalance, StudyFile

INDEX = "index.json"
PAPER_TABLES = ("table1", "table2")
PAPER_STUDIES = (*PAPER_TABLES, "figure1", "figure2", "figure3", "figure4")
CONCLUSION_STUDIES = (*PAPER_STUDIES, "power", "power_bootstrap", "minimization")


@dataclass
class Tasks:
    """The tasks, and for the rules each one's inputs, resources and description."""

    targets: list[str] = field(default_factory=list)
    needs: dict[str, dict[str, Any]] = field(default_factory=dict)
    texts: dict[Path, str] = field(default_factory=dict)

    def add(
        self,
        step: str,
        name: str,
        data: dict[str, Any],
        output: Path,
        inputs: list[Path] | None = None,
        seconds: float = 60,
        megabytes: int = 2000,
        about: str = "",
    ) -> None:
        self.texts[task_of(step, name)] = json.dumps({"step": step, "output": str(output)} | data)
        self.targets.append(str(output))
        self.needs[f"{step}/{name}"] = {
            "inputs": list(map(str, inputs or [])),
            # The estimate is rough, and a cluster kills what overruns.
            "minutes": 10 + math.ceil(seconds / 6),
            "megabytes": megabytes,
            "about": about,
        }

    def write(self) -> None:
        """A replicate file with no task is finished work, which no rule will touch."""
        for stale in set(TASKS.rglob("*.json")) - self.texts.keys():
            stale.unlink()
        for path, text in self.texts.items():
            write_if_changed(path, text)


def _add_study(tasks: Tasks, file: StudyFile, study: str, inventory: Inventory) -> bool:
    """Add a study's tasks, and tell whether it has anything to simulate."""
    plan, folder = plan_study(file, study, inventory), REPLICATES / study
    for name, job in plan.missing.items():
        cells, start, stop = job.pieces[0]
        more = f", and {len(job.pieces) - 1} more" * (len(job.pieces) > 1)
        tasks.add(
            "simulate",
            f"{study}/{Path(name).stem}",
            {"job": job.as_data()},
            folder / name,
            seconds=job.seconds,
            megabytes=max(megabytes_for(piece.cells) for piece in job.pieces),
            about=f"{cells[0].scenario.name} {cells[0].scenario.parameter_text}".strip()
            + f", n = {cells[0].n}, replicates {start:,} to {stop - 1:,}{more}",
        )
    own = samples(file, study)
    for sample in own:
        scenario, output = sample.scenario, THEORY_SAMPLES / sample.file_name
        if not output.is_file():
            data: dict[str, Any] = {
                "case": scenario.case.settings(),
                "parameters": scenario.parameters,
            }
            data |= {"n": sample.n, "seed": sample.seed, "patients": sample.patients}
            tasks.add("estimate_theory", output.stem, data, output, about=scenario.name)

    data = {"study": study, "file": file.restricted_to(study).as_data(), "code": package_digest()}
    files = [folder / name for name in plan.jobs]
    tasks.targets += map(str, files)
    tasks.add("summarize", study, data | {"files": list(plan.jobs)}, summary_of(study), files)
    theories = [THEORY_SAMPLES / sample.file_name for sample in own]
    tasks.add("render", study, data, RESULTS / study / "table.md", [summary_of(study), *theories])
    # Asking for every output brings back one that was deleted.
    others = [RESULTS / study / "table.tex", folder / INDEX]
    others += [FIGURES / f"{study}.{kind}" for kind in ("pdf", "png")]
    others += [RESULTS / "theory" / f"{study}.{kind}" for kind in ("csv", "md")]
    tasks.targets += map(str, others)
    return bool(plan.missing)


def _add_imbalance(tasks: Tasks, file: StudyFile, imbalance: Imbalance) -> None:
    design = file.designs[imbalance.design]
    data = {
        "case": imbalance.as_case().settings(),
        "design": design.settings(),
        "n": imbalance.n,
        "replicates": imbalance.replicates,
        "seed": file.seed,
        "code": versions.of_case(imbalance.as_case()) | versions.of_design(design),
    }
    summary, folder = summary_of("imbalance"), RESULTS / "imbalance"
    seconds = sum(imbalance.n) * imbalance.replicates * 2e-7
    tasks.add("simulate_imbalance", "all", data, summary, seconds=seconds)
    labels = {"title": imbalance.title, "design": str(design), "code": package_digest()}
    tasks.add("render_imbalance", "all", labels, folder / "table.md", [summary])
    tasks.targets.append(str(folder / "table.tex"))


def _add_compilation(tasks: Tasks, file: StudyFile) -> None:
    """Compile in two halves, so that two cores share the wait."""
    used = file.restricted_to(*file.studies)
    tests = sorted({test for study in used.studies.values() for test in study.tests})
    halves = [[test for test in tests if TESTS[test].resamples == half] for half in (False, True)]
    designs = [design.settings() for design in used.designs.values()]
    for half in filter(None, halves):
        name = digest(half, designs, package_digest())
        output = STATE / "compiled" / name
        tasks.add("compile", name, {"tests": half, "designs": designs}, output)
        for key, needs in tasks.needs.items():
            if key.startswith(("simulate/", "estimate_theory/")):
                needs["inputs"].append(str(output))


def plan_tasks(file: StudyFile, inventories: dict[str, Inventory]) -> Tasks:
    tasks = Tasks()
    pending = [_add_study(tasks, file, study, inventories[study]) for study in file.studies]
    if any(pending):
        _add_compilation(tasks, file)
    imbalance = []
    if file.imbalance is not None:
        _add_imbalance(tasks, file, file.imbalance)
        imbalance = [summary_of("imbalance")]

    code = {"code": package_digest()}
    if all(study in file.studies for study in PAPER_TABLES):
        inputs = [*map(summary_of, PAPER_TABLES), *imbalance]
        data = {"studies": PAPER_TABLES, "imbalance": bool(imbalance)} | code
        tasks.add("compare_with_paper", "all", data, RESULTS / "reproduction.md", inputs)
    if all(study in file.studies for study in PAPER_STUDIES):
        studies = [study for study in CONCLUSION_STUDIES if study in file.studies]
        inputs = [REPLICATES / study / INDEX for study in studies]
        tasks.add(
            "check_conclusions",
            "all",
            {"studies": studies} | code,
            RESULTS / "conclusions.md",
            inputs,
        )
    inputs = [*map(summary_of, file.studies), *(FIGURES / f"{s}.png" for s in file.studies)]
    tasks.add(
        "write_page",
        "all",
        {"file": file.as_data()} | code,
        RESULTS / "report.html",
        inputs + imbalance,
    )
    return tasks
