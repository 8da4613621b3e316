"""A study's results at its first level, in sentences that can be pasted into a protocol."""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import product
from typing import Any

import pandas as pd

from carsurv.cases.case import Scenario
from carsurv.cases.schedule import accrual_values, planned_looks
from carsurv.common.settings import short_text
from carsurv.randomization.design import Design
from carsurv.report.results import StudyResults, level_text

# Past these, sentences give ranges or a few of the effects, and leave the rest to the tables.
_MOST_SETTINGS, _MOST_EFFECTS = 6, 3
_DESIGNS = {
    "simple": "simple randomization",
    "permuted_block": "permuted blocks",
    "biased_coin": "a biased coin",
    "big_stick": "the big stick design",
    "urn": "an urn design",
    "hu_hu": "Hu and Hu's design",
}


def _joined(items: Iterable[str], word: str = "and") -> str:
    *first, last = items
    return f"{', '.join(first)} {word} {last}" if first else last


def _test(results: StudyResults, test: str) -> str:
    return f"The {results.label('test', test).removesuffix(' test')} test"


def _effect(results: StudyResults, theta: float) -> str:
    study = results.study
    if study.hazard_ratio:
        return f"a hazard ratio of {study.effect_text(theta)}"
    return study.effect_label(theta)


def _randomized(scenario: Scenario, design: Design, n: int) -> str:
    ratio = Fraction(design.allocation / (1 - design.allocation)).limit_denominator(100)
    method = _DESIGNS.get(design.method, design.method)
    if design.nu != 1 and scenario.case.strata:
        method += f", balancing {_joined(each.text for each in scenario.case.strata)}"
    return f"{n:,} patients are randomized {ratio.numerator}:{ratio.denominator} by {method}."


def _recruited(scenario: Scenario) -> Iterator[str]:
    if (accrual := scenario.case.accrual) is not None:
        rates, breaks = ([*map(short_text, each)] for each in accrual_values(scenario, accrual))
        unit = scenario.case.unit
        changes = f", changing after {_joined(breaks)} {unit}" if breaks else ""
        yield f"They enter at {_joined(rates, 'and then')} per {unit.removesuffix('s')}{changes}."


def _analysed(results: StudyResults, scenario: Scenario) -> Iterator[str]:
    looks, study, level = planned_looks(scenario), results.study, results.levels[0]
    times = []
    if looks[-1].events:
        times.append(f"at {_joined(dict.fromkeys(f'{look.events:,}' for look in looks))} events")
    if looks[-1].date:
        dates, unit = (
            _joined(dict.fromkeys(short_text(each.date or 0) for each in looks)),
            scenario.case.unit,
        )
        times.append(f"after {dates} {unit}" if unit else f"at time {dates}")
    if times:
        which = ", whichever is first" if len(times) > 1 else ""
        yield f"The data are analysed {' or '.join(times)}{which}."
    spending = f", with {study.rule.spending}" if len(looks) > 1 else ""
    yield f"Tests are {level_text(level)}{spending}."
    if futility := study.futility:
        rules = [(futility.text(k, level[0]), k + 1) for k in range(len(looks) - 1)]
        if met := [f"{rule} at look {look}" for rule, look in rules if rule]:
            yield (
                f"The trial stops for futility if {_joined(met, 'or')}. That rule does not bind, "
                "but the figures assume that it is followed."
            )


def _rate(row: Any) -> str:
    return "undefined" if math.isnan(row.rate) else f"{row.rate:.1%}"


def _at_end(row: Any, unit: str) -> str:
    parts = [] if math.isnan(row.mean_events) else [f"{row.mean_events:,.0f} events"]
    if not math.isnan(row.mean_duration):
        parts.append(f"a duration of {row.mean_duration:,.1f} {unit}".strip())
    return f", with on average {_joined(parts)}" if parts else ""


def some_effects(thetas: Iterable[float]) -> list[float]:
    """Those that are not 0, or if they are many, the first, the middle and the last."""
    effects = [theta for theta in thetas if theta]
    if len(effects) <= _MOST_EFFECTS:
        return effects
    return [effects[0], effects[len(effects) // 2], effects[-1]]


def _of_test(results: StudyResults, scenario: Scenario, design: str, n: int, test: str) -> str:
    def row(theta: float) -> Any:
        return results.row(results.levels[0], scenario, design, n, theta, test)

    thetas, unit = results.study.thetas, scenario.case.unit
    clauses = [
        f"{_rate(row(theta))} at {_effect(results, theta)}{_at_end(row(theta), unit)}"
        for theta in some_effects(thetas)
    ]
    sentences = (
        [f"{_test(results, test)} has a power of {'; and of '.join(clauses)}."] if clauses else []
    )
    if 0 in thetas:
        subject = "It" if clauses else _test(results, test)
        sentences.append(f"{subject} has a type I error of {_rate(row(0))}{_at_end(row(0), unit)}.")
    if results.lacks_nu(design, test):
        sentences.append("Under this design it is valid only if its model is right.")
    return " ".join(sentences)


def _of_setting(results: StudyResults, scenario: Scenario, design: str, n: int) -> Iterator[str]:
    name = scenario.label
    if len(results.axes["design"]) > 1:
        name += f"; {results.label('design', design)}"
    plan = _randomized(scenario, results.file.designs[design], n)
    yield " ".join([f"{name}: {plan}", *_recruited(scenario), *_analysed(results, scenario)])
    for test in results.file.tests_under(results.name, design):
        yield _of_test(results, scenario, design, n, test)


def _span(values: pd.Series, form: str) -> str:
    ends = (format(each, form) for each in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends)) if values.notna().any() else "undefined"


def _in_ranges(results: StudyResults, rows: pd.DataFrame, settings: int) -> Iterator[str]:
    sentences = [f"There are {settings:,} settings, with tests {level_text(results.levels[0])}."]
    for test, its in rows.groupby("test", sort=False):
        null, effects, clauses = its[its["theta"] == 0], its[its["theta"] != 0], []
        if len(null):
            clauses.append(f"a type I error of {_span(null['rate'], '.1%')}")
        if len(effects):
            low, high = effects["theta"].min(), effects["theta"].max()
            up_to = "" if low == high else f" to {results.study.effect_text(high)}"
            power = _span(effects["rate"], ".1%")
            clauses.append(f"a power of {power} at {_effect(results, low)}{up_to}")
        sentences.append(f"{_test(results, str(test))} has {', and '.join(clauses)}.")
    sentences.append(f"Trials have on average {_span(rows['mean_events'], ',.0f')} events.")
    if rows["mean_duration"].notna().any():
        sentences.append(f"Their mean duration is {_span(rows['mean_duration'], ',.1f')}.")
    yield " ".join(sentences)


def _reliability(results: StudyResults, rows: pd.DataFrame, looks: pd.DataFrame | None) -> str:
    text = f"Each figure is from {results.study.replicates:,} simulated trials"
    if rows["mcse"].notna().any():
        text += (
            f", and each rate's Monte Carlo error is at most {100 * rows['mcse'].max():.2g} points"
        )
    if failed := rows["failed"].max():
        text += f". Up to {failed:,} of them failed, and the figures are those of the others"
    if looks is not None and (passed := looks["failed"].max()) > failed:
        text += f". In up to {passed:,} an interim look had no statistic, and was passed over"
    return text + "."


def paragraphs(results: StudyResults, looks: pd.DataFrame | None = None) -> list[str]:
    rows = results.at_level(results.levels[0])
    settings = list(product(*(results.axes[axis] for axis in ("scenario", "design", "n"))))
    if len(settings) > _MOST_SETTINGS:
        texts = list(_in_ranges(results, rows, len(settings)))
    else:
        texts = [text for setting in settings for text in _of_setting(results, *setting)]
    return [*texts, _reliability(results, rows, looks)]
