"""What a user's design is given: one sequence of arrivals, at one patient.

Many sequences are assigned side by side. Each view notes what the rule read from it, so that one
call can serve all the sequences that agree on that.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from carsurv.numerics.arrays import Codes, Flags, Floats, Integers, Words
from carsurv.randomization.design import Shares


class Sequences:
    """The patients and their arms so far. `strata` and `words` are (patients, sequences)."""

    def __init__(
        self, strata: Codes, levels: Codes, values: Floats, words: Words, shares: Shares
    ) -> None:
        self.strata, self.levels, self.values, self.shares = strata, levels, values, shares
        self._words, self._all = words, np.arange(words.shape[1])
        self.arms = np.zeros(words.shape, np.uint8)
        self._overall = np.zeros((len(self._all), len(shares)), np.int32)
        self._by_stratum = np.zeros((len(levels), *self._overall.shape), np.int32)
        self._by_margin = np.zeros((len(values), *self._overall.shape), np.int32)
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


class Reading:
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

    def __init__(self, reading: Reading) -> None:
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
    def rng(self) -> np.random.Generator:
        """This trial's own generator."""
        sequences, s = self._reading.private()
        return sequences.generator(s)


class Patient:
    """The one to assign."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.number: int = reading.sequences.patient
        """The patients before this one."""

    @property
    def factors(self) -> Floats:
        """The values of the stratification factors. Words are numbered from 0, as they sort."""
        return self._reading.shared("factors").copy()
