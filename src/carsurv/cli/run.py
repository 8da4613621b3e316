"""`carsurv run`. Snakemake runs in this process, so that Ctrl-C and kill reach it directly."""

import os
import sys
import textwrap
import threading
from collections.abc import Iterator
from contextlib import chdir, contextmanager, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from platformdirs import user_cache_path

from carsurv.cli.arguments import Plugins, StudyPath, option
from carsurv.common.errors import InputError, listing
from carsurv.common.text import printable
from carsurv.numerics.cache_folder import cache_folder, is_writable
from carsurv.pipeline import interruption
from carsurv.pipeline.layout import REPLACE_VARIABLE, RESULTS, STATE, STUDY_VARIABLE, TRACEBACKS

if TYPE_CHECKING:
    from carsurv.pipeline.plan import RunPlan

_PACKAGE = Path(__file__).parent.parent
_LAST_LINES = 25


def _workflow_root() -> Path:
    """The wheel's copy of the Snakefile, or the checkout's own."""
    bundled = _PACKAGE / "bundled"
    return bundled if bundled.is_dir() else _PACKAGE.parent.parent


@contextmanager
def _collecting_errors(lines: list[str]) -> Iterator[None]:
    """Gather what this process and its children write to standard error. It needs no disk."""
    reading, writing = os.pipe()

    def collect() -> None:
        with os.fdopen(reading, errors="replace") as pipe:
            lines.extend(line.rstrip("\n") for line in pipe)

    collector = threading.Thread(target=collect, daemon=True)
    collector.start()
    usual = os.dup(2)
    os.dup2(writing, 2)
    os.close(writing)
    try:
        yield
    finally:
        sys.stderr.flush()
        os.dup2(usual, 2)
        os.close(usual)
        collector.join(2)  # A worker that is still stopping holds the pipe open.


def _call_snakemake(arguments: list[str]) -> int:
    """Give its exit status."""
    status = 1
    interruption.listen()
    try:
        from snakemake.cli import main

        main(arguments)
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else int(bool(stop.code))
    except KeyboardInterrupt:
        pass
    for thread in threading.enumerate():
        if isinstance(thread, threading.Timer):  # The scheduler's would delay the exit by a second.
            thread.cancel()
    return interruption.STATUS if interruption.happened.is_set() else status


def _home_takes_caches() -> bool:
    return is_writable(user_cache_path("snakemake") / "snakemake/source-cache")


def _find_room_for_caches(out: Path) -> None:
    """Snakemake cannot start without a cache, which it keeps in the user's home."""
    if not is_writable(out / STATE):
        raise InputError(f"--out: cannot write in {out.resolve()}")
    if not _home_takes_caches():
        os.environ["NUMBA_CACHE_DIR"] = str(cache_folder())  # It may still have kernels to read.
        os.environ["XDG_CACHE_HOME"] = str((out / STATE / "cache").resolve())


def _causes(log: list[str]) -> list[str]:
    """Why jobs failed: in the workers' words if they had any, or else the end of the log."""
    from carsurv.pipeline.worker import FAILED

    causes = [line for line in log if line.startswith(FAILED)]
    return list(dict.fromkeys(causes)) or log[-_LAST_LINES:]


def _print_results(plan: "RunPlan", out: Path, page: str) -> None:
    from carsurv.pipeline.currency import out_of_date
    from carsurv.report.study.results import StudyResults
    from carsurv.report.study.words import study_text
    from carsurv.simulation.summaries.tables import read_summary
    from carsurv.study.warnings import run_warnings

    with chdir(out):
        if stale := listing(out / path for path in out_of_date(plan, page)):
            raise InputError(
                f"{stale} would not be of the study file as it stands, so no result is shown. "
                "Run it again with no flags for Snakemake, or with -- --forceall"
            )
    for study in plan.studies_on(page):
        folder = out / RESULTS / study
        results = StudyResults(plan.file, study, read_summary(folder / "summary.csv"))
        details = {
            detail: StudyResults(plan.file, study, read_summary(folder / f"{detail}.csv"))
            for detail in plan.file.details(study)
        }
        print(study_text(results, str(folder / "table.md"), details), end="\n\n")
        for warning in run_warnings(plan.file, study):
            print(textwrap.fill(printable(f"Warning: {warning}"), 100), end="\n\n")
        if (folder / TRACEBACKS).is_file():
            print((folder / TRACEBACKS).read_text(encoding="utf-8"))
    print(f"The report is {out / RESULTS / page}")


def run(
    path: StudyPath,
    snakemake_flags: Annotated[
        list[str] | None, typer.Argument(metavar="[-- FLAGS]", help="Flags for Snakemake.")
    ] = None,
    out: Annotated[
        Path, option("The folder for results/ and figures/; by default this one.", "DIR")
    ] = Path(),
    study: Annotated[
        str | None, option("Only this study, with a report of its own.", "NAME")
    ] = None,
    cores: Annotated[str | None, option("The cores to use; by default all.", "N")] = None,
    slurm: Annotated[bool, option("Submit the jobs to Slurm.", None, "--slurm")] = False,
    replace: Annotated[
        bool, option("Replace results that another study file made.", None, "--replace", "--force")
    ] = False,
    verbose: Annotated[
        bool, option("Show Snakemake's log in place of the progress bar.", None, "--verbose")
    ] = False,
    plugins: Plugins = None,
) -> None:
    """Run a study file through the Snakemake workflow."""
    from carsurv.pipeline import server

    # It loads its libraries while this process loads Snakemake, unless it must be told of a cache.
    if cores != "1" and not slurm and _home_takes_caches() and is_writable(cache_folder()):
        server.start(is_for_many=True)

    from carsurv.cli.progress import ProgressWatcher
    from carsurv.pipeline import watcher
    from carsurv.plugins.loading import load_plugins
    from carsurv.study.loading import load_study_file
    from carsurv.study.selection import choose

    if cores not in (None, "all") and not (cores.isdecimal() and int(cores) > 0):
        raise InputError(f"--cores: expected a whole number above 0 or `all`, but found {cores!r}")
    if slurm and find_spec("snakemake_executor_plugin_slurm") is None:
        raise InputError("--slurm needs Snakemake's plugin; install carsurv with its `slurm` extra")
    load_plugins(plugins or [])  # The Snakefile runs in this process, and so finds them loaded.
    studies = list(load_study_file(path).studies)
    targets = [] if study is None else [f"results/{choose('study', study, studies)}/report.html"]
    out.mkdir(parents=True, exist_ok=True)
    _find_room_for_caches(out)
    root, here = _workflow_root(), Path.cwd()
    arguments = [
        *targets,
        "--snakefile",
        str(root / "Snakefile"),
        "--directory",
        str(out.resolve()),
    ]
    arguments += ["--workflow-profile", str(root / "profiles" / "default")]
    if slurm:
        arguments += ["--profile", str(root / "workflow" / "profiles" / "slurm")]
    if cores or not slurm:
        arguments += ["--cores", cores or "all"]
    os.environ[STUDY_VARIABLE] = str(path.absolute())
    os.environ[REPLACE_VARIABLE] = str(replace)

    log: list[str] = []
    screen = os.fdopen(os.dup(2), "w", encoding=sys.stderr.encoding, errors="backslashreplace")
    watching = watcher.current = ProgressWatcher(screen, shows_bar=not verbose)
    try:
        with nullcontext() if verbose else _collecting_errors(log):
            status = _call_snakemake([*arguments, *(snakemake_flags or [])])
    finally:
        watching.close()
        os.chdir(here)

    if status == interruption.STATUS:
        watching.say(interruption.MESSAGE)
    elif status and watching.has_started and not verbose:
        watching.say("\n".join(_causes(log)))
        watching.say("The finished jobs are kept. --verbose shows Snakemake's own log.")
    elif not watching.has_started and (status or snakemake_flags) and not watching.has_refused:
        # Snakemake objected, or the flags asked for something other than a run.
        if log:
            watching.say("\n".join(log))
    elif status == 0 and watching.plan and watching.has_reached("write_page" if study else "all"):
        _print_results(watching.plan, out, watching.plan.page_of(study))
    raise typer.Exit(status)
