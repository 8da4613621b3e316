"""The patients, events or follow-up that reach a power.

Power is simulated on a ladder of sizes, which all tests share. Between the two rungs that bracket
the target, the probit of the power is taken as linear in the root of the size. The trial that this
gives is then simulated afresh, for its power, events and duration: the search's own trials would
show the power that they were chosen for.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise, product
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtri

from carsurv.common.cores import across_cores
from carsurv.decisions.hypotheses import ALL, ANY, Rule
from carsurv.decisions.stopping import Level
from carsurv.inference.result import Failure, extremeness
from carsurv.inference.testing.test import Test
from carsurv.numerics.arrays import Flags, Floats
from carsurv.numerics.means import mean_of
from carsurv.plugins.loading import listening, pass_on
from carsurv.randomization.design import Design
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.cases.patients import planned_looks
from carsurv.simulation.engine import Replicates, simulate
from carsurv.simulation.jobs import Piece
from carsurv.simulation.sizing.ladders import Ladder, LaterDate, PlannedTrial, Unknown, ladder_for
from carsurv.simulation.study.grid import Cell
from carsurv.simulation.summaries.rates import ends_of
from carsurv.simulation.summaries.rows import families_of, last_events
from carsurv.simulation.theory.expectations import ExpectedCourse


@dataclass(frozen=True, eq=False)
class Power:
    n: int
    """Trials with one n have the same patients, whatever their test, design or follow-up."""
    rejected: Flags
    """By replicate. A trial with no statistic shows nothing, so it counts against the power."""
    failed: float
    """As a share."""
    mean_z: float
    """At the last look, and positive on the alternative's side."""
    events: float
    duration: float
    """These two are means where the trials end."""
    first: int = 0
    """The number of its first replicate."""

    @property
    def rate(self) -> float:
        return float(self.rejected.mean())

    @property
    def mcse(self) -> float:
        return math.sqrt(self.rate * (1 - self.rate) / len(self.rejected))

    @property
    def _smoothed(self) -> float:
        """Half a count keeps the probit and its error finite."""
        return (int(self.rejected.sum()) + 0.5) / (len(self.rejected) + 1)

    @property
    def probit(self) -> float:
        return float(ndtri(self._smoothed))

    @property
    def probit_error(self) -> float:
        variance = self._smoothed * (1 - self._smoothed) / (len(self.rejected) + 1)
        return math.sqrt(variance * 2 * math.pi * math.exp(self.probit**2))

    def correlation(self, other: "Power") -> float:
        if (self.n, self.first) != (other.n, other.first):
            return 0
        if np.array_equal(self.rejected, other.rejected):
            return 1
        return (
            float(np.corrcoef(self.rejected, other.rejected)[0, 1]) if self.mcse * other.mcse else 0
        )


Slopes = Sequence[tuple[Power, float]]
"""How much a number changes with the probit of each power that it was found from."""


def error_of(slopes: Slopes) -> float:
    """The number's Monte Carlo standard error, by the delta method."""
    parts = [(power, slope * power.probit_error) for power, slope in slopes]
    variance = sum(a * b * one.correlation(other) for (one, a), (other, b) in product(parts, parts))
    return math.sqrt(max(variance, 0))


def _together(aim: str) -> Callable[..., Any]:
    return np.min if aim == ALL else np.max


def outcomes_of(batch: Replicates, level: Level, aim: str) -> Floats:
    """For one hypothesis, or for any or all: (tests, measures, trials).

    The measures are rejection, failure, events and duration, and then each hypothesis's z.
    """
    aimed = [h for h, name in enumerate(batch.cell.hypotheses) if aim in (name, ANY, ALL)]
    return np.array(
        [
            [
                _together(aim)(family.rejected(level)[:, aimed], axis=1),
                family.failure != Failure.NONE,
                *ends_of(batch, family, level),
                *(extremeness(family.finals[h].statistic, level[0]) for h in aimed),
            ]
            for family in families_of(batch).values()
        ]
    )


def power_from(n: int, outcomes: Floats, aim: str, first: int) -> Power:
    """From one test's `outcomes_of`."""
    _, failed, events, duration, *z = map(mean_of, outcomes)
    return Power(n, outcomes[0] > 0, failed, float(_together(aim)(z)), events, duration, first)


# By default large trials get fewer replicates, so that a rung takes a few seconds at most.
_REPLICATES, _PATIENTS_ON_RUNG = 5000, 10_000_000
# A power so many standard errors from the target shows that the line between the rungs was bent.
_ERRORS_OFF, _MOST_CORRECTIONS = 3, 4
# A precise search adds rounds of new trials until its 95% interval reaches only so far each way.
PRECISION, _IN_ROUND, _MOST_ROUNDS = 0.01, 5000, 60
_FIRST_IN_ROUNDS, _FOR_PROTOCOL = 100_000, 10_000
# More patients will not bring back a mean z that lies this far on the wrong side.
_HOPELESS = -1
# The other cores wait for a first batch, which loads the kernels and shows the pace.
_BEFORE_SHARING = 32
FIELDS: dict[Unknown, str] = {"patients": "n", "events": "events", "follow-up": "follow_up"}
PowerAt = Callable[[int], Power]
T = TypeVar("T")


class Size(NamedTuple):
    """The trial that reaches the power. Its numbers are NaN if there is a `remark`."""

    n: float = math.nan
    events: float = math.nan
    """At the last look, and of the case's counted endpoint."""
    recruitment: float = math.nan
    follow_up: float = math.nan
    """From the last patient's entry to the last look."""
    lower: float = math.nan
    upper: float = math.nan
    """The simulation's 95% limits for whichever of those was the unknown."""
    power: float = math.nan
    """From new trials, which had no part in the search."""
    power_mcse: float = math.nan
    expected_events: float = math.nan
    expected_duration: float = math.nan
    """Where the trial ends, if the effect is there."""
    failed: float = 0
    """The share of its replicates with no statistic."""
    remark: str = ""
    reason: str = ""


class Answer(NamedTuple):
    size: Size
    trial: PlannedTrial | None = None
    slopes: Slopes = ()
    """Of the unknown."""
    is_precise: bool = True


def _limits(root: float, slopes: Slopes) -> list[int]:
    """A size's 95% interval, from its root."""
    reach = 1.96 * error_of(slopes)
    return [math.ceil(max(x, 0) ** 2) for x in (root - reach, root + reach)]


def _is_precise(size: int, lower: int, upper: int) -> bool:
    return max(size - lower, upper - size) <= max(PRECISION * size, 1)


@dataclass
class Sizer:
    scenario: Scenario
    theta: float
    power: float
    level: Level
    planned: int
    """The study's n."""
    seed: int
    resamples: int
    replicates: int | None = None
    unknown: Unknown = "patients"
    rule: Rule = Rule()  # noqa: RUF009 (It is a tuple.)
    aim: str = ANY
    """The hypothesis whose power it aims at, or any or all."""
    cores: int = 1
    is_precise: bool = False
    """It goes on until the size is known to within `PRECISION`."""
    _rungs: dict[tuple[Design, int, str], Power] = field(default_factory=dict)

    def ladder(self, design: Design) -> Ladder:
        planned = ExpectedCourse(self.scenario, self.planned, self.theta, design.shares)
        return ladder_for(self.unknown, planned)

    def planned_shares(self, design: Design) -> dict[str, float]:
        """The `planned_events` that grow with the trial, over the events of their last looks.

        Where only the dates move, they stay as the study states them.
        """
        if self.scenario.case.looks == 1 or isinstance(self.ladder(design), LaterDate):
            return {}
        cell = Cell(self.scenario, "", design, self.planned, self.theta, {}, self.rule)
        stated = (
            (name, hypothesis, hypothesis.planned_events)
            for name, hypothesis in cell.hypotheses.items()
        )
        return {
            name: events / last_events(cell, hypothesis)
            for name, hypothesis, events in stated
            if events
        }

    def cell(self, trial: PlannedTrial, name: str, design: Design, tests: dict[str, Test]) -> Cell:
        rule = self.rule
        cell = Cell(trial.scenario, name, design, trial.n, self.theta, tests, rule)
        planned = {
            key: max(1, round(share * last_events(cell, cell.hypotheses[key])))
            for key, share in self.planned_shares(design).items()
        }
        if not planned:
            return cell
        if not rule.hypotheses:
            return replace(cell, rule=rule._replace(planned_events=max(planned.values())))
        own = {
            key: h.changed(planned_events=planned.get(key)) for key, h in rule.hypotheses.items()
        }
        return replace(cell, rule=rule._replace(hypotheses=own, planned_events=None))

    def _searched(self, n: int) -> range:
        return range(self.replicates or min(_REPLICATES, max(100, _PATIENTS_ON_RUNG // n)))

    def fresh(self, n: int) -> range:
        """Replicates that have no part in the search."""
        first = len(self._searched(n))
        return range(first, first + (_FOR_PROTOCOL if self.is_precise else first))

    def across_batches(
        self, cell: Cell, work: Callable[[Replicates], T], replicates: range
    ) -> Iterator[T]:
        """What `work` makes of each batch of a cell's replicates, on whichever core has it."""
        ends = pairwise([replicates.start, replicates.start + _BEFORE_SHARING, replicates.stop])
        pieces = [
            batch for span in ends for batch in Piece([cell], *span).in_batches(self.resamples)
        ]

        def on_batch(number: int) -> tuple[T, dict[str, str]]:
            _, start, stop = pieces[number]
            with listening() as faults:
                [batch] = simulate([cell], self.seed, self.resamples, start, stop, self.level[:1])
            return work(batch), faults

        for result, faults in across_cores(on_batch, range(len(pieces)), self.cores):
            pass_on(faults)
            yield result

    def _powers(self, cell: Cell, replicates: range) -> dict[str, Power]:
        work = partial(outcomes_of, level=self.level, aim=self.aim)
        batches = self.across_batches(cell, work, replicates)
        by_test = zip(cell.tests, np.concatenate([*batches], axis=2), strict=True)
        return {
            test: power_from(cell.n, outcomes, self.aim, replicates.start)
            for test, outcomes in by_test
        }

    def _power(
        self, ladder: Ladder, design: Design, test: str, tests: dict[str, Test], size: int
    ) -> Power:
        if (design, size, test) not in self._rungs:
            new = {name: t for name, t in tests.items() if (design, size, name) not in self._rungs}
            cell = self.cell(ladder.trial(size), "design", design, new)
            powers = self._powers(cell, self._searched(cell.n))
            self._rungs |= {(design, size, name): power for name, power in powers.items()}
        return self._rungs[design, size, test]

    def _bracket(self, sizes: list[int], guess: float, power_at: PowerAt) -> tuple[int, int]:
        """The positions on either side of the power. One past an end stands for none."""
        (alternative, alpha), target = self.level, ndtri(self.power)
        critical = -ndtri(alpha / 2 if alternative == "two-sided" else alpha)
        low, high = -1, len(sizes)
        while high - low > 1:
            k = int(np.clip(np.abs(np.array(sizes) - guess).argmin(), low + 1, high - 1))
            power = power_at(sizes[k])
            if self.unknown == "patients" and power.mean_z < _HOPELESS and high == len(sizes):
                return k, high
            low, high = (low, k) if power.probit >= target else (k, high)
            # The statistic's mean, probit + critical, grows as the root of the size.
            growth = (target + critical) / max(power.probit + critical, 0.1)
            guess = sizes[k] * np.clip(growth, 0.4, 3) ** 2
        return low, high

    def _peak(self, sizes: list[int], best: int, power_at: PowerAt) -> int:
        """A position with the power, or else with the most. A waning effect has a peak."""
        for step in (8, 4, 2, 1):
            last = None
            while best != last and power_at(sizes[best]).probit < ndtri(self.power):
                near = [k for k in (best, best - step, best + step) if 0 <= k < len(sizes)]
                last, best = best, max(near, key=lambda k: power_at(sizes[k]).rate)
        return best

    def _described(self, ladder: Ladder, size: int) -> Size:
        scenario, n = ladder.trial(size)
        trial = replace(ladder.planned, scenario=scenario, n=n)
        waited_for = planned_looks(scenario)[-1].events.get(scenario.case.counted_endpoint)
        events = np.fmin(waited_for or np.nan, np.round(trial.mean_events(-1)))
        follow_up = trial.mean_date(-1) - trial.recruitment
        return Size(n, int(events) if events >= 0 else events, trial.recruitment, follow_up)

    def _unreached(self, ladder: Ladder, size: int, best: Power) -> Answer:
        events = self._described(ladder, size).events
        at = f"{size:,} patients" if self.unknown == "patients" else f"{events:,.0f} events"
        reason = f"the most that was found is {best.rate:.1%}, with {at}"
        if best.mean_z < 0:
            reason = f"the effect is on the wrong side of the alternative, with {at}"
        elif best.failed:
            reason += f", where {best.failed:.1%} of the trials have no statistic"
        return Answer(Size(failed=best.failed, remark=ladder.beyond(True), reason=reason))

    def _between(self, low: int, high: int, power_at: PowerAt) -> tuple[int, float, Slopes]:
        """The size with the power, and its root before rounding with that root's slopes."""
        target, allowed = ndtri(self.power), _MOST_CORRECTIONS
        while True:
            below, above = power_at(low), power_at(high)
            slope = (math.sqrt(high) - math.sqrt(low)) / (above.probit - below.probit)
            weight = (target - below.probit) / (above.probit - below.probit)
            root = math.sqrt(low) + slope * (target - below.probit)
            size = math.ceil(root**2)
            slopes = [(below, slope * (1 - weight)), (above, slope * weight)]
            found, allowed = power_at(size), allowed - 1
            error = error_of([*slopes, (found, -slope)]) / slope
            is_near = abs(found.probit - target) <= _ERRORS_OFF * error
            if is_near or not (allowed and low < size < high):
                return size, root, slopes
            low, high = (low, size) if found.probit >= target else (size, high)

    def _refined(
        self, low: int, high: int, sizes: list[int], power_in: Callable[[int, range], Power]
    ) -> tuple[int, float, Slopes] | None:
        """As `_between`, from a line through rounds of trials: at those two, then at its answer.

        It is None if the power does not rise with the size.
        """
        tried, powers = [low, high], list[Power]()
        for first in range(
            _FIRST_IN_ROUNDS, _FIRST_IN_ROUNDS + _MOST_ROUNDS * _IN_ROUND, _IN_ROUND
        ):
            powers.append(power_in(tried[len(powers)], range(first, first + _IN_ROUND)))
            if len(powers) < len(tried):
                continue
            roots, probits = np.sqrt(tried), np.array([power.probit for power in powers])
            centred = roots - roots.mean()
            if (rise := centred @ probits / (centred @ centred)) <= 0:
                return None
            shift = (ndtri(self.power) - probits.mean()) / rise
            weights = 1 / len(tried) + shift * centred / (centred @ centred)
            root, slopes = roots.mean() + shift, [*zip(powers, weights / rise, strict=True)]
            nearby = max(sizes[0], low // 2), min(sizes[-1], 2 * high)
            tried.append(size := int(np.clip(math.ceil(root**2), *nearby)))
            if _is_precise(size, *_limits(root, slopes)):
                break
        return size, root, slopes

    def find(self, design: Design, test: str, tests: dict[str, Test]) -> Answer:
        """The size for one of the `tests` that will be asked for under this design."""
        # Tests that cost no more share each rung, so that the next of them finds it simulated.
        alike = {name: t for name, t in tests.items() if t.resamples <= tests[test].resamples}
        ladder = self.ladder(design)
        sizes, on_rung = ladder.sizes, partial(self._power, ladder, design, test, alike)
        if not sizes:
            return Answer(Size(remark=ladder.beyond(is_above=True)))
        low, high = self._bracket(sizes, ladder.start, on_rung)
        if high == len(sizes):
            tried = [k for k, size in enumerate(sizes) if (design, size, test) in self._rungs]
            best = max(reversed(tried), key=lambda k: on_rung(sizes[k]).rate)
            if self.unknown != "patients":
                best = self._peak(sizes, best, on_rung)
            if on_rung(sizes[best]).probit < ndtri(self.power):
                return self._unreached(ladder, sizes[best], on_rung(sizes[best]))
            low, high = self._bracket(sizes[: best + 1], sizes[best], on_rung)
        if low < 0:
            return Answer(Size(failed=on_rung(sizes[0]).failed, remark=ladder.beyond(False)))
        alone = partial(self._power, ladder, design, test, {test: tests[test]})
        size, root, slopes = self._between(sizes[low], sizes[high], alone)

        def power_in(size: int, replicates: range) -> Power:
            cell = self.cell(ladder.trial(size), "design", design, {test: tests[test]})
            return self._powers(cell, replicates)[test]

        if self.is_precise and (refined := self._refined(sizes[low], sizes[high], sizes, power_in)):
            size, root, slopes = refined
        fresh = power_in(size, self.fresh(ladder.trial(size).n))
        return self._answer(ladder, size, root, slopes, fresh)

    def _answer(
        self, ladder: Ladder, size: int, root: float, slopes: Slopes, power: Power
    ) -> Answer:
        ends = _limits(root, slopes)
        is_known = _is_precise(size, *ends)
        limits, per_size = ends, 1.0
        if self.unknown != "patients":
            ends = np.clip(ends, ladder.sizes[0], ladder.sizes[-1]).tolist()
            limits = [getattr(self._described(ladder, s), FIELDS[self.unknown]) for s in ends]
            per_size = (limits[1] - limits[0]) / max(ends[1] - ends[0], 1)
        found = self._described(ladder, size)
        whole = found.recruitment + found.follow_up
        found = found._replace(
            lower=limits[0],
            upper=limits[1],
            power=power.rate,
            power_mcse=power.mcse,
            expected_events=power.events,
            expected_duration=whole if math.isnan(power.duration) else power.duration,
            failed=power.failed,
        )
        return Answer(
            found, ladder.trial(size), [(p, 2 * root * per_size * s) for p, s in slopes], is_known
        )
