"""What the Snakefile does before its rules: check the study, claim the folder, and plan."""

import errno
import fcntl
import json
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from carsurv.common.errors import InputError, unknown
from carsurv.common.files import PARTIAL_SUFFIX, write_if_changed
from carsurv.pipeline.layout import FIGURES, REPLICATES, RESULTS, STATE, THEORY_SAMPLES

STUDY_VARIABLE = "CARSURV_STUDY"
# -P keeps a stray numpy.py in the output folder from being imported.
WORKER = (sys.executable, "-P", "-m", "carsurv.pipeline.worker")
_PLAN = STATE / "plan.json"


@dataclass(frozen=True)
class RunPlan:
    targets: list[str]
    needs: dict[str, dict[str, Any]]

    def lookup(self, step: str, key: str) -> Any:
        """A function of a rule's wildcards, for its inputs, resources or message."""
        # A file with no task is finished; Snakemake asks about it all the same.
        nothing = {"inputs": [], "minutes": 1, "megabytes": 1, "about": ""}
        return lambda wildcards: self.needs.get("/".join([step, *(wildcards or ["all"])]), nothing)[
            key
        ]


def _claim_folder() -> None:
    """Hold a lock until this process ends, however it ends, and clear what a killed run left."""
    STATE.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(STATE / "lock", os.O_CREAT | os.O_WRONLY, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise InputError(
                f"another run is using {Path.cwd()}; wait for it, stop it, or use another folder"
            ) from None
        return  # This file system has no locks, so Snakemake's own must stand.
    for name in ("locks", "incomplete"):
        shutil.rmtree(STATE.parent / name, ignore_errors=True)
    for folder in (RESULTS, FIGURES, STATE):
        for partial in folder.rglob("." + "[0-9a-f]" * 32 + PARTIAL_SUFFIX):
            partial.unlink()


def _study_path(workflow: Any) -> Path:
    """One file or the other: merging two would leak the paper's scenarios into a user's study."""
    files = workflow.config_settings.configfiles
    overrides = workflow.config_settings.config or {}
    for key in overrides.keys() - {"study"}:
        raise InputError(
            f"--config: {unknown('key', key, ['study'])}; settings go in the study file"
        )
    given = [*files, *overrides.values(), *filter(None, [os.environ.get(STUDY_VARIABLE)])]
    if len(given) > 1:
        raise InputError("give one study file; it can `include` others")
    return Path(str(given[0])) if given else Path(str(workflow.basedir), "config", "config.yaml")


def _make_plan(workflow: Any) -> None:
    from carsurv.numerics.compiler import cache_folder, is_writable
    from carsurv.pipeline.plan import plan_tasks
    from carsurv.simulation.asymptotics import is_whole
    from carsurv.store.coverage import FILE_NAMES, take_inventory
    from carsurv.study.loading import load_study_file

    file = load_study_file(_study_path(workflow))
    _claim_folder()
    if not is_writable(cache_folder()):
        os.environ["NUMBA_CACHE_DIR"] = str((STATE / "kernels").resolve())
    dag = workflow.dag_settings
    afresh = dag is not None and (dag.forceall or "simulate" in dag.forcerun)
    damaged = [path for path in THEORY_SAMPLES.glob("*.json") if not is_whole(path)]
    inventories = {}
    for study in file.studies:
        inventories[study] = take_inventory([] if afresh else (REPLICATES / study).glob(FILE_NAMES))
        damaged += [REPLICATES / study / name for name in inventories[study].damaged]
    for path in damaged:
        print(f"{path} is damaged, and will be simulated again.", file=sys.stderr)
        path.unlink()
    tasks = plan_tasks(file, inventories)
    tasks.write()
    write_if_changed(_PLAN, json.dumps([list(dict.fromkeys(tasks.targets)), tasks.needs]))


def plan_run(workflow: Any) -> RunPlan:
    """Plan in Snakemake's main process. On a cluster each job reads that plan, and makes none."""
    try:
        if workflow.is_main_process:
            _make_plan(workflow)
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(2 if isinstance(error, InputError) else 1) from None
    return RunPlan(*json.loads(_PLAN.read_text()))
