"""Notes and warnings, as values: what kind each is, and which part of a trial it concerns."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple

# fmt: off
NoteKind = Literal[
    # How the data were read.
    "file", "skipped rows", "chosen rows", "other arms", "analysis flag", "actual treatment",
    "spelling", "category", "missing mark", "dropped", "filled", "status", "censoring", "time",
    "date order", "first day", "covariate", "cut", "joined",
    # What was assumed and done.
    "design", "order", "default tests", "reruns", "resamples", "level", "unmeasured level",
    "close call", "subgroups", "multiplicity", "monitoring", "interim", "overruled", "not given",
    "conditional power", "used bounds", "forecast",
]
WarningKind = Literal[
    "unused mark", "unused label", "biased dropping", "unread rows", "incomplete reruns",
    "design ruled out", "sparse strata", "few events", "few at risk", "unequal censoring",
    "diverging", "out of date", "plug-in fault", "model fit", "unlikely target", "more patients",
]
# fmt: on


class Scope(NamedTuple):
    """An empty field stands for all."""

    endpoint: str = ""
    arm: str = ""
    """The one that is compared with the control."""
    hypothesis: str = ""

    def is_about(self, endpoint: str = "", arm: str = "") -> bool:
        """Whether it bears on that part's own results, and not just on a hypothesis."""
        pairs = (self.endpoint, endpoint), (self.arm, arm)
        return not self.hypothesis and all(a == b or not (a and b) for a, b in pairs)


class Note(NamedTuple):
    kind: NoteKind | WarningKind
    text: str
    is_warning: bool
    scope: Scope


_WHOLE_TRIAL = Scope()
_TAKEN: ContextVar[list[Note] | None] = ContextVar("notes", default=None)
_SCOPE = ContextVar("scope", default=_WHOLE_TRIAL)


@contextmanager
def taking_notes(so_far: list[Note] | None = None) -> Iterator[list[Note]]:
    """Whatever is noted within this goes to the list that it gives, and nowhere else."""
    token = _TAKEN.set(notes := [] if so_far is None else so_far)
    try:
        yield notes
    finally:
        _TAKEN.reset(token)


@contextmanager
def concerning(scope: Scope) -> Iterator[None]:
    token = _SCOPE.set(scope)
    try:
        yield
    finally:
        _SCOPE.reset(token)


def _take(kind: NoteKind | WarningKind, text: str, is_warning: bool) -> None:
    new, taken = Note(kind, text, is_warning, _SCOPE.get()), _TAKEN.get()
    if taken is not None and new not in taken:
        taken.append(new)


def note(kind: NoteKind, text: str) -> None:
    _take(kind, text, is_warning=False)


def warn(kind: WarningKind, text: str) -> None:
    """A warning is of something that is true of a right result, such as few events."""
    _take(kind, text, is_warning=True)


def notes_and_warnings(notes: Iterable[Note]) -> tuple[list[str], list[str]]:
    texts: tuple[list[str], list[str]] = [], []
    for note in notes:
        texts[note.is_warning].append(note.text)
    return texts
