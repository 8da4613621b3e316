"""What a user's statistic and a user's design have in common."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

from carsurv.common.cores import slowness
from carsurv.common.settings import Settings


class Wrapped(Settings):
    """A subclass has one function, whose keyword arguments are its fields."""

    is_plugin: ClassVar[bool] = True
    function: ClassVar[Callable[..., Any]]
    keywords: ClassVar[tuple[str, ...]]
    timings: ClassVar[dict[Any, float]]
    """The fewest nanoseconds for each patient, since a first call imports, as on the reference
    machine. They only size jobs."""

    def _arguments(self) -> dict[str, Any]:
        return {key: value for key in self.keywords if (value := getattr(self, key)) is not None}

    @contextmanager
    def _timed(self, kind: Any, patients: int) -> Iterator[None]:
        start = time.perf_counter_ns()
        yield
        each = (time.perf_counter_ns() - start) / max(patients, 1) / slowness()
        self.timings[self, kind] = min(each, self.timings.get((self, kind), each))
