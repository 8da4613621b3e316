"""What a scenario assumes, in a protocol's words.

It is described by the arguments of `survival()` and `fitted()`, and by what its simulated patients
show. The form of any other expression plays no part.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd

from carsurv.common.memory import Remembering
from carsurv.common.text import capitalized, joined
from carsurv.decisions.hypotheses import Hypothesis, percent_text
from carsurv.inference.testing.registry import TESTS
from carsurv.numerics.arrays import Floats
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.cases.draws import SURVIVAL
from carsurv.simulation.cases.expressions import Expression, Name, Node, names_behind, parse
from carsurv.simulation.cases.patients import accrual_values
from carsurv.simulation.theory.effects import (
    QUICK_PATIENTS,
    Contrast,
    TrueEffect,
    quick_true_effect,
)
from carsurv.simulation.theory.expectations import (
    AssumedTimes,
    ExpectedCourse,
    StatedTime,
    fixed,
    median_of,
    share_by,
)

_YEAR = {"days": 365.25, "weeks": 365.25 / 7, "months": 12, "years": 1}
# The arms must be alike for this share of the time by which half of the events have come.
_SHORTEST_DELAY = 0.02
# A rate is called yearly if the second year's is this near the first's.
_SAME_RATE = 0.02
_MOST_FACTORS = 8


def in_words(name: str) -> str:
    return name.replace("_", " ").strip() or name


def titles(expressions: Iterable[str]) -> list[str]:
    """The variables that strata or terms are made of."""
    return [*dict.fromkeys(in_words(name) for text in expressions for name in parse(text).names)]


def _percent(share: float) -> str:
    return percent_text(share, 2 if share < 0.995 else 3)


def _typical(times: Floats) -> float:
    """The time by which half of those that are finite have come."""
    return median_of(times[np.isfinite(times)])


def _spread(values: Floats) -> str:
    middle, low, high = np.nanquantile(values, [0.5, 0.025, 0.975])
    return f"a median of {middle:z.2g} and a 95% range of {low:z.2g} to {high:z.2g}"


def _factor(name: str, ratio: float, values: Floats) -> str:
    if np.isin(values, (0, 1)).all():
        return f"by {ratio:.3g} for {in_words(name)} ({_percent(values.mean())} of patients)"
    return f"by {ratio:.3g} for each unit of {in_words(name)}"


def _listed(phrases: Sequence[str]) -> str:
    """Long ones are kept apart by a comma."""
    is_long = len(phrases) > 1 and max(len(phrase.split()) for phrase in phrases) > 4
    return f"{', '.join(phrases[:-1])}, and {phrases[-1]}" if is_long else joined(phrases)


def drawn_from(scenario: Scenario) -> Iterator[str]:
    if population := scenario.case.population:
        chosen = f" with {joined(population.where)}" if population.where else ""
        rows = f"{len(population.pool):,} rows of {Path(population.file).name}{chosen}"
        yield f"Patients are drawn whole, with replacement, from {rows}."


@dataclass(frozen=True)
class Assumptions(Remembering):
    course: ExpectedCourse
    hypotheses: Sequence[Hypothesis] = ()
    """An endpoint's hazard ratio is that of the last look at which one of these tests it."""
    patients: int = QUICK_PATIENTS
    """In the large trial that gives such a ratio."""

    @property
    def case(self) -> Case:
        return self.course.scenario.case

    @cached_property
    def times(self) -> AssumedTimes:
        return AssumedTimes(self.course.scenario, self.course.theta, len(self.course.shares))

    @cached_property
    def _stated(self) -> list[StatedTime]:
        return self.times.stated(*self.case.endpoint_names)

    @property
    def _arms(self) -> range:
        """Those but the control."""
        return range(1, self.times.arms)

    def _in_arm(self, arm: int) -> str:
        if arm == 0:
            return "on control"
        return "on treatment" if self.times.arms == 2 else f"in arm {arm}"

    def _by_arm(self, texts: Sequence[str]) -> str:
        if len(set(texts)) == 1:
            return f"{texts[0]} in {'both' if len(texts) == 2 else 'all'} arms"
        return joined(f"{text} {self._in_arm(arm)}" for arm, text in enumerate(texts))

    def _label(self, endpoint: str) -> str:
        """Empty if there is only one."""
        is_named = endpoint and len(self.case.endpoint_names) > 1
        return self.case.endpoint_label(endpoint) if is_named else ""

    def _for(self, time: StatedTime) -> str:
        """Such as " for death", if that could be in doubt."""
        trees = [self.case.event_time_of(endpoint).tree for endpoint in self.case.endpoint_names]
        if trees in ([time.draw], [Name(time.name)]):
            return ""
        return f" for {in_words(time.name) or self.case.endpoint_label(time.endpoint)}"

    def _is_uncertain(self, node: Node | None) -> bool:
        if node is None:
            return False
        defined = self.case.definitions
        used = (defined[name] for name in names_behind(node, defined) if name in defined)
        return any(expression.has_prior for expression in (Expression("", node), *used))

    def _by(self, time: float) -> str:
        return f"by {'' if self.case.unit else 'time '}{self.case.time_text(time)}"

    def _shares(self, by_arm: Sequence[Floats], otherwise: float) -> tuple[list[str], str]:
        """Of times in rising order: the shares that come in a year, or else by that other time."""
        if (year := _YEAR.get(self.case.unit, math.inf)) > self._horizon:
            time = float(f"{min(otherwise, self._horizon):.2g}")
            return [_percent(share_by(times, time)) for times in by_arm], self._by(time)
        first, both = np.transpose([share_by(times, [year, 2 * year]) for times in by_arm])
        is_steady = np.allclose(both - first, first * (1 - first), rtol=_SAME_RATE, atol=5e-5)
        return [*map(_percent, first)], "each year" if is_steady else "in the first year"

    def _share(self, times: Floats) -> tuple[str, str]:
        times = np.sort(times, axis=None)
        [share], when = self._shares([times], min(_typical(times), self._horizon))
        return share, when

    @cached_property
    def _horizon(self) -> float:
        """The longest that the trial follows anyone."""
        last = self.course.looks[-1]
        return float(last.time.max(where=last.entered & np.isfinite(last.time), initial=0))

    def recruitment(self) -> Iterator[str]:
        if (accrual := self.case.accrual) is not None:
            (rates, breaks), unit = accrual_values(self.course.scenario, accrual), self.case.unit
            one = unit.removesuffix("s")
            paces = [f"{float(f'{rate:.4g}'):,g} patients a {one}" for rate in rates]
            untils = [f"up to {one} {date:.4g}" for date in breaks] + ["thereafter"]
            steps = [*map(" ".join, zip(paces, untils, strict=True))] if breaks else paces
            yield f"Recruitment is {_listed(steps)}."
        elif self.case.entry_time is not None:
            first, last = self.times.entry_range
            yield f"Patients are recruited over {self.case.time_text(last - first)}."
        yield from drawn_from(self.course.scenario)

    def _curve(self, time: StatedTime) -> Iterator[str]:
        """As it is stated, if that is the curve of all the controls."""
        given, time_text = time.arguments, self.case.time_text
        start = "Without crossover" if time.has_crossover(1) else "On control"
        is_moved = (given["hazard_ratio"][0] != 1).any() and not time.has_crossover(1)
        if time.draw.distribution != SURVIVAL or is_moved:
            return
        label, name = self._label(time.endpoint), in_words(time.name) if self._for(time) else ""
        if self._is_uncertain(time.draw.argument("median")):
            spread = _spread(given["median"][0])
            yield f"The median on control{self._for(time)} has a prior with {spread}."
        at, share = ([fixed(x[0]) for x in given.get(key, ())] for key in ("at", "share"))
        if "median" in given and (median := fixed(given["median"][0])) < math.inf:
            what = label or f"time to {name or 'the event'}"
            yield f"{start}, the median {what} is {time_text(median)}, with a constant hazard."
        elif at == [_YEAR.get(self.case.unit)] and share[0] > 0:
            rate = f"{percent_text(1 - share[0])} a year"
            yield f"{start}, the event rate{self._for(time)} is constant at {rate}."
        elif at and not np.isnan([*at, *share]).any():
            points = joined(
                f"{percent_text(s)} at {time_text(t)}" for t, s in zip(at, share, strict=True)
            )
            what = label or f"the share of patients free of {name or 'the event'}"
            where = " between and after those times" if len(at) > 1 else ""
            yield f"{start}, {what} is {points}, with a constant hazard{where}."

    def _factors(self, risk: Node, values: Floats) -> str:
        """Each one's hazard ratio, if the risk is just their product."""
        behind, case = names_behind(risk, self.case.definitions), self.case
        drawn = (name for name, expression in case.definitions.items() if expression.is_random)
        names = [name for name in (*case.free_names, *drawn) if name in behind]
        columns = np.array([np.ones(len(values)), *(self.times.values(name)[0] for name in names)])
        if 0 < len(names) <= _MOST_FACTORS and np.isfinite(columns).all():
            slopes = np.linalg.lstsq(columns.T, np.log(values))[0]
            if np.allclose(slopes @ columns, np.log(values), atol=1e-9):
                parts = joined(map(_factor, names, np.exp(slopes[1:]), columns[1:]))
                return f"a patient's hazard is multiplied {parts}"
        low, high = np.quantile(values, [0.1, 0.9])
        by = f" by {joined(map(in_words, names))}" if names else ""
        return (
            f"patients differ in prognosis{by}, with a hazard ratio of {high / low:.3g} between "
            "the 90th and the 10th percentiles of risk"
        )

    def _prognosis(self) -> Iterator[str]:
        found = {}
        for time in self._stated:
            risk = time.draw.argument("risk")
            if risk and math.isnan(fixed(time.arguments["risk"][0])):
                found[self._for(time).strip()] = self._factors(risk, time.arguments["risk"][0])
        if len(found) == len(self._stated) and len(set(found.values())) == 1:
            found = {"": next(iter(found.values()))}
        yield from (capitalized(f"{k}, {text}.".removeprefix(", ")) for k, text in found.items())

    def _correlations(self) -> Iterator[str]:
        linked = (t.name for t in self._stated if t.name and "quantile" in t.arguments)
        for pair in combinations(linked, 2):
            first, second = (pd.Series(self.times.values(name)[0]).rank() for name in pair)
            if first.nunique() > 1 < second.nunique() and abs(rho := first.corr(second)) > 0.02:
                names = " and to ".join(map(in_words, pair))
                yield f"The times to {names} have a rank correlation of {rho:.2f}."

    def control(self) -> Iterator[str]:
        yield from (curves := [text for time in self._stated for text in self._curve(time)])
        if (prognosis := [*self._prognosis()]) and curves:
            yield "That is for all patients together, whatever their prognosis."
        yield from (*prognosis, *self._correlations())

    def _ratio(self, time: StatedTime, ratios: Floats) -> str:
        if not math.isnan(ratio := fixed(ratios)):
            return f"{ratio:.3g}{self._for(time)}"
        if self._is_uncertain(time.draw.argument("hazard_ratio")):
            return f"drawn{self._for(time)} from a prior with {_spread(ratios)}"
        low, high = np.nanquantile(ratios, [0.001, 0.999])
        return f"between {low:.3g} and {high:.3g}{self._for(time)}, depending on the patient"

    def _timing(self, time: StatedTime, arm: int) -> Iterator[str]:
        delay, until = (time.arguments[key][arm] for key in ("delay", "until"))
        if math.isnan(start := fixed(delay)):
            middle = self.case.time_text(_typical(np.sort(delay)))
            yield f"after a delay that varies between patients (median {middle})"
        elif start:
            yield f"after a delay of {self.case.time_text(start)}"
        if math.isnan(end := fixed(until)):
            yield "while patients remain on treatment"
        elif end < math.inf:
            yield f"until {self.case.time_text(end)} after entry"

    def ratios(self, has_timing: bool = True) -> str:
        """To follow "the hazard ratio is". It is empty unless they give the whole effect."""
        if not all(map(self.times.states_effect, self.case.endpoint_names)):
            return ""
        phrases = []
        for arm, time in product(self._arms, self._stated):
            ratios = time.ratio(arm)
            if time.draw.argument("hazard_ratio"):
                parts = [self._ratio(time, ratios)] + [self._in_arm(arm)] * (self.times.arms > 2)
                timing = [*self._timing(time, arm)] if has_timing and (ratios != 1).any() else []
                phrases.append(" ".join([*parts, *[" and ".join(timing)] * bool(timing)]))
        return _listed(phrases) if phrases else ""

    @property
    def has_crossover(self) -> bool:
        return any(self._crossover())

    def _stopping(self) -> Iterator[str]:
        for arm, time in product(self._arms, self._stated):
            until = time.arguments["until"][arm]
            if math.isnan(fixed(until)) and (time.ratio(arm) != 1).any():
                share, when = self._share(until)
                who = f"patients in arm {arm}" if self.times.arms > 2 else "treated patients"
                yield (
                    f"{capitalized(when)}, {share} of the {who} stop treatment, and then return "
                    "to the hazard on control."
                )

    def _crossover(self) -> Iterator[str]:
        for time in (time for time in self._stated if time.has_crossover(1)):
            ratio, delay = (time.arguments[key][0] for key in ("hazard_ratio", "delay"))
            if (crosses := (ratio != 1) & (delay < math.inf)).any():
                after = self.case.time_text(_typical(np.sort(delay[crosses])))
                yield (
                    f"On control, {_percent(crosses.mean())} of patients cross over if they are "
                    f"still free of the event, after a median of {after}; their hazard ratio is "
                    f"then {self._ratio(time, ratio[crosses])}."
                )

    def _priors(self) -> Iterator[str]:
        if self.case.has_prior:
            yield "Each simulated trial draws from the prior, and the figures are averages over it."
        for name, expression in self.case.definitions.items():
            if expression.has_prior:
                spread = _spread(self.times.values(name)[1])
                yield f"In the prior, {in_words(name)} has {spread}."

    def effect(self) -> Iterator[str]:
        if ratios := self.ratios():
            yield f"The hazard ratio is {ratios}."
            if any("risk" in time.arguments or self.case.is_fitted for time in self._stated):
                yield "Hazard ratios are stated for patients with the same prognosis."
            yield from dict.fromkeys([*self._stopping(), *self._crossover()])
        yield from self._priors()

    def delay(self, endpoint: str, arm: int) -> float:
        """The time for which the arm changes nobody's event; 0 if that is negligible."""
        first = self.times.first_difference(endpoint, arm)
        typical = _typical(self.times.in_order(endpoint, "event_time", 0))
        return first if first > _SHORTEST_DELAY * min(typical, self._horizon) else 0

    def estimated(self, endpoint: str, arm: int) -> TrueEffect:
        """The hazard ratio of a Cox model of treatment alone, in a very large trial."""
        course, looks = self.course, self.case.looks
        own = [h.last_look(looks) for h in self.hypotheses if h.endpoint == endpoint]
        contrast = Contrast(course.shares, arm, endpoint, "", max(own, default=-1))
        trial = course.scenario, 0, course.n, course.theta, [contrast], self.patients
        return self.once(contrast, lambda: quick_true_effect(TESTS["logrank"], "less", *trial))

    def _course(self, endpoint: str) -> str:
        """The medians if the trial can see the control's, and otherwise the shares by one time."""
        arms, label = range(self.times.arms), self._label(endpoint)
        events = [self.times.in_order(endpoint, "event_time", arm) for arm in arms]
        medians, has_competing = [*map(median_of, events)], self.case.has_competing(endpoint)
        if medians[0] <= self._horizon and not has_competing:
            medians = [round(x, 1) if self.case.unit == "months" and x > 1 else x for x in medians]
            texts = [self.case.time_text(x) if x < math.inf else "not reached" for x in medians]
            return f"the median {label or 'time to the event'} is {self._by_arm(texts)}"
        shares, when = self._shares(events, _typical(events[0]))
        what = f"an event of {label}" if label else "the event"
        text = f"the share of patients who have {what} {when} is {self._by_arm(shares)}"
        if has_competing:
            competing = [self.times.in_order(endpoint, "competing_time", arm) for arm in arms]
            shares, when = self._shares(competing, _typical(events[0]))
            return f"{text}; the share with a competing event {when} is {self._by_arm(shares)}"
        if min(ever := [np.isfinite(times).mean() for times in events]) < 0.995:
            text += f"; the share who ever have it is {self._by_arm([*map(_percent, ever)])}"
        return text

    def _outcome(self, endpoint: str) -> str:
        text, ratios = self._course(endpoint), {}
        for arm in self._arms:
            where = f" in arm {arm}" if self.times.arms > 2 else ""
            if 0 < (delay := self.delay(endpoint, arm)) < math.inf and not self.ratios():
                first = self.case.time_text(float(f"{delay:.2g}"))
                span = f"in the first {first}" if self.case.unit else f"before time {first}"
                text += f", with no effect{where} {span}"
            if not self.case.has_prior:
                ratios[where] = self.estimated(endpoint, arm).reported[0]
        if not any(ratio > 0 and ratio != 1 for ratio in ratios.values()):
            return text
        kind = "cause-specific hazard" if self.case.has_competing(endpoint) else "hazard"
        about = joined(f"{ratio:.2f}{where}" for where, ratio in ratios.items() if ratio > 0)
        return f"{text}, and the trial would estimate an overall {kind} ratio of about {about}"

    def outcomes(self) -> Iterator[str]:
        for k, endpoint in enumerate(self.case.endpoint_names):
            start = "as a result, " if k == 0 and self.ratios() else ""
            yield capitalized(f"{start}{self._outcome(endpoint)}.")

    def _dropout(self, endpoint: str, arm: int) -> str:
        times, time_text = self.times.in_order(endpoint, "censoring_time", arm), self.case.time_text
        if math.isinf(times[0]):
            return "no patients are lost to follow-up"
        if times[0] == times[-1]:
            return f"patients are followed for {time_text(times[0])}"
        typical = _typical(self.times.in_order(endpoint, "event_time", 0))
        [share], when = self._shares([times], min(typical, _typical(times)))
        if 0.1 < float(share[:-1]) < 100:
            return f"{when}, {share} of patients are lost to follow-up"
        middle = f" (median {time_text(median)})" if (median := median_of(times)) < math.inf else ""
        return f"patients are followed for at least {time_text(round(times[0], 3))}{middle}"

    def dropout(self) -> list[str]:
        by_endpoint = {}
        for endpoint in self.case.endpoint_names:
            texts = [self._dropout(endpoint, arm) for arm in range(self.times.arms)]
            by_arm = "; ".join(f"{self._in_arm(arm)}, {text}" for arm, text in enumerate(texts))
            by_endpoint[f"for {self._label(endpoint)}, "] = (
                by_arm if len({*texts}) > 1 else texts[0]
            )
        if len({*by_endpoint.values()}) == 1:
            by_endpoint = {"": texts[0] if len({*texts}) == 1 else by_arm}
        return [capitalized(f"{whose}{text}.") for whose, text in by_endpoint.items()]
