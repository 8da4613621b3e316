"""The sentences of a protocol's section: its size, hypotheses, tests, analyses and checks.

They have no expression, no flag and no name from the study file, where words will do.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version

from scipy.special import ndtri

from carsurv.common.references import (
    LAN_DEMETS,
    LU_TSIATIS,
    MAURER_BRETZ,
    OHAGAN,
    SCHOENFELD,
    YE_SHAO_YI,
    citing,
)
from carsurv.common.text import capitalized, joined, rounded
from carsurv.decisions.hypotheses import (
    ALL,
    Hypothesis,
    graph_sentences,
    look_back_text,
    percent_text,
    sides_text,
)
from carsurv.inference.result import HAZARD_RATIO, sides_of
from carsurv.inference.testing.running import credibly_differs
from carsurv.inference.testing.test import NON_INFERIORITY, Test
from carsurv.randomization.registry import randomized_text
from carsurv.report.size import answer
from carsurv.report.study.assumptions import Assumptions, in_words, titles
from carsurv.report.study.plan_words import events_words, futile_if, when
from carsurv.report.study.results import StudyResults
from carsurv.report.tests import margin_words, name_of_test
from carsurv.simulation.cases.case import Case
from carsurv.simulation.cases.patients import planned_looks
from carsurv.simulation.sizing.answers import SizeSearch
from carsurv.simulation.sizing.performance import (
    Chance,
    Performance,
    aimed_at,
    large_sample,
    true_effect,
)
from carsurv.simulation.sizing.search import FIELDS
from carsurv.simulation.study.grid import Cell
from carsurv.simulation.summaries.rows import last_events, planned_events
from carsurv.simulation.theory.effects import TrueEffect
from carsurv.simulation.theory.expectations import ExpectedCourse, fixed

_NUMBERS = "no one two three four five six seven eight nine ten eleven twelve".split()  # noqa: SIM905


def roughly(time: float) -> float:
    """An expected date has no decimals, unless it is small."""
    return round(time) if time >= 10 else time


@dataclass(frozen=True)
class Statements:
    """Of the first answer of a search."""

    search: SizeSearch
    found: Performance

    @cached_property
    def results(self) -> StudyResults:
        return answer.first_trial(self.search)

    @property
    def cell(self) -> Cell:
        return self.found.planned.cell

    @property
    def case(self) -> Case:
        return self.cell.scenario.case

    @property
    def first_test(self) -> str:
        return self.search.first[1]

    @property
    def power_word(self) -> str:
        return answer.power_word(self.search)

    @cached_property
    def assumptions(self) -> Assumptions:
        return self.assumptions_of(self.cell)

    def assumptions_of(self, cell: Cell) -> Assumptions:
        course = ExpectedCourse(cell.scenario, cell.n, cell.theta, cell.design.shares)
        return Assumptions(course, [*cell.hypotheses.values()], large_sample(self.search.sizer))

    @cached_property
    def hypotheses(self) -> dict[str, Hypothesis]:
        """With their labels in words."""
        labels = {name: hypothesis.label for name, hypothesis in self.results.hypotheses.items()}
        return {
            name: hypothesis.changed(label=in_words(name) if labels[name] == name else labels[name])
            for name, hypothesis in self.cell.hypotheses.items()
        }

    @property
    def aimed(self) -> list[str]:
        return aimed_at(self.cell, self.search.sizer.aim)

    def test_of(self, name: str) -> Test:
        """A hypothesis's."""
        return self.cell.run_for(self.first_test, self.hypotheses[name]).test

    def chance(self, name: str) -> Chance:
        return self.found.planned.chance(self.first_test, name)

    def test_name(self, test: Test) -> str:
        """Its own label, if a user or the paper gave it one."""
        names = {*self.search.file.tests, *self.cell.tests, *self.cell.rule.tests}
        is_labelled = test.subscript or (test.label and test.label not in names)
        name = f"{test.label.removesuffix(' test')} test"
        name = name if is_labelled else name_of_test(test, self.case.time_text, titles)
        competes = any(map(self.case.has_competing, self.case.endpoint_names))
        is_cause_specific = competes and not test.statistic.sees_competing_events
        return f"cause-specific {name}" if is_cause_specific else name

    def _subject(self, hypothesis: Hypothesis) -> str:
        """Its arm, endpoint and patients, as far as there is a choice."""
        text = f" of arm {hypothesis.arm}" if self.cell.design.arms > 2 else ""
        if len(self.case.endpoint_names) > 1:
            text += f" in {self.case.endpoint_label(hypothesis.endpoint or '')}"
        if hypothesis.where:
            text += f" among patients with {in_words(hypothesis.where).replace('==', '=')}"
        return text

    def claim(self, name: str) -> str:
        """To follow "to show"."""
        test, side = self.test_of(name), self.search.sizer.level[0]
        subject = self._subject(self.hypotheses[name])
        if test.margin is None or not test.statistic.estimand:
            return ("an effect" if side == "two-sided" else "superiority") + subject
        limit = f"{margin_words(test, self.case.time_text)} for the {test.statistic.estimand.name}"
        kind = "non-inferiority" if test.claim(side) == NON_INFERIORITY else "superiority"
        return f"{kind}{subject} (with a margin of {limit})"

    def null_text(self, name: str) -> str:
        hypothesis, test = self.hypotheses[name], self.test_of(name)
        side, estimand = self.search.sizer.level[0], test.statistic.estimand
        if test.margin is None or not estimand:
            arm = f"arm {hypothesis.arm}" if self.cell.design.arms > 2 else "treatment"
            how = {"less": "is no better than", "greater": "gives no more events than"}
            subject = self._subject(hypothesis).removeprefix(f" of {arm}")
            subject = "" if subject == f" in {hypothesis.label}" else subject
            return f"{arm} {how.get(side, 'does not differ from')} control{subject}"
        beyond = "" if side == "two-sided" else " or more" if test.worse(side) > 0 else " or less"
        margin = margin_words(test, self.case.time_text)
        return f"the {estimand.name}{self._subject(hypothesis)} is {margin}{beyond}"

    @property
    def level_text(self) -> str:
        side, alpha = self.search.sizer.level
        is_shared = len(self.hypotheses) > 1 and self.cell.rule.multiplicity != "none"
        start = "an overall" if is_shared else "a"
        return f"{start} {sides_text(side)} significance level of {percent_text(alpha)}"

    @property
    def _final(self) -> str:
        return "the final analysis" if self.case.looks > 1 else "the primary analysis"

    def _size(self) -> str:
        size, counted = self.search.first[2].size, self.case.counted_endpoint
        start = f"The trial will randomize {size.n:,} patients"
        events = f"{size.events:,} {events_words(self.case, counted)}"
        if planned_looks(self.cell.scenario)[-1].events.get(counted) != size.events:
            return f"{start}, and about {events} are expected by {self._final}."
        if (expected := self.assumptions.course.mean_events(-1)) > 1.01 * size.events + 1:
            events = f"no fewer than {events} (about {expected:,.0f} are expected)"
        return f"{start}, and {self._final} is planned at {events}."

    def estimated(self, assumptions: Assumptions) -> dict[str, float]:
        """The hazard ratios that the trial would estimate for what is aimed at, by their labels."""
        aimed = map(self.hypotheses.__getitem__, self.aimed)
        labels = {(h.endpoint or "", h.arm): f" for {h.label}" for h in aimed}
        return {
            label * (len(labels) > 1): assumptions.estimated(*place).reported[0]
            for place, label in labels.items()
        }

    def _effect(self) -> str:
        """To end the sentence with the power."""
        if ratios := self.assumptions.ratios():
            crossover = " and controls cross over as assumed" * self.assumptions.has_crossover
            return f"if the hazard ratio is {ratios}{crossover}"
        if self.case.has_prior:
            return "averaged over the prior"
        estimated, stated = self.estimated(self.assumptions), math.exp(self.cell.theta)
        about = joined(f"{ratio:.2f}{label}" for label, ratio in estimated.items())
        if {*estimated.values()} == {1}:
            return "if treatment has no effect"
        if self.results.effect_name != "HR" or not self.results.uses_theta:
            return f"if the hazard ratio over the whole follow-up is about {about}"
        if all(abs(ratio - stated) < 0.005 for ratio in estimated.values()):
            return f"if the hazard ratio is {stated:.3g}"
        return (
            f"if the hazard ratio is {stated:.3g} in the assumed model, so that the trial would "
            f"estimate about {about}"
        )

    def lead(self) -> Iterator[str]:
        sizer, aimed = self.search.sizer, self.aimed
        yield self._size()
        claims = [self.claim(name) for name in aimed]
        goal = joined(claims) if sizer.aim == ALL else joined(claims, "or")
        yield (
            f"This gives {percent_text(sizer.power)} {self.power_word} to show {goal} at "
            f"{self.level_text}, {self._effect()}."
        )
        for name in (name for name in self.hypotheses if [name] != aimed):
            if (chance := self.chance(name)).measure.is_power:
                rate = "over 99%" if chance.rate > 0.99 else rounded(chance.rate, ".0%")
                yield f"The {self.power_word} to show {self.claim(name)} is {rate}."
        yield from self._duration()

    def _duration(self) -> Iterator[str]:
        size, parts = self.search.first[2].size, []
        ends = size.recruitment, size.recruitment + size.follow_up
        recruitment, whole = (self.case.time_text(roughly(end)) for end in ends)
        if self.case.accrual:
            parts.append(f"recruitment should take about {recruitment}")
        if self.case.analysis and (self.case.accrual or self.case.entry_time):
            parts.append(f"{self._final} is expected about {whole} after the first patient enters")
        if parts:
            yield capitalized(f"{', and '.join(parts)}.")

    def design(self) -> Iterator[str]:
        design, factors = self.cell.design, titles(stratum.text for stratum in self.case.strata)
        arms = "" if design.ratio else " to treatment or control"
        text = randomized_text(design, [], f"randomized{arms} in the ratio")
        if factors and design.nu != 1:
            how = "stratified by" if design.works_within_strata else "balancing"
            text += f", {how} {joined(factors)}"
        yield f"Patients will be {text}."
        tested = dict.fromkeys(hypothesis.endpoint for hypothesis in self.hypotheses.values())
        if labels := [self.case.endpoint_label(endpoint) for endpoint in tested if endpoint]:
            yield f"The endpoint{'s are' if labels[1:] else ' is'} {joined(labels)}."
        if len(self.hypotheses) > 1:
            yield f"The trial has {_NUMBERS[len(self.hypotheses)]} null hypotheses:"
        else:
            [name] = self.hypotheses
            yield f"The null hypothesis is that {self.null_text(name)}."

    def _about(self, test: Test) -> Iterator[str]:
        strata, terms = ([e.text for e in es] for es in (self.case.strata, self.case.working_model))
        if test.stratified is True and strata:
            yield f"The strata are formed by {joined(titles(strata))}."
        if test.adjusted and (names := titles([*strata, *(test.terms or terms)])):
            allows = ", and so allows for the randomization" if strata else ""
            yield citing(
                f"This test adjusts for {joined(names)}{allows} ({{}}).", LU_TSIATIS, YE_SHAO_YI
            )
        if test.resamples_under(self.cell.design):
            yield "This test allows for the randomization by repeating it on the trial's patients."

    def testing(self) -> Iterator[str]:
        rule, several = self.cell.rule, len(self.hypotheses) > 1
        if not several:
            yield f"It will be tested at {self.level_text}."
        elif rule.hypotheses:
            yield citing(
                f"They will be tested at {self.level_text}, by a graphical procedure ({{}}).",
                MAURER_BRETZ,
            )
            yield from graph_sentences(self.hypotheses, self.search.sizer.level[1])
        else:
            yield f"They will be tested at {self.level_text}, with {rule.procedure}."
        users: dict[Test, list[str]] = defaultdict(list)
        for name in self.hypotheses:
            users[self.test_of(name).changed(margin=None, label="", subscript="")].append(name)
        for names in users.values():
            tests = sorted(map(self.test_of, names), key=lambda test: test.margin is not None)
            test = tests[0] if tests[0].margin is None else tests[0].changed(margin=None, label="")
            labels = joined(str(self.hypotheses[name].label) for name in names)
            start = "The analysis" if len(users) == 1 else f"The analysis of {labels}"
            yield from (f"{start} will use the {self.test_name(test)}.", *self._about(test))
        if self.case.analysis and self.case.looks == 1:
            looks = planned_looks(self.cell.scenario)
            yield f"The data will be analysed once, {when(looks, self.case)}."

    def interim(self, schedule: str, bounds: str) -> Iterator[str]:
        """It cites those two tables."""
        looks, side = planned_looks(self.cell.scenario), self.search.sizer.level[0]
        interim = f"{_NUMBERS[len(looks) - 1]} interim analys{'es' if looks[2:] else 'is'}"
        yield f"There will be {interim} and a final analysis ({schedule})."
        several, by_spending = len(self.hypotheses) > 1, defaultdict(list)
        for hypothesis in self.hypotheses.values():
            numbers = [str(look) for look in hypothesis.looks or range(1, len(looks) + 1)]
            if len(numbers) < len(looks):
                at = f"analys{'es' if numbers[1:] else 'is'} {joined(numbers)}"
                whose = f"The hypothesis for {hypothesis.label}" if several else "The hypothesis"
                yield f"{whose} will be tested only at {at}."
            if numbers[1:]:
                by_spending[str(hypothesis.spending)].append(hypothesis)
        for spending, users in by_spending.items():
            whose = "" if len(by_spending) == 1 else f" for {joined(str(h.label) for h in users)}"
            planned = {f"{planned_events(self.cell, h):,}": h for h in users}
            events = f"the {joined(planned)} planned events"
            if len(planned) > 1:
                each = (f"{planned_events(self.cell, h):,} for {h.label}" for h in users)
                events = f"the planned events, which are {joined(each)}"
            yield citing(
                f"The efficacy bounds{whose} in {bounds} follow {spending} ({{}}).", LAN_DEMETS
            )
            if not spending.startswith("cumulative"):
                yield f"The information fraction is the share of {events}."
        if any(hypothesis.passes for hypothesis in self.hypotheses.values()):
            yield look_back_text(self.cell.rule.look_back, "analysis")
        rules = {
            str(h.label): text.replace("HR", "the estimated hazard ratio")
            .replace(" > ", " is above ")
            .replace(" < ", " is below ")
            for h in self.hypotheses.values()
            if (text := futile_if(h, side, h.last_look(len(looks)), "analysis"))
        }
        for label, text in rules.items():
            what = f"Testing of {label}" if several else "The trial"
            yield f"{what} may be stopped for futility if {text}."
        if rules:
            yield (
                f"Stopping for futility is non-binding: the {self.power_word} assumes that the "
                "rule is followed, and the type I error that it is not."
            )

    def _stated_ratio(self, hypothesis: Hypothesis) -> float:
        """NaN unless the hypothesis's effect is stated by one number."""
        times, endpoint = self.assumptions.times, hypothesis.endpoint or ""
        if times.states_effect(endpoint) and (stated := times.stated(endpoint)):
            ratios = {fixed(time.ratio(hypothesis.arm)) for time in stated}
            return ratios.pop() if len(ratios) == 1 else math.nan
        return math.exp(self.cell.theta) if times.has_ratio(endpoint, hypothesis.arm) else math.nan

    def _true_ratio(self, hypothesis: Hypothesis, test: Test) -> TrueEffect:
        """The plain one is taken from the assumptions, so that the section has one value of it."""
        plain = self.assumptions.estimated(hypothesis.endpoint or "", hypothesis.arm)
        if test.estimator == plain.test.estimator and not (hypothesis.where or hypothesis.looks):
            return plain
        return true_effect(
            self.search.sizer, self.cell, test, hypothesis, self.assumptions.patients
        )

    def schoenfeld(self) -> Iterator[str]:
        """For one hypothesis of two arms, about a hazard ratio that acts from the start."""
        sizer, name = self.search.sizer, self.aimed[0]
        hypothesis, test = self.hypotheses[name], self.test_of(name)
        if (
            self.aimed[1:]
            or self.cell.design.arms > 2
            or self.case.has_prior
            or test.statistic.estimand != HAZARD_RATIO
            or 0 < self.assumptions.delay(hypothesis.endpoint or "", hypothesis.arm) < math.inf
        ):
            return
        side, alpha = sizer.level[0], sizer.level[1] * (hypothesis.weight or 1)
        total = ndtri(sizer.power) - ndtri(alpha / sides_of(side))

        def events(ratio: float) -> str:
            spread = math.prod(self.cell.design.shares) * (math.log(ratio) - test.null) ** 2
            return f"{math.ceil(total**2 / spread):,}"

        stated = float(f"{self._stated_ratio(hypothesis):.3g}")
        seen, error = self._true_ratio(hypothesis, test).reported
        is_as_stated, seen = abs(seen - stated) <= 3 * error + 5e-4, round(seen, 3)
        ratios = [stated] if is_as_stated else [x for x in (stated, seen) if x > 0]
        if not ratios or any(math.log(ratio) == test.null for ratio in ratios):
            return
        margin = "" if test.margin is None else f" against the margin of {test.margin:g}"
        if ratios[0] == seen and not is_as_stated:
            margin += ", which is what the trial would estimate"
        yield citing(
            f"For comparison, Schoenfeld's formula ({{}}) gives {events(ratios[0])} events for a "
            f"single analysis with {percent_text(sizer.power)} power, a {sides_text(side)} level "
            f"of {percent_text(alpha)} and a hazard ratio of {ratios[0]:g}{margin}.",
            SCHOENFELD,
        )
        if ratios[1:]:
            yield f"It gives {events(seen)} for {seen:g}, the ratio that the trial would estimate."
        reasons = {
            "the interim analyses": len(hypothesis.looks or range(self.case.looks)) > 1,
            "the alpha that is passed on": any(name in h.passes for h in self.hypotheses.values())
            and 0 < hypothesis.weight < 1,
            "the order of testing": not hypothesis.weight,
            "the precision that adjustment adds": test.is_adjusted,
            "the balance that the randomization gives": test.variance.uses_design
            and self.cell.design.nu != 1,
        }
        allowed = [reason for reason, holds in reasons.items() if holds]
        also = f", which also allows for {joined(allowed)}," if allowed else ""
        ours = f"{last_events(self.cell, hypothesis):,} events{self._for(hypothesis)}"
        yield f"The simulation{also} gives {ours}."

    def _for(self, hypothesis: Hypothesis) -> str:
        return f" for {hypothesis.label}" if len(self.hypotheses) > 1 else ""

    def saving(self) -> Iterator[str]:
        row, sizer = answer.rows_of(self.search)[0], self.search.sizer
        if row["saved"] is not None and row["saved_lower"] > 0:
            field = FIELDS[sizer.unknown]
            unit = (
                f"{self.case.unit} of follow-up".strip() if field == "follow_up" else sizer.unknown
            )
            saved = answer.number(row["saved"], field)
            yield f"The usual log-rank test would need about {saved} more {unit}."

    def method(self) -> Iterator[str]:
        sizer, size = self.search.sizer, self.search.first[2].size
        field, unknown = FIELDS[sizer.unknown], sizer.unknown
        what = "follow-up" if field == "follow_up" else f"number of {unknown}"
        limits = " to ".join(answer.number(end, field) for end in (size.lower, size.upper))
        unit = f" {self.case.unit}".rstrip() if field == "follow_up" else ""
        yield (
            f"The {what} was found by simulating whole trials, including their randomization, with "
            f"carsurv {version('carsurv')}; its 95% Monte Carlo interval is {limits}{unit}."
        )
        if self.case.is_fitted:
            yield "That interval does not include the error of the model of the earlier trial."
        if self.case.has_prior:
            yield citing("The assurance is the power averaged over the prior ({}).", OHAGAN)

    def excesses(self) -> Iterator[str]:
        """A protocol must not pass over a type I error that is too high."""
        alpha = self.search.sizer.level[1]
        for name, hypothesis in self.hypotheses.items():
            level = self.found.levels.get((self.first_test, name))
            if (
                level
                and level.rate > alpha
                and credibly_differs(level.rate, level.trials - level.failed, alpha)
            ):
                yield (
                    f"The type I error{self._for(hypothesis)} exceeds the significance level by "
                    "more than the simulation's error."
                )
