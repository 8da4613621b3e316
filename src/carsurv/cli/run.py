"""`carsurv run`. Snakemake runs in this process, so that Ctrl-C and kill reach it directly."""

import io
import logging
import os
import sys
import textwrap
from contextlib import ExitStack, chdir, redirect_stderr
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from platformdirs import user_cache_path

from carsurv.cli.arguments import Plugins, StudyPath, option
from carsurv.common.errors import InputError, listing
from carsurv.common.text import printable
from carsurv.numerics.cache_folder import cache_folder, is_writable

if TYPE_CHECKING:
    from carsurv.cli.progress import RunProgress
    from carsurv.workflow.plan import RunPlan

_PACKAGE = Path(__file__).parent.parent
_LAST_LINES = 25


def _workflow_root() -> Path:
    """The wheel's copy of the Snakefile, or the checkout's own."""
    bundled = _PACKAGE / "bundled"
    return bundled if bundled.is_dir() else _PACKAGE.parent.parent


def _call_snakemake(arguments: list[str], progress: "RunProgress", log: io.StringIO | None) -> int:
    """Give its exit status. Its own output goes to the `log`, if there is one."""
    from carsurv.workflow import jobs

    status = 1
    jobs.stop_at_ctrl_c()
    logging.getLogger("carsurv").setLevel(logging.INFO)
    with ExitStack() as stack:
        stack.callback(os.chdir, Path.cwd())
        stack.callback(progress.stop)
        for logger in map(logging.getLogger, ("carsurv", "snakemake")):
            logger.addHandler(progress)
            stack.callback(logger.removeHandler, progress)
        if log:
            stack.enter_context(redirect_stderr(log))
        try:
            from snakemake.cli import main

            main(arguments)
        except SystemExit as stop:
            status = stop.code if isinstance(stop.code, int) else int(bool(stop.code))
        except KeyboardInterrupt:
            pass
    return jobs.STOPPED_STATUS if jobs.interrupted.is_set() else status


def _find_room_for_cache(state: Path) -> None:
    """Snakemake and matplotlib need a cache, which they keep in the user's home."""
    if not is_writable(user_cache_path("snakemake") / "snakemake/source-cache"):
        os.environ["NUMBA_CACHE_DIR"] = str(cache_folder())  # It may still have kernels to read.
        for variable in ("XDG_CACHE_HOME", "MPLCONFIGDIR"):
            os.environ[variable] = str((state / "cache").resolve())


def _print_results(plan: "RunPlan", out: Path, page: str) -> None:
    from carsurv.report.study.results import StudyResults
    from carsurv.report.study.words import study_text
    from carsurv.simulation.study.warnings import run_warnings
    from carsurv.simulation.summaries.rows import read_summary
    from carsurv.workflow.folder import RESULTS, TRACEBACKS
    from carsurv.workflow.session import out_of_date

    with chdir(out):
        if stale := listing(out / path for path in out_of_date(plan, page)):
            raise InputError(
                f"{stale} would not be of the study file as it stands, so no result is shown. "
                "Run it again with no flags for Snakemake, or with -- --forceall"
            )
    for study in plan.file_on(page).studies:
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
    from carsurv.workflow import folder, jobs

    _find_room_for_cache(out / folder.STATE)
    jobs.start_workers()  # First, so that their libraries load while this process loads its own.

    from carsurv.cli.progress import RunProgress
    from carsurv.plugins.loading import load_plugins
    from carsurv.simulation.study.loading import load_study_file
    from carsurv.simulation.study.selection import choose

    if cores not in (None, "all") and not (cores.isdecimal() and int(cores) > 0):
        raise InputError(f"--cores: expected a whole number above 0 or `all`, but found {cores!r}")
    if slurm and find_spec("snakemake_executor_plugin_slurm") is None:
        raise InputError("--slurm needs Snakemake's plugin; install carsurv with its `slurm` extra")
    load_plugins(plugins or [])  # The Snakefile runs in this process, and so finds them loaded.
    studies = list(load_study_file(path).studies)
    targets = [] if study is None else [f"results/{choose('study', study, studies)}/report.html"]
    out.mkdir(parents=True, exist_ok=True)
    if not is_writable(out / folder.STATE):
        raise InputError(f"--out: cannot write in {out.resolve()}")
    root = _workflow_root()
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
    os.environ[folder.STUDY_VARIABLE] = str(path.absolute())
    os.environ[folder.REPLACE_VARIABLE] = str(replace)

    log, progress = io.StringIO(), RunProgress(sys.stderr, shows_bar=not verbose)
    arguments += snakemake_flags or []
    status = _call_snakemake(arguments, progress, None if verbose else log)
    # Flags such as --until leave out the last job.
    is_complete = ("write_page" if study else "all") in progress.jobs or not progress.has_started
    if status == jobs.STOPPED_STATUS:
        progress.say(jobs.STOPPED)
    elif status and progress.has_started and not verbose:
        if not progress.has_explained:
            progress.say("\n".join(log.getvalue().splitlines()[-_LAST_LINES:]))
        progress.say("The finished jobs are kept. --verbose shows Snakemake's own log.")
    elif not progress.has_started and (status or snakemake_flags):
        # Snakemake objected, or the flags asked for something other than a run.
        if not progress.has_explained:
            sys.stderr.write(log.getvalue())
    elif status == 0 and progress.plan and is_complete:
        _print_results(progress.plan, out, progress.plan.page_of(study))
    raise typer.Exit(status)
