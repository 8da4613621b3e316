"""What `carsurv run` shows of Snakemake's log: its warnings, and one bar with the time left."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TextIO

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from carsurv.common.text import duration_text

if TYPE_CHECKING:
    from carsurv.workflow.plan import RunPlan

_REFRESH_SECONDS = 0.25
_SECONDS_TO_START_JOB = 0.2
# The estimates count as much as this many seconds of measured work.
_TRUST_SECONDS = 10


class TimeLeft:
    """The jobs' estimates, scaled by the pace of those that have finished. Jobs are by rule."""

    def __init__(self, jobs: Counter[str], seconds: Mapping[str, float]) -> None:
        self._jobs, self._seconds = jobs, seconds
        self._unfinished, self._last_finish = jobs, 0.0

    def _estimate(self, jobs: Counter[str], at_once: int) -> float:
        """The rules mostly wait for one another, so no number of cores beats one job of each."""
        one_of_each = {rule: self._seconds[rule] + _SECONDS_TO_START_JOB for rule in jobs}
        total = sum(count * one_of_each[rule] for rule, count in jobs.items())
        return max(total / at_once, sum(one_of_each.values()))

    def seconds_left(self, finished: Counter[str], at_once: int, elapsed: float) -> float:
        if (unfinished := self._jobs - finished) != self._unfinished:
            self._unfinished, self._last_finish = unfinished, elapsed
        ahead = self._estimate(unfinished, at_once)
        done = self._estimate(self._jobs, at_once) - ahead
        pace = (self._last_finish + _TRUST_SECONDS) / (done + _TRUST_SECONDS)
        # Once the work is overdue, as in a cluster's queue, expect as long a delay again.
        return max(abs(pace * ahead - (elapsed - self._last_finish)), pace * ahead / 3)


class RunProgress(logging.Handler):
    """It reads the events that Snakemake gives its logger plugins, and carsurv's own messages.

    If the `screen` is a file or a pipe, it writes a line at each tenth in place of the bar.
    """

    def __init__(self, screen: TextIO, shows_bar: bool) -> None:
        super().__init__()
        self.plan: RunPlan | None = None
        self.jobs: Counter[str] = Counter()
        self.has_started = self.has_explained = False
        self._started: dict[int, str] = {}
        self._finished: list[str] = []
        self._at_once, self._said = 1, set[str]()
        self._console = Console(file=screen, markup=False, emoji=False, highlight=False)
        self._shows_bar, self._over = shows_bar, threading.Event()
        self._drawing = threading.Thread(target=self._draw, daemon=True)

    def say(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._console.print(text, soft_wrap=True)

    def emit(self, record: Any) -> None:
        is_ours = record.name == "carsurv"
        match getattr(record, "event", None):
            case "run_info":
                self.jobs = Counter({r: k for r, k in record.stats.items() if r != "total"})
            case "job_started" if not self.has_started:
                self.has_started = True
                if self._shows_bar:
                    self._drawing.start()
            case "job_info":
                self._started[record.jobid] = record.rule_name
                self._at_once = max(self._at_once, len(self._started) - len(self._finished))
            case "job_finished":
                self._finished.append(self._started.get(record.job_id, ""))
            case None if record.levelno < logging.WARNING:
                self.plan = getattr(record, "plan", self.plan)
            case None if is_ours or (self.has_started and self._shows_bar):
                self.has_explained |= is_ours and record.levelno >= logging.ERROR
                self.say(record.getMessage())

    def stop(self) -> None:
        self._over.set()
        if self._drawing.is_alive():
            self._drawing.join()

    def _draw(self) -> None:
        assert self.plan
        time_left = TimeLeft(self.jobs, self.plan.typical_seconds())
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
            elapsed, finished = time.monotonic() - start, Counter(self._finished)
            left = time_left.seconds_left(finished, self._at_once, elapsed)
            share = max(share, min(elapsed / (elapsed + left), 0.99))
            text = f"{share:4.0%}  {finished.total()} of {self.jobs.total()} jobs"
            text += f", about {duration_text(left)} left"
            if self._console.is_interactive:
                bar.update(task, completed=share, description=text, refresh=True)
            elif int(10 * share) > tenths:
                tenths = int(10 * share)
                self.say(text)
        if self._console.is_interactive:
            bar.stop()
