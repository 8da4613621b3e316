"""The plan of a run: its study file, and the simulation jobs that fill or refill its stores."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from carsurv.common.files import write_if_changed
from carsurv.numerics.pace import as_seconds
from carsurv.pipeline.layout import REPLICATES, STATE
from carsurv.pipeline.ownership import Claims
from carsurv.plugins.loading import load_plugins
from carsurv.simulation.engine.asymptotics import LargeSample, samples
from carsurv.simulation.engine.cost import megabytes_for
from carsurv.simulation.engine.jobs import Job
from carsurv.simulation.engine.truths import TruthSample, truth_samples
from carsurv.store.coverage import Coverage
from carsurv.study.model import StudyFile

_SAVED = STATE / "plan.json"


class JobNote(NamedTuple):
    """What Snakemake is told of a simulation job."""

    about: str = ""
    seconds: float = 0
    megabytes: int = 1


@dataclass(frozen=True)
class RunPlan:
    file: StudyFile
    claims: Claims
    jobs: dict[str, dict[str, JobNote]]
    """By study and key. Finished jobs are here too, so that Snakemake can force or clean them."""
    plugins: list[str]
    """The files that the user named, which every worker loads."""
    replay_command: list[str]

    @property
    def page(self) -> str:
        return self.claims.page

    def page_of(self, study: str | None) -> str:
        """The report's path in results/."""
        return f"{study}/report.html" if study else self.page

    def study_of(self, page: str) -> str | None:
        """None for the report of them all."""
        return page.rpartition("/")[0] or None

    def studies_on(self, page: str) -> list[str]:
        return [study] if (study := self.study_of(page)) else list(self.file.studies)

    def simulation_job(self, study: str, key: str) -> JobNote:
        # Snakemake may ask about a file of earlier settings, which has no job.
        return self.jobs[study].get(key, JobNote())

    def replicate_files(self, study: str) -> list[str]:
        return [f"{REPLICATES}/{study}/{key}.parquet" for key in self.jobs[study]]

    @cached_property
    def large_samples(self) -> dict[str, LargeSample]:
        return {each.key: each for study in self.jobs for each in samples(self.file, study)}

    def sample_keys(self, study: str) -> list[str]:
        return [sample.key for sample in samples(self.file, study)]

    def large_sample_seconds(self, key: str) -> float:
        return as_seconds(1000 * self.large_samples[key].patients)

    @cached_property
    def truth_samples(self) -> dict[str, TruthSample]:
        return {each.key: each for study in self.jobs for each in truth_samples(self.file, study)}

    def truth_keys(self, study: str) -> list[str]:
        return list(dict.fromkeys(sample.key for sample in truth_samples(self.file, study)))

    @property
    def imbalance_seconds(self) -> float:
        imbalance = self.file.imbalance
        if imbalance is None:
            return 0
        design, factors = self.file.designs[imbalance.design], len(imbalance.covariates)
        nanoseconds = 200 + design.nanoseconds(factors, is_rerun=False)
        return as_seconds(sum(imbalance.n) * imbalance.replicates * nanoseconds)

    def save(self) -> None:
        write_if_changed(
            _SAVED,
            json.dumps(
                [self.file.as_data(), self.claims, self.jobs, self.plugins, self.replay_command]
            ),
        )

    @classmethod
    def load(cls) -> "RunPlan":
        file, claims, jobs, plugins, command = json.loads(_SAVED.read_bytes())
        load_plugins(map(Path, plugins))
        notes = {s: {key: JobNote(*note) for key, note in each.items()} for s, each in jobs.items()}
        return cls(StudyFile.model_validate(file), Claims(*claims), notes, plugins, command)


def _note(job: Job) -> JobNote:
    [cell, *_], start, stop = job.pieces[0]
    scenario = cell.scenario.name_with_parameters
    about = f"{scenario}, n = {cell.n}, replicates {start:,} to {stop - 1:,}"
    if len(job.pieces) > 1:
        about += f", and {len(job.pieces) - 1} more"
    megabytes = max(megabytes_for(piece.cells) for piece in job.pieces)
    return JobNote(about, job.seconds, megabytes)


def write_jobs(study: str, work: Coverage) -> dict[str, JobNote]:
    """Write a file for each of a study's simulation jobs, and remove those of earlier plans."""
    folder = STATE / "jobs" / study
    jobs = {Path(name).stem: job for name, job in work.jobs.items()}
    for path in folder.glob("*.json"):
        if path.stem not in jobs:
            path.unlink()
    for key, job in jobs.items():
        write_if_changed(folder / f"{key}.json", json.dumps(job.as_data()))
    return {key: _note(job) for key, job in jobs.items()}
