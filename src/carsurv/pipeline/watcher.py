"""How a run speaks to whoever started it. `carsurv run` puts its own watcher in `current`."""

import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from carsurv.pipeline import interruption

if TYPE_CHECKING:
    from carsurv.pipeline.plan import RunPlan


class PendingJob(NamedTuple):
    rule: str
    seconds: float
    """A rough estimate."""
    is_finished: Callable[[], bool]


class Watcher:
    def say(self, text: str) -> None:
        print(text, file=sys.stderr)

    def refused(self, message: str) -> None:
        """The run cannot start."""
        self.say(message)

    def planned(self, plan: "RunPlan") -> None:
        """The study file is sound, and the folder is ours."""

    def started(self, jobs: Sequence[PendingJob], at_once: int) -> None:
        """There is work to do, and it is not a dry run."""

    def plugins_failed(self, tracebacks: str) -> None:
        """The run is complete, with some replicates counted as failures."""
        self.say(tracebacks)

    def stopped(self) -> None:
        self.say(interruption.MESSAGE)


current = Watcher()
