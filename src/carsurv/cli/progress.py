"""One progress bar for a run, with the time left."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import TextIO

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from carsurv.common.text import duration_text
from carsurv.pipeline.plan import RunPlan
from carsurv.pipeline.watcher import PendingJob, Watcher

_REFRESH_SECONDS = 0.25
# The estimates count as much as this many seconds of measured work.
_TRUST_SECONDS = 10


class TimeLeft:
    """The jobs' estimates, scaled by the pace of those that have finished."""

    def __init__(self, jobs: Sequence[PendingJob], at_once: int) -> None:
        self._at_once = at_once
        self._at_first = self._ahead = self._estimate(jobs)
        self._last_finish = 0.0

    def _estimate(self, jobs: Sequence[PendingJob]) -> float:
        """The rules mostly wait for one another, so no number of cores beats one job of each."""
        longest: dict[str, float] = defaultdict(float)
        for job in jobs:
            longest[job.rule] = max(longest[job.rule], job.seconds)
        return max(sum(job.seconds for job in jobs) / self._at_once, sum(longest.values()))

    def seconds_left(self, unfinished: Sequence[PendingJob], elapsed: float) -> float:
        if (ahead := self._estimate(unfinished)) < self._ahead:
            self._ahead, self._last_finish = ahead, elapsed
        pace = (self._last_finish + _TRUST_SECONDS) / (self._at_first - ahead + _TRUST_SECONDS)
        # Once the work is overdue, as in a cluster's queue, expect as long a delay again.
        return max(abs(pace * ahead - (elapsed - self._last_finish)), pace * ahead / 3)


class _Warnings(logging.Handler):
    """Passes on each of Snakemake's warnings once, such as a cluster's that it cannot be asked."""

    def __init__(self, watcher: Watcher) -> None:
        super().__init__()
        self._watcher, self._said = watcher, set[str]()

    def emit(self, record: logging.LogRecord) -> None:
        # The failure of a job comes with an `event`, and is explained when the run ends.
        is_warning = record.levelno >= logging.WARNING and not getattr(record, "event", None)
        if is_warning and (text := record.getMessage()) not in self._said:
            self._said.add(text)
            self._watcher.say(text)


class ProgressWatcher(Watcher):
    """Draws on `screen`. If that is a file or a pipe, it writes a line at each tenth instead."""

    def __init__(self, screen: TextIO, shows_bar: bool) -> None:
        self.plan: RunPlan | None = None
        self.has_started = self.has_refused = False
        self._rules: set[str] = set()
        self._console = Console(file=screen, markup=False, emoji=False, highlight=False)
        self._shows_bar, self._over = shows_bar, threading.Event()
        self._drawing: threading.Thread | None = None

    def has_reached(self, rule: str) -> bool:
        """False if flags such as --until left it out."""
        return rule in self._rules or not self.has_started

    def say(self, text: str) -> None:
        self._console.print(text, soft_wrap=True)

    def refused(self, message: str) -> None:
        self.has_refused = True
        self.say(message)

    def planned(self, plan: RunPlan) -> None:
        self.plan = plan

    def started(self, jobs: Sequence[PendingJob], at_once: int) -> None:
        self.has_started, self._rules = True, {job.rule for job in jobs}
        if self._shows_bar:
            from snakemake.logging import logger

            logger.addHandler(_Warnings(self))
            self._drawing = threading.Thread(target=self._draw, args=(jobs, at_once), daemon=True)
            self._drawing.start()

    def stopped(self) -> None:
        """`carsurv run` says so itself, since Ctrl-C can also come before the jobs start."""

    def plugins_failed(self, tracebacks: str) -> None:
        """`carsurv run` shows them under their study's table."""

    def close(self) -> None:
        self._over.set()
        if self._drawing:
            self._drawing.join()

    def _draw(self, jobs: Sequence[PendingJob], at_once: int) -> None:
        time_left = TimeLeft(jobs, at_once)
        start, share, tenths = time.monotonic(), 0.0, -1
        bar = Progress(
            BarColumn(),
            TextColumn("{task.description}"),
            console=self._console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        task = bar.add_task("", total=1)
        if self._console.is_interactive:
            bar.start()
        while not self._over.wait(_REFRESH_SECONDS):
            unfinished = [job for job in jobs if not job.is_finished()]
            elapsed = time.monotonic() - start
            left = time_left.seconds_left(unfinished, elapsed)
            share = max(share, min(elapsed / (elapsed + left), 0.99))
            text = f"{share:4.0%}  {len(jobs) - len(unfinished)} of {len(jobs)} jobs"
            text += f", about {duration_text(left)} left"
            if self._console.is_interactive:
                bar.update(task, completed=share, description=text, refresh=True)
            elif int(10 * share) > tenths:
                tenths = int(10 * share)
                self.say(text)
        if self._console.is_interactive:
            bar.stop()
