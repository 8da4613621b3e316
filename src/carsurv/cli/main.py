"""The entry point, which turns a user's mistake into one message and exit status 2."""

import os
import sys
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import carsurv
from carsurv.cli.run import run
from carsurv.common.cores import collect_garbage_rarely
from carsurv.common.errors import InputError, command_line

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

# By name: its module and its summary.
_COMMANDS = {
    "init": ("studies", "Write a commented study file, DIR/study.yaml."),
    "check": (
        "studies",
        "Validate a study file, and print its cells, a rough run time and any warnings.",
    ),
    "size": (
        "studies",
        "Find the patients, events or follow-up that reach a power, for each design and test.",
    ),
    "replay": ("replay", "Write one replicate's trial as CSV, and print its statistics."),
    "export": ("export", "Write a study's replicates as one long table."),
    "schedule": ("conduct", "Write a randomization list for every stratum, with no concealment."),
    "allocate": ("conduct", "Give the next patient's arm, from those so far, with no concealment."),
    "audit": ("conduct", "Say which recorded arms differ from those that the seed gives."),
    "forecast": ("forecast", "Forecast the dates of a trial's events from its blinded data."),
    "analyze": ("analyze", "Test for a treatment effect in a real trial, allowing for its design."),
}


def command_named(name: str) -> Any:
    return typer.main.get_command(getattr(import_module(f"carsurv.cli.{_COMMANDS[name][0]}"), name))


class _LoadedOnUse(TyperCommand):
    """Its flags come from its settings, which need libraries that are slow to load."""

    def make_context(self, info_name: Any, args: Any, parent: Any = None, **extra: Any) -> Any:
        command = command_named(info_name)
        command.help = self.help
        return command.make_context(info_name, args, parent, **extra)


for name, (_, summary) in _COMMANDS.items():
    app.command(name, cls=_LoadedOnUse, help=summary)(lambda: None)
    if name == "check":  # The help lists them in the order of their use.
        app.command()(run)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(carsurv.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Simulate and analyse survival trials under covariate-adaptive randomization."""


def main() -> None:
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    collect_garbage_rarely()
    # No matrix is large enough for threads, and idle ones would spin on the other cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        with command_line():
            app(prog_name="carsurv")
    except InputError as error:
        message = str(error)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    except MemoryError:
        message = "this machine ran out of memory"
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(2)
