"""A user's rule for one patient, as a `Design` that assigns many sequences."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, overload

import numpy as np

from carsurv.common.errors import InputError, shorten
from carsurv.numerics.arrays import Arms, Codes, Flags, Floats, Integers, Words
from carsurv.numerics.streams import WORD_RANGE
from carsurv.plugins import faults
from carsurv.plugins.base import Wrapped
from carsurv.plugins.history import History, Patient, Reading, Sequences
from carsurv.plugins.registration import subclass_for
from carsurv.randomization.design import Design, Unassigned
from carsurv.randomization.next_patient import Replay, picked
from carsurv.randomization.registry import DESIGNS
from carsurv.randomization.strata import Strata

RuleFunction = TypeVar("RuleFunction", bound=Callable[..., Any])
_ROUNDING = 1e-6
_UNTIMED_NANOSECONDS = 10_000


class PluginDesign(Wrapped, Design):
    takes_several_arms = True
    stated_nu: ClassVar[float | None]

    @property
    def nu(self) -> float | None:
        return self.stated_nu

    def nanoseconds(self, factors: int, is_rerun: bool) -> float:
        """Reruns share their patients, and so many calls."""
        of_trials = self.timings.get((self, False), _UNTIMED_NANOSECONDS)
        return self.timings.get((self, is_rerun), of_trials)

    def _probabilities(self, reading: Reading, arguments: dict[str, Any]) -> list[float] | str:
        """Each arm's, or else the fault."""
        try:
            given = self.function(History(reading), Patient(reading), **arguments)
        except (Exception, SystemExit) as error:
            return f"raised an exception:\n{faults.traceback_of(error)}"
        try:
            chances = [float(each) for each in given]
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
            reading = Reading(sequences, waiting[0])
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
                messages.append(faults.report(self.method, fault))
        return np.maximum(found, 0)

    def assign_arms(
        self, strata: Codes, levels: Codes, words: Words, values: Floats | None = None
    ) -> Arms:
        assert values is not None
        codes = np.broadcast_to(strata.reshape(len(words), -1), words.shape)
        sequences = Sequences(codes, levels, values, words, self.shares)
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
            strata.codes.T, strata.levels, strata.values, words[:, None], self.shares
        )
        by_seed, chances = np.empty(len(words), int), np.empty((len(words), self.arms))
        for i, word in enumerate(words.tolist()):
            found = self._probabilities(Reading(sequences, 0), self._arguments())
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
