"""What the Snakefile does around its rules: check the study, claim the folder, plan, and tidy."""

import atexit
import logging
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from carsurv.common.digests import digest
from carsurv.common.errors import InputError, listing, unknown
from carsurv.common.settings import as_list
from carsurv.plugins import loading
from carsurv.plugins.loading import code_digest
from carsurv.simulation.rehearsal import rehearse_study, replay_command
from carsurv.simulation.store.coverage import FILE_NAMES, plan_study, take_inventory
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.study.model import StudyFile
from carsurv.workflow import folder, jobs
from carsurv.workflow.folder import JOBS, LOGS, REPLICATES, RESULTS, Written, checksum
from carsurv.workflow.ownership import claim
from carsurv.workflow.plan import SAVED_PLAN, RunPlan, SimulationJob

logger = logging.getLogger("carsurv")
_CONFIG_KEYS = ("study", "replace", "plugin")
_MOST_LISTED = 12


def _arguments(command_line: Any, default: Path) -> tuple[Path, bool, list[Path]]:
    """The study file, whether it may replace another's results, and the files of plug-ins.

    They come from --config alone. The keys of a --configfile are a study's, and load no code.
    """
    config = dict(command_line.config or {})
    for key in config.keys() - set(_CONFIG_KEYS):
        cause = unknown("key", key, _CONFIG_KEYS)
        raise InputError(f"--config: {cause}; settings go in the study file")
    replace = str(config.pop("replace", os.environ.get(folder.REPLACE_VARIABLE, False))).lower()
    if replace not in ("true", "false"):
        raise InputError(f"--config: replace must be true or false, but is {replace!r}")
    plugins = [Path(str(name)) for name in as_list(config.pop("plugin", []))]
    given = [*command_line.configfiles, *config.values()]
    given += filter(None, [os.environ.get(folder.STUDY_VARIABLE)])
    # Merging two files would leak the paper's scenarios into a user's study.
    if len(given) > 1:
        raise InputError("give one study file; it can `include` others")
    return Path(str(given[0])) if given else default, replace == "true", plugins


@contextmanager
def _refusing() -> Iterator[None]:
    """End the run with one message, which Snakemake would bury in a traceback."""
    try:
        yield
    except (InputError, OSError, ValidationError) as error:
        logger.error(f"Error: {jobs.cause_of(error)}")
        raise SystemExit(1 if isinstance(error, OSError) else 2) from None


def _plugin_digests() -> dict[str, str]:
    return {str(path): code_digest(path) for path in loading.FILES}


class Session:
    """Until `begin`, it changes no file outside .snakemake/carsurv, so a dry run is one."""

    def __init__(self, command_line: Any, default_study: Path, is_main_process: bool) -> None:
        self._is_main_process = is_main_process
        # `carsurv run` has its own way to show tracebacks, and to say that it was stopped.
        self._speaks_for_itself = folder.STUDY_VARIABLE not in os.environ
        self._damaged: list[Path] = []
        self._corrected: dict[str, list[str]] = {}
        self._wanted_studies: set[str | None] = set()
        self._copies: dict[Path, Path] = {}
        self._copies_folder = folder.COPIES.absolute()
        with _refusing():
            if not is_main_process:  # On a cluster each job reads the Snakefile again.
                self.plan = RunPlan.load()
                return
            self._path, replace, plugins = _arguments(command_line, default_study)
            self.plan = self._make_plan(replace, plugins)
            self.plan.save()
            self._started, self._written = SAVED_PLAN.stat().st_mtime, folder.read_checksums()
            for study in self.plan.jobs:
                folder.date_before(map(Path, self.plan.replicate_files(study)), self._started)
        atexit.register(self._tell_of_copies)  # Some flags delete results, and begin no run.
        logger.info("The run is planned.", extra={"plan": self.plan})

    def _make_plan(self, replace: bool, plugin_files: list[Path]) -> RunPlan:
        loading.load_plugins(plugin_files)
        plugins, file = _plugin_digests(), load_study_file(self._path)
        folder.lock_folder()
        claims = claim(file, self._path, replace)
        folder.offer_room_for_kernels()
        shutil.rmtree(JOBS, ignore_errors=True)
        by_study = {study: self._plan_simulations(file, study, plugins) for study in file.studies}
        return RunPlan(file, claims, by_study, plugins, replay_command(self._path))

    def _plan_simulations(
        self, file: StudyFile, study: str, plugins: dict[str, str]
    ) -> dict[str, SimulationJob]:
        inventory = take_inventory((REPLICATES / study).glob(FILE_NAMES))
        self._damaged += [REPLICATES / study / name for name in inventory.damaged]
        coverage, planned = plan_study(file, study, inventory), {}
        self._corrected[study] = coverage.corrected
        if coverage.missing:
            rehearse_study(file, study, replay_command(self._path))
        for name, job in coverage.jobs.items():
            output = REPLICATES / study / name
            path = folder.simulation_settings(study, output.stem)
            jobs.write_job(path, {"job": job.as_data()}, plugins, [output])
            planned[output.stem] = SimulationJob.of(job, name in coverage.missing)
        return planned

    def write_settings(
        self, settings: jobs.JobSettings, outputs: Sequence[str], optional: Sequence[str], log: str
    ) -> tuple[Path, bool]:
        """Write a job's settings. Give their file, and whether its outputs are of those settings.

        Any of its files that carsurv did not write as it stands is copied aside.
        """
        key = digest(settings)
        # Each job has its own folder, since Snakemake lists a folder only once.
        path = JOBS / Path(log).relative_to(LOGS).with_suffix("") / f"{key}.json"
        if not self._is_main_process:
            return path, True
        self._wanted_studies.add(settings.get("study"))
        with _refusing():
            found = {Path(name): checksum(Path(name)) for name in (*outputs, *optional, log)}
            for file in found:
                is_ours = file in self._written and self._written[file].checksum == found[file]
                if found[file] != folder.ABSENT and not is_ours:
                    self._copies[file] = folder.copy_aside(file).absolute()
            folder.date_before(found, self._started)
            plugins = self.plan.plugins
            jobs.write_job(path, settings, plugins, map(Path, outputs), map(Path, optional))
        return path, all(self._written.get(file) == Written(found[file], key) for file in found)

    def _tell_of_copies(self) -> None:
        copies, self._copies = self._copies, {}
        for path in sorted(copies.keys() & self._written.keys()):
            logger.warning(
                f"{path} has changed since it was written, and a run makes it again. Its copy is "
                f"{copies.pop(path)}."
            )
        if copies:
            logger.warning(
                f"A run replaces or removes {listing(copies, _MOST_LISTED)}, which carsurv has no "
                f"record of writing here. Copies are in {self._copies_folder}."
            )

    def begin(self, only_touches: bool) -> None:
        """Jobs are about to run: clear away what is damaged, and what a killed run left."""
        with _refusing():
            if only_touches:
                raise InputError("--touch would pass off old results as the study file's; drop it")
            jobs.start_workers()
            jobs.stop_at_ctrl_c()
            folder.tidy_folder()
            for path in self._damaged:
                logger.warning(f"{path} is damaged, and will be simulated again.")
                path.unlink()
        for study, tests in self._corrected.items():
            if tests and study in self._wanted_studies:
                logger.warning(
                    f"In {study}, the stored results of {listing(tests, 20)} are simulated again, "
                    "since this version of carsurv has corrected how they are computed."
                )
        self._tell_of_copies()

    def _has_changed(self) -> bool:
        try:
            file = load_study_file(self._path)
        except (InputError, OSError):
            return True
        return (file.as_data(), _plugin_digests()) != (self.plan.file.as_data(), self.plan.plugins)

    def finish(self) -> None:
        with _refusing():
            if self._has_changed():
                raise InputError(
                    f"{self._path} or a file that it uses changed during the run, so the results "
                    "are of its earlier version. Run the same command again, which simulates only "
                    "what is new"
                )
        for path in (RESULTS / study / folder.TRACEBACKS for study in self.plan.file.studies):
            if path.is_file() and self._speaks_for_itself:
                logger.warning(path.read_text(encoding="utf-8"))

    def explain_failure(self) -> None:
        """End with the causes, which Snakemake's account of the failed jobs would bury."""
        if jobs.interrupted.is_set():
            if self._speaks_for_itself:
                print(jobs.STOPPED, file=sys.stderr)
            raise SystemExit(jobs.STOPPED_STATUS)
        for log in sorted(LOGS.rglob("*.log")):
            if log.is_file() and log.stat().st_mtime >= self._started:
                for line in log.read_text(errors="replace").splitlines()[-1:]:
                    if line.startswith(jobs.FAILED):
                        logger.error(line)


def out_of_date(plan: RunPlan, page: str) -> list[Path]:
    """Of a page and its summaries, those that Snakemake's flags left stale."""
    settings = {RESULTS / page: plan.page_settings(page)}
    for study in plan.file_on(page).studies:
        settings[RESULTS / study / "summary.csv"] = plan.summary_settings(study)
        for detail in plan.file.details(study):
            settings[RESULTS / study / f"{detail}.csv"] = plan.detail_settings(study, detail)
    written = folder.read_checksums()
    return [p for p in settings if written.get(p) != Written(checksum(p), digest(settings[p]))]
