"""The plan of a run: its study file, its simulation jobs, and the settings of every other job."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from carsurv.common.files import write_text
from carsurv.numerics.cache_folder import package_digest
from carsurv.plugins.loading import load_plugins
from carsurv.simulation import versions
from carsurv.simulation.jobs import (
    Job,
    megabytes_for,
    seconds_for_balance,
    seconds_for_imbalance,
    seconds_to_decide,
)
from carsurv.simulation.large_samples import LargeSample, TruthSample, samples, truth_samples
from carsurv.simulation.study.model import StudyFile
from carsurv.workflow.folder import REPLICATES, STATE
from carsurv.workflow.jobs import JobSettings
from carsurv.workflow.ownership import Claims

SAVED_PLAN = STATE / "plan.json"


def minutes_for(seconds: float, spare: int = 20) -> int:
    """The time to ask of a cluster, which kills a job that overruns its rough estimate."""
    return spare + math.ceil(10 * seconds / 60)


class SimulationJob(NamedTuple):
    """What Snakemake is told of a job that writes a replicate file."""

    description: str = ""
    seconds: float = 0
    megabytes: int = 1
    is_missing: bool = False

    @classmethod
    def of(cls, job: Job, is_missing: bool) -> "SimulationJob":
        [cell, *_], start, stop = job.pieces[0]
        scenario = cell.scenario.name_with_parameters
        description = f"{scenario}, n = {cell.n}, replicates {start:,} to {stop - 1:,}"
        if len(job.pieces) > 1:
            description += f", and {len(job.pieces) - 1} more"
        megabytes = max(megabytes_for(piece.cells) for piece in job.pieces)
        return cls(description, job.seconds, megabytes, is_missing)


@dataclass(frozen=True)
class RunPlan:
    file: StudyFile
    claims: Claims
    jobs: dict[str, dict[str, SimulationJob]]
    """By study and key. Finished jobs are here too, so that Snakemake can force or clean them."""
    plugins: dict[str, str]
    """The digest of each file that the user named, which every worker loads."""
    replay_command: list[str]

    def save(self) -> None:
        parts = self.file.as_data(), self.claims, self.jobs, self.plugins, self.replay_command
        write_text(SAVED_PLAN, json.dumps(parts))

    @classmethod
    def load(cls) -> "RunPlan":
        file, claims, jobs, plugins, command = json.loads(SAVED_PLAN.read_bytes())
        load_plugins(map(Path, plugins))
        for by_key in jobs.values():
            by_key |= {key: SimulationJob(*job) for key, job in by_key.items()}
        return cls(StudyFile.model_validate(file), Claims(*claims), jobs, plugins, command)

    # A page is a report's path in results/: `report.html` for all, or `STUDY/report.html` for one.

    def page_of(self, study: str | None) -> str:
        return f"{study}/report.html" if study else self.claims.page

    def file_on(self, page: str) -> StudyFile:
        """The part of the study file that a page shows."""
        study = page.rpartition("/")[0]
        return self.file.alone(study) if study else self.file

    def simulation_job(self, study: str, key: str) -> SimulationJob:
        # Snakemake may ask about a file of earlier settings, which has no job.
        return self.jobs[study].get(key, SimulationJob())

    def replicate_files(self, study: str) -> list[str]:
        return [f"{REPLICATES}/{study}/{key}.parquet" for key in self.jobs[study]]

    def theory_keys(self, study: str) -> list[str]:
        return [sample.key for sample in samples(self.file, study)]

    def truth_keys(self, study: str) -> list[str]:
        return list(dict.fromkeys(sample.key for sample in truth_samples(self.file, study)))

    @cached_property
    def theory_samples(self) -> dict[str, LargeSample]:
        return {s.key: s for study in self.jobs for s in samples(self.file, study)}

    @cached_property
    def truth_samples(self) -> dict[str, TruthSample]:
        return {s.key: s for study in self.jobs for s in truth_samples(self.file, study)}

    def typical_seconds(self) -> dict[str, float]:
        """The mean estimate for a job of each rule that may take long."""
        file, jobs = self.file, [job for by_key in self.jobs.values() for job in by_key.values()]
        balanced = [name for name, study in file.studies.items() if study.balance]
        by_rule = {
            "simulate": [job.seconds for job in [j for j in jobs if j.is_missing] or jobs],
            "estimate_theory": [sample.seconds for sample in self.theory_samples.values()],
            "estimate_truth": [sample.seconds for sample in self.truth_samples.values()],
            "simulate_balance": [seconds_for_balance(file, study) for study in balanced],
            "simulate_imbalance": [seconds_for_imbalance(file)],
            "summarize": [seconds_to_decide(file, study) for study in file.studies],
        }
        return defaultdict(lambda: 1.0, {rule: fmean(s) for rule, s in by_rule.items() if s})

    # A job runs again when its settings change. Simulated numbers depend on the versions of their
    # parts, and what is cheap to make again depends on all the code.

    def _with_code(self, studies: Iterable[str], /, **settings: Any) -> JobSettings:
        code = [package_digest(), *map(self.file.plugins, studies)]
        return settings | {"depends_on": code}

    def study_settings(self, study: str) -> JobSettings:
        return self._with_code([study], study=study, file=self.file.restricted_to(study).as_data())

    def summary_settings(self, study: str) -> JobSettings:
        command = self.replay_command if self.file.plugins(study) else []
        settings = self.study_settings(study)
        settings["depends_on"] += list(self.jobs[study])  # Its index names the replicate files.
        return settings | {"owner": self.claims.owners[study], "replay_command": command}

    def detail_settings(self, study: str, detail: str) -> JobSettings:
        if detail == "balance":
            return self._balance_settings(study)
        return {"depends_on": self.study_settings(study)}

    def _balance_settings(self, study: str) -> JobSettings:
        """Without the labels, the tests and the levels, since none bears on the assignments."""
        file, parts = self.file.restricted_to(study), versions.Versions(balance=versions.BALANCE)
        for case in file.cases.values():
            parts |= versions.of_case(case)
        for design in file.designs.values():
            parts |= versions.of_design(design)
        grid = {"cases", "scenarios", "designs", "n", "theta", "hazard_ratio", "replicates"}
        chosen = file.studies[study].model_dump(mode="json", include=grid, exclude_none=True)
        lean = {
            "seed": file.seed,
            "cases": {name: case.settings() for name, case in file.cases.items()},
            "designs": {name: design.settings() for name, design in file.designs.items()},
            "studies": {study: chosen | {"tests": "logrank"}},
        }
        return {"study": study, "file": lean, "depends_on": parts}

    def theory_settings(self, key: str) -> JobSettings:
        """The key, and so the file's name, has the versions in it already."""
        scenario, n, seed, patients = self.theory_samples[key]
        return scenario.as_data() | {"n": n, "seed": seed, "patients": patients}

    def truth_settings(self, key: str) -> JobSettings:
        return self.truth_samples[key].as_data()

    def imbalance_settings(self) -> JobSettings:
        if (imbalance := self.file.imbalance) is None:
            raise ValueError("the study file has no `imbalance`")
        case, design = imbalance.as_case(), self.file.designs[imbalance.design]
        parts = versions.of_case(case) | versions.of_design(design)
        return {
            "case": case.settings(),
            "design": design.settings(),
            "seed": self.file.seed,
            "n": imbalance.n,
            "replicates": imbalance.replicates,
            "owner": self.claims.owners["imbalance"],
            "depends_on": parts | {"imbalance": versions.IMBALANCE},
        }

    def file_settings(self, page: str = "") -> JobSettings:
        """For a job that shows all the studies of a page, or of the file."""
        file = self.file_on(page)
        return self._with_code(file.studies, file=file.as_data())

    def paper_settings(self, studies: list[str]) -> JobSettings:
        if not studies:
            raise ValueError("the study file does not have the paper's studies")
        imbalance = self.file.imbalance and self.imbalance_settings()
        return {"depends_on": [imbalance, *map(self.study_settings, studies)]}

    def page_settings(self, page: str) -> JobSettings:
        return self.file_settings(page) | {"mark": self.claims.mark}
