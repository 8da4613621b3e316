"""One progress bar for a run, with the time left."""

import threading
import time
from collections.abc import Sequence
from typing import TextIO

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from carsurv.common.text import duration_text
from carsurv.pipeline.plan import Plan
from carsurv.pipeline.watcher import PendingJob, Watcher

_REFRESH_SECONDS = 0.25
# The estimates count as much as this many seconds of measured work.
_TRUST_SECONDS = 10


class Forecast:
    """The time left: the jobs' estimates, scaled by the pace of those that have finished."""

    def __init__(self, total: float, at_once: int) -> None:
        self._total, self._at_once = total, at_once
        self._done = self._done_at = 0.0

    def seconds_left(self, done: float, elapsed: float) -> float:
        """`done` is the sum of the finished jobs' estimates."""
        if done > self._done:
            self._done, self._done_at = done, elapsed
        pace = (self._done_at + _TRUST_SECONDS) / (done / self._at_once + _TRUST_SECONDS)
        ahead = pace * (self._total - done) / self._at_once
        # Jobs that overrun must not bring the time to 0 while there is still work.
        return max(ahead - (elapsed - self._done_at), ahead / 10)


class ProgressWatcher(Watcher):
    """Draws on `screen`. If that is a file or a pipe, it writes a line at each tenth instead."""

    def __init__(self, screen: TextIO, shows_bar: bool) -> None:
        self.plan: Plan | None = None
        self.has_started = self.has_refused = False
        self.is_complete = True
        """False if flags such as --until leave some of the results out of date."""
        self._console = Console(file=screen, markup=False, emoji=False, highlight=False)
        self._shows_bar, self._over = shows_bar, threading.Event()
        self._drawing: threading.Thread | None = None

    def say(self, text: str) -> None:
        self._console.print(text, soft_wrap=True)

    def refused(self, message: str) -> None:
        self.has_refused = True
        self.say(message)

    def planned(self, plan: Plan) -> None:
        self.plan = plan

    def started(self, jobs: Sequence[PendingJob], at_once: int) -> None:
        self.has_started, self.is_complete = True, any(job.rule == "all" for job in jobs)
        if self._shows_bar:
            self._drawing = threading.Thread(target=self._draw, args=(jobs, at_once), daemon=True)
            self._drawing.start()

    def stopped(self) -> None:
        """`carsurv run` says so itself, since Ctrl-C can also come before the jobs start."""

    def close(self) -> None:
        self._over.set()
        if self._drawing:
            self._drawing.join()

    def _draw(self, jobs: Sequence[PendingJob], at_once: int) -> None:
        forecast = Forecast(sum(job.seconds for job in jobs), max(1, min(at_once, len(jobs) - 1)))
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
            finished = [job.seconds for job in jobs if job.is_finished()]
            elapsed = time.monotonic() - start
            left = forecast.seconds_left(sum(finished), elapsed)
            share = max(share, min(elapsed / (elapsed + left), 0.99))
            text = f"{share:4.0%}  {len(finished)} of {len(jobs)} jobs"
            text += f", about {duration_text(left)} left"
            if self._console.is_interactive:
                bar.update(task, completed=share, description=text, refresh=True)
            elif int(10 * share) > tenths:
                tenths = int(10 * share)
                self.say(text)
        if self._console.is_interactive:
            bar.stop()
