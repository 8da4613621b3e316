"""What all the rules share, so that each has only its files, its settings and its step."""

import json
import math
import sys
from collections.abc import Callable
from signal import Signals
from typing import Any

from snakemake.exceptions import WorkflowError
from snakemake.io import ancient, apply_wildcards

from carsurv.pipeline import server
from carsurv.pipeline.layout import STAMP, log_of, receipt_of
from carsurv.pipeline.session import Session
from carsurv.pipeline.worker import FAILED


def step(name: str, params: Any, log: Any) -> None:
    """Have a worker call a function of `steps` with a rule's files and `settings`."""
    if (status := server.run_job(name, str(log), params.call)) < 0:
        signal = Signals(-status).name
        hint = ", perhaps for want of memory" if signal == "SIGKILL" else ""
        print(f"{FAILED}{name.split('.')[1]} was killed by {signal}{hint}", file=sys.stderr)
    if status:
        raise WorkflowError(f"the worker ended with status {status}")


def needs(
    seconds: float | Callable[[Any], float] = 0,
    megabytes: int | Callable[[Any], int] = 2000,
    spare_minutes: int = 20,
) -> dict[str, Any]:
    """A job's resources, from a rough estimate of its work, which the progress bar also reads.

    A cluster kills what overruns, so it is asked for ten times as long.
    """

    def estimate(wildcards: Any) -> float:
        return seconds(wildcards) if callable(seconds) else seconds

    return {
        "mem_mb": megabytes,
        "runtime": lambda wildcards: spare_minutes + math.ceil(10 * estimate(wildcards) / 60),
        "estimated_seconds": lambda wildcards: round(estimate(wildcards)),
    }


def add_bookkeeping(rule: Any, session: Session) -> None:
    """Give a rule its log and the params of `step` and, if it has `settings`, a receipt."""
    names = sorted(rule.wildcard_names, key=lambda name: rule.output[0].index("{" + name))
    job = [rule.name, *("{" + name + "}" for name in names)]
    settings = rule.params.get("settings")

    def call(wildcards: Any, input: Any, output: Any) -> str:
        files = {name: each for name, each in (*input.items(), *output.items()) if name != "stamp"}
        values = settings(wildcards) if settings else {}
        return json.dumps({"plugins": session.plan.plugins, "files": files, "settings": values})

    def stamp(wildcards: Any) -> Any:
        """It is newer than any result, and so reruns the job unless it is ancient."""
        *outputs, receipt = (apply_wildcards(each, wildcards) for each in rule.output)
        return STAMP if session.is_stale(receipt, settings(wildcards), outputs) else ancient(STAMP)

    # Snakemake sets these only for the directives that a rule spells out.
    rule.input_modifier = rule.log_modifier = rule.output_modifier
    rule.set_log(str(log_of(*job)))
    rule.set_params(call=call)
    if settings:
        rule.set_input(stamp=stamp)
        rule.set_output(receipt=str(receipt_of(*job)))
