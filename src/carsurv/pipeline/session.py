"""What the Snakefile does around its rules: check the study, claim the folder, plan, and tidy."""

import atexit
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from carsurv.common.errors import InputError, listing, unknown
from carsurv.common.files import PARTIAL_SUFFIX, Permissions, write_text
from carsurv.common.settings import as_list
from carsurv.numerics.cache_folder import SPARE_VARIABLE
from carsurv.numerics.pace import slowness
from carsurv.pipeline import interruption, server, watcher
from carsurv.pipeline.currency import predate_run
from carsurv.pipeline.layout import (
    FIGURES,
    REPLACE_VARIABLE,
    REPLICATES,
    RESULTS,
    STAMP,
    STATE,
    STUDY_VARIABLE,
    TRACEBACKS,
    leftovers,
)
from carsurv.pipeline.locks import lock_folder
from carsurv.pipeline.ownership import claim
from carsurv.pipeline.plan import RunPlan, write_jobs
from carsurv.pipeline.receipts import JobSettings, holds
from carsurv.pipeline.set_aside import SetAside
from carsurv.pipeline.worker import FAILED
from carsurv.plugins import loading
from carsurv.simulation.engine.tracebacks import replay_command
from carsurv.simulation.rehearsal import rehearse_study
from carsurv.store.coverage import FILE_NAMES, plan_study, take_inventory
from carsurv.study.loading import load_study_file
from carsurv.study.model import DETAILS

_CONFIG_KEYS = ("study", "replace", "plugin")
_SECONDS_TO_START_WORKER = 0.2


def _arguments(workflow: Any) -> tuple[Path, bool, list[Path]]:
    """The study file, whether it may replace another's results, and the files of plug-ins.

    They come from --config alone. The keys of a --configfile are a study's, and load no code.
    """
    config = dict(workflow.config_settings.config or {})
    for key in config.keys() - set(_CONFIG_KEYS):
        cause = unknown("key", key, _CONFIG_KEYS)
        raise InputError(f"--config: {cause}; settings go in the study file")
    replace = str(config.pop("replace", os.environ.get(REPLACE_VARIABLE, False))).lower()
    if replace not in ("true", "false"):
        raise InputError(f"--config: replace must be true or false, but is {replace!r}")
    plugins = [Path(str(each)) for each in as_list(config.pop("plugin", []))]
    given = [*workflow.config_settings.configfiles, *config.values()]
    given += filter(None, [os.environ.get(STUDY_VARIABLE)])
    # Merging two files would leak the paper's scenarios into a user's study.
    if len(given) > 1:
        raise InputError("give one study file; it can `include` others")
    default = Path(str(workflow.basedir), "config", "config.yaml")
    return Path(str(given[0])) if given else default, replace == "true", plugins


@contextmanager
def _refusing() -> Iterator[None]:
    """End the run with one message, which Snakemake would bury in a traceback."""
    try:
        yield
    except (InputError, OSError) as error:
        watcher.current.refused(f"Error: {error}")
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None


def _is_our_log(path: Path) -> bool:
    return path.is_file() and FAILED.encode() in path.read_bytes()


def _seconds(job: Any) -> float:
    if not job.output:
        return 0
    return _SECONDS_TO_START_WORKER * slowness() + job.resources.get("estimated_seconds", 0)


class Session:
    """Until `begin`, it writes to nothing outside .snakemake/carsurv, so a dry run is one."""

    def __init__(self, workflow: Any) -> None:
        self._workflow = workflow
        self._damaged: list[Path] = []
        self._corrected: dict[str, list[str]] = {}
        self._stale: dict[str, bool] = {}
        self._jobs: list[Any] = []
        self._permissions: dict[Path, Permissions | None] = {}
        with _refusing():
            # On a cluster each job reads the Snakefile again, and must not plan again.
            self.plan = self._make_plan() if workflow.is_main_process else RunPlan.load()

    def _make_plan(self) -> RunPlan:
        path, replace, plugins = _arguments(self._workflow)
        loading.load_plugins(plugins)
        file, command = load_study_file(path), replay_command(path)
        lock_folder()
        claims = claim(file, path, replace)
        os.environ[SPARE_VARIABLE] = str((STATE / "kernels").resolve())
        jobs = {}
        for study in file.studies:
            inventory = take_inventory((REPLICATES / study).glob(FILE_NAMES))
            self._damaged += [REPLICATES / study / name for name in inventory.damaged]
            work = plan_study(file, study, inventory)
            self._corrected[study] = work.corrected
            if file.plugins(study) and work.missing:
                rehearse_study(file, study, command)
            jobs[study] = write_jobs(study, work)
        plan = RunPlan(file, claims, jobs, list(map(str, loading.FILES)), command)
        plan.save()
        # Snakemake overlooks a newer input whose contents it has seen before.
        write_text(STAMP, uuid.uuid4().hex)
        predate_run(Path(name) for study in jobs for name in plan.replicate_files(study))
        self._aside = SetAside()
        atexit.register(self._tell_of_copies)  # Some flags delete results, and begin no run.
        watcher.current.planned(plan)
        return plan

    def is_stale(self, receipt: str, settings: JobSettings, outputs: list[str]) -> bool:
        if self._workflow.is_main_process and receipt not in self._stale:
            with _refusing():
                predate_run(map(Path, [receipt, *outputs]))
                self._stale[receipt] = not holds(Path(receipt), settings)
                if self._stale[receipt]:
                    self._aside.keep(map(Path, outputs))
        return self._stale.get(receipt, False)

    def _tell_of_copies(self) -> None:
        for text in self._aside.news():
            watcher.current.say(text)

    def _removed_by(self, job: Any) -> Iterator[Path]:
        """Besides its outputs."""
        yield from (Path(name) for name in job.log if not _is_our_log(Path(name)))
        if job.rule.name == "summarize":
            study = job.wildcards.study
            yield from leftovers(study, set(DETAILS).difference(self.plan.file.details(study)))

    def begin(self) -> None:
        """Jobs are about to run: clear away what is damaged, and what a killed run left."""
        with _refusing():
            if self._workflow.touch:
                raise InputError("--touch would pass off old results as the study file's; drop it")
        interruption.listen()
        if self._workflow.local_exec:
            server.start(is_for_many=True)
        for folder in (RESULTS, FIGURES, STATE):
            for partial_file in folder.rglob("." + "[0-9a-f]" * 32 + PARTIAL_SUFFIX):
                partial_file.unlink()
        for path in self._damaged:
            watcher.current.say(f"{path} is damaged, and will be simulated again.")
            path.unlink()
        dag, resources = self._workflow.dag, self._workflow.resource_settings
        self._jobs = list(dag.needrun_jobs())
        simulated = {job.wildcards.study for job in self._jobs if job.rule.name == "simulate"}
        for study, tests in self._corrected.items():
            if tests and study in simulated:
                watcher.current.say(
                    f"In {study}, the stored results of {listing(tests, 20)} are simulated again, "
                    "since this version of carsurv has corrected how they are computed."
                )
        with _refusing():
            self._aside.keep(path for job in self._jobs for path in self._removed_by(job))
        self._tell_of_copies()
        # Snakemake deletes a job's outputs before it runs.
        outputs = (Path(name).absolute() for job in self._jobs for name in job.output)
        self._permissions = {path: Permissions.of(path) for path in outputs}
        pending = [
            watcher.PendingJob(j.rule.name, _seconds(j), partial(dag.finished, j))
            for j in self._jobs
        ]
        at_once = resources.cores if self._workflow.local_exec else resources.nodes
        watcher.current.started(pending, at_once or 1)

    def _restore_permissions(self) -> None:
        for path, permissions in self._permissions.items():
            if permissions:
                permissions.give_to(path)

    def finish(self) -> None:
        self._restore_permissions()
        for path in (RESULTS / study / TRACEBACKS for study in self.plan.file.studies):
            if path.is_file():
                watcher.current.plugins_failed(path.read_text(encoding="utf-8"))

    def explain_failure(self) -> None:
        """End with the causes, which Snakemake's account of the failed commands would bury."""
        self._restore_permissions()
        if interruption.happened.is_set():
            watcher.current.stopped()
            raise SystemExit(interruption.STATUS)
        started = STAMP.stat().st_mtime
        for log in (Path(name) for job in self._jobs for name in job.log):
            with suppress(OSError):
                if log.stat().st_mtime >= started:
                    lines = log.read_text(errors="replace").splitlines()
                    for line in (each for each in lines if each.startswith(FAILED)):
                        watcher.current.say(line)
