"""A study's results in sentences for a protocol, and as plain text for the end of a run."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from carsurv.common.text import joined, printable, rounded
from carsurv.decisions.hypotheses import ALL
from carsurv.document.blocks import Table
from carsurv.document.terminal import terminal_text
from carsurv.report.study.plan_words import a_few, compared, plan_sentences
from carsurv.report.study.rate_tables import comparison_table, rate_tables
from carsurv.report.study.results import Details, StudyResults, by_comparison, level_text
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.theory.effects import Measure

# Past so many paragraphs on tests, ranges take their place. A protocol may need more of them.
_MOST_PARAGRAPHS, _MOST_IN_PROTOCOL = 8, 24
_RATES = {
    Measure.LEVEL: "a type I error",
    Measure.POWER: "a power",
    Measure.ASSURANCE: "an assurance",
    Measure.BEYOND: "a rejection rate, beyond its margin,",
    Measure.UNKNOWN: "a rejection rate",
}
MOST_PRINTED_ROWS = 45


def test_words(results: StudyResults, test: str) -> str:
    return f"{results.label('test', test).removesuffix(' test')} test"


def _test(results: StudyResults, test: str) -> str:
    return f"The {test_words(results, test)}"


def effect_words(results: StudyResults, theta: float) -> str:
    if results.effect_name == "HR":
        return f"a hazard ratio of {results.study.effect_text(theta)}"
    return results.effect_label(theta)


def _at_end(row: Any, case: Case) -> str:
    events, unit = f"{case.counted_endpoint} events".strip(), case.unit
    parts = [] if math.isnan(row.mean_events) else [f"{rounded(row.mean_events, ',.0f')} {events}"]
    if not math.isnan(row.mean_duration):
        parts.append(f"a duration of {rounded(row.mean_duration, ',.1f')} {unit}".strip())
    return f", with on average {joined(parts)}" if parts else ""


def _at(results: StudyResults, test: str, measure: Measure, rows: Sequence[Any]) -> str:
    """Where a test has the rates of these rows, which are of one θ."""
    estimand, margin = results.tests[test].statistic.estimand, results.tests[test].margin
    at = f" at {effect_words(results, rows[0].theta)}" if results.uses_theta else ""
    if margin is None or estimand is None or results.has_hypotheses or measure is Measure.ASSURANCE:
        is_one_of_several = measure.is_power and len(results.study.thetas) > 1
        return at if rows[0].theta or is_one_of_several else ""
    ends = (results.truth_text(end(rows, key=lambda row: row.truth)) for end in (min, max))
    return f"{at} (true {estimand.name} {' to '.join(dict.fromkeys(ends))})"


def _rate_name(results: StudyResults, test: str, measure: Measure) -> str:
    if results.has_hypotheses:
        return _RATES[measure]
    if measure.is_power and (margin_test := results.tests[test]).margin is not None:
        return f"{_RATES[measure]} to show {margin_test.claim(results.levels[0][0])}"
    return _RATES[measure]


def _without_futility(results: StudyResults, measure: Measure, row: Any) -> str:
    if not (results.has_futility and measure is Measure.LEVEL):
        return ""
    return f" ({rounded(row.rate_without_futility, '.1%')} if the futility rule is ignored)"


def _by_arm(row: Any, comparisons: StudyResults | None) -> str:
    if comparisons is None:
        return ""
    rates = []
    for key, other in comparisons.comparisons_of(row).items():
        kind = "" if (measure := comparisons.measure(other)).is_power else _RATES[measure]
        rate = f"{rounded(other.rate, '.1%')} for {comparisons.comparison_label(key)}"
        rates.append(f"{kind} of {rate}" if kind and key != ALL else rate)
    return f" ({joined(rates)})" if len(rates) > 1 else ""


def _of_test(
    results: StudyResults, details: Details, scenario: Scenario, design: str, n: int, test: str
) -> str:
    level, facts, failed = results.levels[0], [], []
    rows = [results.row(level, scenario, design, n, theta, test) for theta in results.study.thetas]
    for measure in Measure:
        comparisons = by_comparison(details) if measure.is_power else None
        of_measure = a_few([row for row in rows if results.measure(row) is measure])
        failed += [effect_words(results, row.theta) for row in of_measure if math.isnan(row.rate)]
        if rates := [
            rounded(row.rate, ".1%")
            + _without_futility(results, measure, row)
            + _by_arm(row, comparisons)
            + _at(results, test, measure, [row])
            + _at_end(row, scenario.case)
            for row in of_measure
            if not math.isnan(row.rate)
        ]:
            facts.append(f"has {_rate_name(results, test, measure)} of {'; and of '.join(rates)}")
    facts += [f"failed in every trial at {joined(failed)}"] if failed else []
    sentences = [f"{'It' if k else _test(results, test)} {fact}." for k, fact in enumerate(facts)]
    if results.lacks_nu(design, test):
        sentences.append("Under this design it is valid only if its model is right.")
    return " ".join(sentences)


def _of_setting(
    results: StudyResults, details: Details, scenario: Scenario, design: str, n: int
) -> Iterator[str]:
    name = scenario.label
    if len(results.axes["design"]) > 1:
        name += f"; {results.label('design', design)}"
    yield " ".join(
        [f"{name}:", *plan_sentences(results, scenario, results.file.designs[design], n)]
    )
    for test in results.file.tests_under(results.name, design):
        yield _of_test(results, details, scenario, design, n, test)


def _span(values: pd.Series, form: str) -> str:
    ends = (rounded(end, form) for end in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends)) if values.notna().any() else "undefined"


def _ranges_of(results: StudyResults, test: str, rows: pd.DataFrame) -> Iterator[str]:
    found: dict[Measure, dict[float, list[Any]]] = {rate: defaultdict(list) for rate in _RATES}
    for row in rows[rows["test"] == test].itertuples():
        found[results.measure(row)][row.theta].append(row)
    for measure, by_theta in found.items():
        if spans := [
            _span(pd.Series([row.rate for row in of_theta]), ".1%")
            + _at(results, test, measure, of_theta)
            for of_theta in a_few(list(by_theta.values()))
        ]:
            yield f"{_rate_name(results, test, measure)} of {joined(spans)}"


def _in_ranges(results: StudyResults, rows: pd.DataFrame, settings: int) -> Iterator[str]:
    yield f"There are {settings:,} settings, with tests {level_text(results.levels[0])}."
    yield from compared(results)
    for test in dict.fromkeys(rows["test"]):
        yield f"{_test(results, test)} has {', and '.join(_ranges_of(results, test, rows))}."
    yield f"Trials have on average {_span(rows['mean_events'], ',.0f')} {results.events_text}."
    if rows["mean_duration"].notna().any():
        durations = _span(rows["mean_duration"], ",.1f")
        yield f"Their {results.with_unit('mean duration')} is {durations}."


def passed_over(looks: StudyResults | None) -> list[str]:
    """A sentence on the interim looks with no statistic, if there were any."""
    if looks is None:
        return []
    last = looks.summary["case"].map(lambda name: looks.file.cases[name].looks)
    most = looks.summary.loc[looks.summary["look"] < last, "failed"].max()
    text = f"In up to {most:,} trials an interim look had no statistic, and was passed over."
    return [text] if most else []


def _reliability(results: StudyResults, rows: pd.DataFrame) -> Iterator[str]:
    yield f"Each figure is from {results.study.replicates:,} simulated trials."
    if (error := 100 * rows["mcse"].max()) > 0:
        yield f"A rate's Monte Carlo standard error is at most {error:.2g} points."
    if failed := rows["failed"].max():
        yield f"Up to {failed:,} trials failed, and the figures are those of the others."


def paragraphs(results: StudyResults, details: Details) -> list[str]:
    rows = results.at_level(results.levels[0])
    settings = list(product(*(results.axes[axis] for axis in ("scenario", "design", "n"))))
    most = _MOST_IN_PROTOCOL if results.is_protocol else _MOST_PARAGRAPHS
    if len(settings) > 1 and len(settings) * len(results.tests) > most:
        texts = [" ".join(_in_ranges(results, rows, len(settings)))]
    else:
        texts = [text for setting in settings for text in _of_setting(results, details, *setting)]
    return [*texts, " ".join([*_reliability(results, rows), *passed_over(details.get("looks"))])]


def short_tables(
    results: StudyResults, comparisons: StudyResults | None, most_rows: int
) -> list[Table]:
    """The rates at the first level, unless they would be long."""
    if len(results.summary) / len(results.levels) / len(results.tests) > most_rows:
        return []
    if comparisons:
        return [comparison_table(results, comparisons, results.levels[0])]
    return rate_tables(results, results.levels[0])


def study_text(results: StudyResults, table_path: str, details: Details) -> str:
    """The table if it is short, and where the whole of it is."""
    failed = results.summary["failed"].any()
    where = f"{table_path} has the {'table and the failed replicates' if failed else 'table'}."
    others = passed_over(details.get("looks"))
    others += [
        f"{Path(table_path).with_name(f'{detail}.md')} has the {detail}." for detail in details
    ]
    if not (tables := short_tables(results, by_comparison(details), MOST_PRINTED_ROWS)):
        return "\n  ".join([printable(results.title), where, *others])
    if failed or by_comparison(details) or len(results.levels) > 1:
        others.insert(0, where)
    return "\n".join([terminal_text(tables), *others])
