"""A user's rule for one patient: what it is given, and its place as a `Design`.

Many sequences are assigned side by side. Each view notes what the rule read from it, so that one
call can serve all the sequences that agree on that.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, ClassVar, TypeVar, overload

import numpy as np

from carsurv.common.errors import InputError, argument, shorten
from carsurv.numerics.arrays import Arms, Codes, Flags, Floats, Integers, Words
from carsurv.numerics.streams import WORD_RANGE
from carsurv.plugins.loading import PluginSettings, report, subclass_for, traceback_of
from carsurv.randomization.design import Design, ForRule, Shares, Strata, Unassigned
from carsurv.randomization.next_patient import Replay, picked
from carsurv.randomization.registry import DESIGNS

RuleFunction = TypeVar("RuleFunction", bound=Callable[..., Any])
_ROUNDING = 1e-6
_UNTIMED_NANOSECONDS = 10_000


class Sequences:
    """The patients and their arms so far. `strata` and `words` are (patients, sequences)."""

    def __init__(
        self, strata: Codes, levels: Codes, given: ForRule, words: Words, shares: Shares
    ) -> None:
        self.strata, self.levels, self.values, self.shares = strata, levels, given.values, shares
        self._covariates = cache(given.covariates)
        self._words, self._all = words, np.arange(words.shape[1])
        self.arms = np.zeros(words.shape, np.uint8)
        self._overall = np.zeros((len(self._all), len(shares)), np.int32)
        self._by_stratum = np.zeros((len(levels), *self._overall.shape), np.int32)
        self._by_margin = np.zeros((len(self.values), *self._overall.shape), np.int32)
        self._generators: dict[int, np.random.Generator] = {}
        self.patient, self._now = 0, dict[str, Any]()

    def now(self, name: str) -> Any:
        """A count or the factors at the new patient, with a row for each sequence."""
        if name not in self._now:
            stratum = self.strata[self.patient]
            match name:
                case "overall":
                    self._now[name] = self._overall
                case "in_stratum":
                    self._now[name] = self._by_stratum[stratum, self._all]
                case "in_margins":
                    self._now[name] = self._by_margin[self.levels[stratum], self._all[:, None]]
                case "factors":
                    self._now[name] = self.values[self.levels[stratum]]
        return self._now[name]

    def agreeing(self, sequence: int, others: Integers, names: Iterable[str]) -> Flags:
        agree = np.ones(len(others), np.bool_)
        for name in names:
            rows = self.now(name).reshape(len(self._all), -1)
            agree &= (rows[others] == rows[sequence]).all(axis=1)
        return agree

    def covariates(self, sequence: int) -> Floats:
        """(patients, columns), with those still to come."""
        if not (covariates := self._covariates(sequence)).size:
            raise InputError(
                "the rule reads covariates, and there are none; give the case a `working_model`, "
                f"or a real trial its {argument('covariates')}"
            )
        return covariates

    def generator(self, sequence: int) -> np.random.Generator:
        """The sequence's first word seeds it, so later patients change nothing before them."""
        if sequence not in self._generators:
            self._generators[sequence] = np.random.default_rng(int(self._words[0, sequence]))
        return self._generators[sequence]

    def add(self, arms: Integers) -> None:
        stratum = self.strata[self.patient]
        self.arms[self.patient] = arms
        self._overall[self._all, arms] += 1
        self._by_stratum[stratum, self._all, arms] += 1
        self._by_margin[self.levels[stratum], self._all[:, None], arms[:, None]] += 1
        self.patient, self._now = self.patient + 1, {}


class RuleCall:
    """One call of the rule."""

    def __init__(self, sequences: Sequences, sequence: int) -> None:
        self.sequences, self.sequence = sequences, sequence
        self.names: set[str] = set()
        self.is_private = False
        """It read something that other sequences hardly ever share."""

    def shared(self, name: str) -> Any:
        self.names.add(name)
        return self.sequences.now(name)[self.sequence]

    def private(self) -> tuple[Sequences, int]:
        self.is_private = True
        return self.sequences, self.sequence


class History:
    """The patients before the new one. A count has a number for each arm, the control's first."""

    def __init__(self, reading: RuleCall) -> None:
        self._reading = reading

    @property
    def shares(self) -> Floats:
        """Each arm's intended share, from the design's `allocation` or `ratio`."""
        return np.array(self._reading.sequences.shares)

    @property
    def overall(self) -> Integers:
        """The count of all the patients."""
        return self._reading.shared("overall").astype(int)

    @property
    def in_stratum(self) -> Integers:
        """The count of those who share all their factors with the new patient."""
        return self._reading.shared("in_stratum").astype(int)

    @property
    def in_margins(self) -> Integers:
        """(factors, arms): the count of those who share each factor with the new patient."""
        return self._reading.shared("in_margins").astype(int)

    @property
    def arms(self) -> Integers:
        """Each earlier patient's arm number."""
        sequences, s = self._reading.private()
        return sequences.arms[: sequences.patient, s].astype(int)

    @property
    def factors(self) -> Floats:
        """(patients, factors): each earlier patient's values of the stratification factors."""
        sequences, s = self._reading.private()
        return sequences.values[sequences.levels[sequences.strata[: sequences.patient, s]]]

    @property
    def covariates(self) -> Floats:
        """(patients, terms): each earlier patient's terms of the working model."""
        sequences, s = self._reading.private()
        return sequences.covariates(s)[: sequences.patient].copy()

    @property
    def rng(self) -> np.random.Generator:
        """This trial's own generator."""
        sequences, s = self._reading.private()
        return sequences.generator(s)


class Patient:
    """The one to assign."""

    def __init__(self, reading: RuleCall) -> None:
        self._reading = reading
        self.number: int = reading.sequences.patient
        """The patients before this one."""

    @property
    def factors(self) -> Floats:
        """The values of the stratification factors. Words are numbered from 0, as they sort."""
        return self._reading.shared("factors").copy()

    @property
    def covariates(self) -> Floats:
        """The terms of the working model. A factor has a column for each level but the first."""
        sequences, s = self._reading.private()
        return sequences.covariates(s)[self.number].copy()


class PluginDesign(PluginSettings, Design):
    takes_several_arms = True
    stated_nu: ClassVar[float | None]

    @property
    def nu(self) -> float | None:
        return self.stated_nu

    def nanoseconds(self, factors: int, is_rerun: bool) -> float:
        """Reruns share their patients, and so many calls."""
        of_trials = self.timings.get((self, False), _UNTIMED_NANOSECONDS)
        return self.timings.get((self, is_rerun), of_trials)

    def _probabilities(self, reading: RuleCall, arguments: dict[str, Any]) -> list[float] | str:
        """Each arm's, or else the fault."""
        try:
            given = self.function(History(reading), Patient(reading), **arguments)
        except (Exception, SystemExit) as error:
            return f"raised an exception:\n{traceback_of(error)}"
        try:
            chances = [float(chance) for chance in given]
        except (TypeError, ValueError):
            chances = []
        if len(chances) != self.arms or isinstance(given, dict | set | str):
            wanted = f"a probability for each of the {self.arms} arms, the control's first"
            return f"must give {wanted}, but gave {shorten(repr(given))}"
        if not abs(sum(chances) - 1) <= _ROUNDING:
            return f"gave the probabilities {chances}, which sum to {sum(chances):.6g} and not to 1"
        if min(chances) < -_ROUNDING:
            return f"gave the probabilities {chances}, and one is negative"
        return chances

    def _step(self, sequences: Sequences, failed: Flags, messages: list[str]) -> Floats:
        """The new patient's probabilities, (sequences, arms). It adds to what has `failed`."""
        found, waiting = np.ones((len(failed), self.arms)), np.flatnonzero(~failed)
        arguments = self._arguments()
        while len(waiting):
            reading = RuleCall(sequences, waiting[0])
            chances = self._probabilities(reading, arguments)
            if reading.is_private:
                alike, waiting = waiting[:1], waiting[1:]
            else:
                agree = sequences.agreeing(reading.sequence, waiting, reading.names)
                alike, waiting = waiting[agree], waiting[~agree]
            if not isinstance(chances, str):
                found[alike] = chances
                continue
            failed[alike] = True
            if not messages:
                fault = f"at patient {sequences.patient + 1} {chances}"
                messages.append(report(self.method, fault))
        return np.maximum(found, 0)

    def assign_arms(
        self, strata: Codes, levels: Codes, words: Words, for_rule: ForRule | None = None
    ) -> Arms:
        assert for_rule is not None
        codes = np.broadcast_to(strata.reshape(len(words), -1), words.shape)
        sequences = Sequences(codes, levels, for_rule, words, self.shares)
        failed, messages = np.zeros(words.shape[1], np.bool_), list[str]()
        with self._timed(strata.ndim == 1, words.size):
            for patients_words in words:
                # As in `arms_at`, the arms divide the unit interval with the control's part last.
                edges = self._step(sequences, failed, messages)[:, ::-1].cumsum(axis=1)
                drawn = patients_words / WORD_RANGE * edges[:, -1]
                sequences.add((edges[:, :-1] > drawn[:, None]).sum(axis=1))
        if messages:
            raise Unassigned(f"the plug-in {messages[0]}", sequences.arms * ~failed, failed)
        return sequences.arms

    def replay(self, strata: Strata, arms: Integers, words: Words) -> Replay:
        """As `next_patient.replay`. A rule has one virtual arm for each arm, the control's last."""
        sequences = Sequences(
            strata.codes.T, strata.levels, strata.for_rule, words[:, None], self.shares
        )
        by_seed, chances = np.empty(len(words), int), np.empty((len(words), self.arms))
        for i, word in enumerate(words.tolist()):
            found = self._probabilities(RuleCall(sequences, 0), self._arguments())
            if isinstance(found, str):
                raise InputError(f"the plug-in {self.method} at patient {i + 1} {found}")
            chances[i] = np.maximum(found, 0)
            by_seed[i] = picked(chances[i, ::-1], word)
            if i < len(arms):
                sequences.add(arms[i : i + 1])
        return Replay(by_seed, self.arms - 1 - arms, chances)

    def _assign(self, strata: Codes, levels: Codes, words: Words, treated: Flags) -> None:
        raise NotImplementedError  # `assign_arms` needs no kernel.


@overload
def design(rule: RuleFunction, /) -> RuleFunction: ...
@overload
def design(*, nu: float | None = None) -> Callable[[RuleFunction], RuleFunction]: ...
def design(rule: Any = None, /, *, nu: float | None = None) -> Any:
    """Make a rule a design, which studies, `analyze` and `randomize` know by its name.

    The rule takes a `carsurv.History` and a `carsurv.Patient`, and returns each arm's probability,
    the control's first. Any further arguments are the design's settings. It must keep nothing
    between calls, since many trials are assigned side by side.

    Parameters
    ----------
    nu
        The design's ν, if it has one: 0 if each stratum's imbalance stays bounded. The calibrated
        tests and the large-sample theory need it.
    """
    if not (nu is None or (isinstance(nu, int | float) and 0 <= nu <= 1)):
        raise InputError(f"nu: expected a number from 0 to 1, but found {nu!r}")

    def register(rule: RuleFunction) -> RuleFunction:
        name, kind = subclass_for(rule, PluginDesign, ("history", "patient"), stated_nu=nu)
        DESIGNS[name] = kind
        return rule

    return register if rule is None else register(rule)
