"""True effects: what each estimator gives in a very large trial with the same follow-up.

As with the components, the sample is analysed in sections, whose spread gives the error. Each
section is analysed a few times with the arms rotated, so that every patient is treated in the same
share of them. The patients keep their random numbers, so most of the error cancels in the mean.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from enum import StrEnum
from fractions import Fraction
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from carsurv.decisions.hypotheses import Hypothesis
from carsurv.inference.fits.efron import Risks
from carsurv.inference.result import Alternative
from carsurv.inference.statistics.cox_model import Cox
from carsurv.inference.statistics.statistic import Statistic
from carsurv.inference.testing.running import run_tests
from carsurv.inference.testing.test import Test
from carsurv.inference.trials import Comparison, compare
from carsurv.numerics.arrays import Arms, Floats
from carsurv.numerics.streams import Stream
from carsurv.randomization.coins import Simple
from carsurv.randomization.design import Shares, arms_at
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.cases.patients import Look, Patients, cut, follow_up, planned_looks
from carsurv.simulation.theory.limits import SECTIONS

# The fractional parts of its multiples spread evenly over (0, 1), so that cutting them at the arms'
# shares keeps any run of patients near the allocation.
_GOLDEN = (math.sqrt(5) - 1) / 2
# Continuous times are tied by rounding alone, and this share of tied events biases nothing.
_FEW_TIED = 0.01
# Each leaves about a third of the bias, even where half of the patients have one time.
_REFITS = 6
# A truth is at the margin if it is within so many of its standard errors, or this share of the
# margin. That share moves a one-sided 2.5% by about 0.2 points in a trial with 80% power.
_ERRORS, _SHARE = 4, 0.01
QUICK_PATIENTS = 200_000


class Contrast(NamedTuple):
    """One arm against the control, in a trial with these shares."""

    shares: Shares
    arm: int
    endpoint: str = ""
    where: str = ""
    look: int = -1

    @classmethod
    def of(cls, shares: Shares, hypothesis: Hypothesis) -> "Contrast":
        """At the last look of a hypothesis that `Rule.filled` gave."""
        look = hypothesis.looks[-1] - 1 if hypothesis.looks else -1
        return cls(shares, hypothesis.arm, hypothesis.endpoint or "", hypothesis.where or "", look)


def rotations(shares: Shares) -> int:
    """Two at 1:1 and three at 2:1. Past five, the error that is left is not worth the time."""
    parts = max(Fraction(share).limit_denominator(5).denominator for share in shares)
    return max(len(shares), parts)


def even_arms(n: int, shares: Shares, turn: float = 0) -> Arms:
    """Arms, (1, n), that keep near their shares at every date. A `turn` below 1 rotates them."""
    multiples = np.arange(n)[None] * _GOLDEN
    turned = multiples - np.floor(multiples) + turn  # numpy's % is far slower.
    return arms_at(turned - np.floor(turned), shares)


def _has_no_effect(patients: Patients, theta: float, contrast: Contrast) -> bool:
    endpoint = contrast.endpoint or patients.scenario.case.counted_endpoint
    arms = (np.full(patients.shape, arm, np.uint8) for arm in (0, contrast.arm))
    control, treated = (follow_up(patients, theta, arm).by_endpoint[endpoint] for arm in arms)
    rows = patients.population(contrast.where)
    ours, theirs = ([a[rows] for a in times if a is not None] for times in (control, treated))
    return all(map(np.array_equal, ours, theirs))


def _with_ties_broken(model: Cox, comparison: Comparison) -> Comparison:
    """Tied events in an order that is drawn from the fitted model.

    Where many times are tied, even Efron's estimate of a conditional hazard ratio lies nearer 1
    than it should, and a true value must not share that bias. So each event is placed within its
    interval as a constant hazard would place it, and the model is fitted again, a few times over.
    """
    trials, sets = comparison.trials, comparison.trials.risk_sets_within(model.stratified)
    if sets.deaths[sets.deaths > 1].sum() <= _FEW_TIED * sets.deaths.sum():
        return comparison
    [order], [event], [closes] = sets.order, sets.event, sets.closes
    interval, broken = np.cumsum(closes) - closes, comparison
    deaths = np.maximum(np.bincount(interval, event), 1)
    columns = np.vstack([model.terms(trials)[0], comparison.treated])[:, order]
    [uniforms] = Stream.named("order of tied events").uniforms(np.arange(1), len(order))
    placed = np.full(len(order), 0.5)
    for _ in range(_REFITS):
        risks = Risks(sets, model.breslow_fit(broken).beta @ columns, "breslow")
        [hazard] = risks.hazard_at_own_time
        # Breslow's hazard takes an event's patient to be at risk for the whole interval.
        exposure = 1 - np.bincount(interval, event * hazard * (1 - placed)) / deaths
        hazard = np.maximum(hazard / np.maximum(exposure[interval], 1e-12), 1e-12)
        placed = np.where(event, -np.log1p(uniforms * np.expm1(-hazard)) / hazard, 1)
        time = np.empty(trials.time.shape)
        time[0, order] = interval[-1] - interval + placed / 2
        broken = replace(comparison, trials=replace(trials, time=time))
    return broken


@lru_cache(maxsize=1024)
def endpoints_read(scenario: Scenario, statistic: Statistic) -> tuple[str, ...]:
    """Those that a plug-in takes from `trial.endpoints`, as a small trial shows."""
    if not (statistic.is_plugin and scenario.case.endpoints):
        return ()
    patients, arms = Patients(scenario, 0, 200, np.arange(1)), even_arms(200, (0.5, 0.5))
    followed, read = follow_up(patients, 0, arms), list[str]()
    for data in (cut(followed, Look(), endpoint) for endpoint in scenario.case.endpoint_names):
        statistic.score(compare(data.trials(), Simple(), arms))
        read += data.endpoints.found
    return tuple(dict.fromkeys(read))


def _estimates(
    patients: Patients, look: Look, theta: float, contrast: Contrast, tests: Sequence[Test]
) -> Iterator[list[float]]:
    """Every test's estimate under each rotation of the arms."""
    shares, arm, endpoint, where, _ = contrast
    turns = rotations(shares)
    design = Simple(allocation=shares[arm] / (shares[0] + shares[arm]))
    for turn in range(turns):
        arms = even_arms(patients.shape[1], shares, turn / turns)
        trials = cut(follow_up(patients, theta, arms), look, endpoint).trials(0, tests, where)
        comparison, wanted = compare(trials, design, arms, arm), []
        for test in tests:
            model = test.statistic
            own = _with_ties_broken(model, comparison) if isinstance(model, Cox) else comparison
            wanted.append((own, {"": test.with_estimates()}))
        yield [results[""].estimates["estimate"][0] for results in run_tests(wanted)]


def true_effects(
    scenario: Scenario,
    seed: int,
    patients: int,
    n: int,
    thetas: Sequence[float],
    contrasts: Sequence[Contrast],
    tests: Sequence[Test],
) -> tuple[Floats, Floats]:
    """The effects and their standard errors, each (thetas, contrasts, tests).

    Where the arm changes nobody's outcome the effect is exactly 0, and where a large trial has no
    estimate it is NaN. A trial's `n` matters only if its follow-up depends on it.
    """
    size = patients // SECTIONS
    looks = planned_looks(scenario, size / n)
    sections = np.zeros((SECTIONS, len(thetas), len(contrasts), len(tests)))
    for k in range(SECTIONS):
        section = Patients(scenario, seed, size, np.array([k]), size / n)
        for (t, theta), (c, contrast) in product(enumerate(thetas), enumerate(contrasts)):
            others = (name for test in tests for name in endpoints_read(scenario, test.statistic))
            seen = [contrast, *(contrast._replace(endpoint=name) for name in others)]
            if not all(_has_no_effect(section, theta, one) for one in seen):
                found = _estimates(section, looks[contrast.look], theta, contrast, tests)
                sections[k, t, c] = np.mean([*found], axis=0)
    return sections.mean(axis=0), sections.std(axis=0, ddof=1) / math.sqrt(SECTIONS)


class Measure(StrEnum):
    POWER = "power"
    ASSURANCE = "assurance"
    LEVEL = "type I error"
    BEYOND = "beyond the margin"
    UNKNOWN = "no true value"

    @property
    def is_power(self) -> bool:
        """An assurance is a power that is averaged over a prior."""
        return self in (Measure.POWER, Measure.ASSURANCE)

    @staticmethod
    def of_effect(scenario: Scenario) -> "Measure":
        return Measure.ASSURANCE if scenario.case.has_prior else Measure.POWER


class TrueEffect(NamedTuple):
    """The true value of a test's estimand and its standard error, on the scale of computation."""

    test: Test
    side: Alternative
    effect: float
    error: float

    @property
    def _inside_by(self) -> float:
        return (self.test.null - self.effect) * self.test.worse(self.side)

    @property
    def measure(self) -> Measure:
        if math.isnan(self.effect):
            return Measure.UNKNOWN
        if abs(self._inside_by) <= max(_ERRORS * self.error, _SHARE * abs(self.test.null)):
            return Measure.LEVEL
        return Measure.POWER if self._inside_by > 0 else Measure.BEYOND

    @property
    def reported(self) -> tuple[float, float]:
        """The two on the margin's scale."""
        assert self.test.statistic.estimand
        if self.test.statistic.estimand.is_ratio:
            return math.exp(self.effect), math.exp(self.effect) * self.error
        return self.effect, self.error

    @property
    def text(self) -> str:
        estimand = self.test.statistic.estimand
        assert estimand and self.test.margin is not None
        value = estimand.near_text(self.reported[0], self.test.margin)
        return f"a true {estimand.name} of about {value}"

    @classmethod
    def of_best_arm(
        cls, test: Test, side: Alternative, arms: Iterable[Sequence[float]]
    ) -> "TrueEffect":
        """From each arm's effect and error. The best arm says what any rejection means."""
        return max((cls(test, side, *arm) for arm in arms), key=lambda effect: effect._inside_by)


def quick_true_effect(
    test: Test,
    side: Alternative,
    scenario: Scenario,
    seed: int,
    n: int,
    theta: float,
    contrasts: Sequence[Contrast],
    patients: int = QUICK_PATIENTS,
) -> TrueEffect:
    """Of the best of the `contrasts`, from a smaller sample than a study takes."""
    found = true_effects(scenario, seed, patients, n, [theta], contrasts, [test.estimator])
    effects, errors = (values.ravel().tolist() for values in found)
    return TrueEffect.of_best_arm(test, side, zip(effects, errors, strict=True))
