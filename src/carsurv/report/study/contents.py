"""What the report of a study file holds, and in what order.

Its account of what was simulated follows Morris, White and Crowther (2019).
"""

import math
import platform
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from carsurv.common.errors import counted
from carsurv.common.references import AALEN_JOHANSEN, OHAGAN
from carsurv.common.settings import short_text
from carsurv.common.text import joined
from carsurv.document.blocks import (
    Block,
    Code,
    Definitions,
    Document,
    Heading,
    Inline,
    Items,
    Link,
    Listing,
    Paragraph,
    Picture,
    Table,
    Text,
)
from carsurv.inference.statistics.competing import Incidence
from carsurv.inference.statistics.cox_model import Cox, CoxScore
from carsurv.inference.testing.registry import text_of
from carsurv.inference.testing.running import CREDIBLE
from carsurv.inference.testing.test import Test
from carsurv.report.study.details import PRESENTATIONS
from carsurv.report.study.drawing import Z
from carsurv.report.study.population import population_blocks
from carsurv.report.study.rate_tables import (
    difference_tables,
    failure_table,
    has_protocol_table,
    rate_tables,
    symbol_of,
)
from carsurv.report.study.results import StudyResults, level_text
from carsurv.report.study.words import paragraphs
from carsurv.report.tests import adjustment_methods
from carsurv.simulation.cases.case import OUTCOME_KEYS, Case
from carsurv.simulation.cases.expressions import Expression
from carsurv.simulation.study.model import DETAILS, Detail, StudyFile
from carsurv.simulation.study.warnings import result_warnings
from carsurv.simulation.theory.effects import Measure

_OUTCOMES = "Event time", "Censoring", "Competing event"
_PACKAGES = ("carsurv", "numpy", "scipy", "numba", "pyarrow", "snakemake")
_MARKS = Paragraph(
    "Under each rate stands its Monte Carlo standard error. A type I error more than "
    f"{CREDIBLE} standard errors from the level is marked as above ▲ or below ▽ it."
)
CasePictures = tuple[Sequence[Picture], int]
"""Each scenario's picture, and the number of scenarios that are not drawn."""


def table_anchor(results: StudyResults) -> str:
    return f"table-{results.name}"


def _aim(results: StudyResults) -> Text:
    study = results.study
    kinds = Measure.LEVEL, Measure.POWER, Measure.ASSURANCE
    aims = [measure.value for measure in kinds if measure in results.measures]
    aim = joined(aims or ["rejection rate"])
    tests, designs = counted(len(study.tests), "test"), counted(len(study.designs), "design")
    title = Link(results.title, table_anchor(results))
    return [title, f": to estimate the {aim} of {tests} under {designs}."]


def case_definitions(case: Case) -> Definitions:
    def code(expressions: Iterable[Expression | None] | None) -> str:
        return ", ".join(expression.text for expression in expressions or () if expression)

    fields = [("Population", Path(case.population.file).name if case.population else "")]
    fields += [(name, code([expression])) for name, expression in case.covariates.items()]
    fields.append(("Entry", code([case.entry_time])))
    fields += [(name, code([expression])) for name, expression in (case.times or {}).items()]
    for name, owner in {"": case, **(case.endpoints or {})}.items():
        for key, words in zip(OUTCOME_KEYS, _OUTCOMES, strict=True):
            fields.append((f"{words} of {name}" if name else words, code([getattr(owner, key)])))
    if accrual := case.accrual:
        fields += [("Accrual rates", code(accrual.rates)), ("Their breaks", code(accrual.breaks))]
    for k, cut in enumerate(cuts := case.analysis or (), 1):
        start = f"Cut {k}" if len(cuts) > 1 else "Cut"
        for name, values in (cut.events or {}).items():
            fields.append((f"{start} at {name} events".replace("  ", " "), code(values)))
        fields.append((f"{start} at date", code(cut.time)))
        fields.append((f"{start} after a follow-up of at least", code(cut.min_follow_up)))
    fields.append(("Strata", code(case.strata) or "none"))
    fields.append(("Working model", code(case.working_model) or "none"))
    return Definitions([(name, Code(text)) for name, text in fields if text])


def _values(values: Iterable[float]) -> str:
    texts = [short_text(value) for value in dict.fromkeys(values)]
    return ", ".join(texts if len(texts) <= 8 else [*texts[:3], "…", texts[-1]])


def _grid(results: StudyResults) -> str:
    study, parts = results.study, []
    for name, case in results.file.cases_of(results.name).items():
        of_case = [
            scenario.parameters for scenario in results.axes["scenario"] if scenario.name == name
        ]
        grids = (f" ({key} = {_values(values[key] for values in of_case)})" for key in of_case[0])
        parts.append((case.label or name) + "".join(grids))
    parts += [", ".join(map(results.file.design_label, study.designs)), f"n = {_values(study.n)}"]
    effect = "exp(θ), the hazard ratio," if results.effect_name == "HR" else results.effect_name
    if results.uses_theta:
        parts.append(f"{effect} = {_values(study.hazard_ratio or study.thetas)}")
    return f"{'; '.join(parts)}."


def _mechanisms(file: StudyFile, studies: Sequence[StudyResults]) -> Iterator[Block]:
    used, designs = file.restricted_to(*file.studies), list[tuple[Text, Text]]()
    yield Heading("Data-generating mechanisms", "mechanisms")
    yield Paragraph(
        "Patients are drawn from a case, assigned by a design in order of arrival, and followed to "
        "an event or to censoring. Designs and values of θ are compared on the same patients."
    )
    for name, case in used.cases.items():
        yield from (Heading(case.label or name, level=2), case_definitions(case))
    for name, design in used.designs.items():
        nu = "no ν" if design.nu is None else f"ν = {design.nu:.3g}"
        designs.append((design.label or name, [Code(str(design)), f"; {nu}"]))
    yield from (Heading("Designs", level=2), Definitions(designs))
    yield from (Heading("Grids", level=2), Definitions([(s.name, _grid(s)) for s in studies]))


def _estimands(studies: Sequence[StudyResults], details: Collection[Detail]) -> Iterator[Block]:
    yield Heading("Estimands", "estimands")
    theta = (
        "θ is the treatment effect as each case's event time uses it, and θ = 0 stands for that "
        "hypothesis. "
    )
    yield Paragraph(
        "The target is a null hypothesis: given the covariates, treatment does not change the "
        f"hazard of the event. {theta * any(study.uses_theta for study in studies)}A negative "
        "statistic means fewer events than expected on treatment."
    )
    margins = (
        f"{test.claim(study.levels[0][0])} against a true {estimand.name} of {short_text(margin)}"
        for study in studies
        for test in study.file.tests_of(study.name).values()
        if (margin := test.margin) and (estimand := test.statistic.estimand)
    )
    if claims := list(dict.fromkeys(margins)):
        yield Paragraph(
            f"A test with a margin is instead one of {joined(claims, 'or')}. Its rate is a type "
            "I error where its estimate's target is at the margin, whatever θ is."
        )
    if claims or "estimates" in details:
        yield Paragraph(
            "An estimate's target is its own value in a very large trial with the same follow-up "
            "and allocation. A hazard ratio that ignores a prognostic covariate lies nearer 1 than "
            "exp(θ)."
        )


def _tests(studies: Sequence[StudyResults]) -> Iterator[Definitions]:
    """Those that tables call by a symbol, and then those that they call by name."""
    symbols, names = dict[str, tuple[Text, Text]](), dict[str, tuple[Text, Text]]()
    for study in studies:
        for name, test in study.file.tests_of(study.name).items():
            if study.has_symbols:
                symbols[name] = symbol_of(test), [f"{test.label} (", Code(name), ")"]
            else:
                names[name] = test.label, Code(text_of(test))
    return (Definitions([*found.values()]) for found in (symbols, names) if found)


def _explanations(results: StudyResults) -> Iterator[str]:
    """Of the tests that were run, and of no others."""
    designs = [results.file.designs[name] for name in results.study.designs]
    design = max(designs, key=lambda design: design.nu != 1)
    for test in results.file.tests_of(results.name).values():
        statistic = test.statistic
        if isinstance(statistic, CoxScore):
            yield "Score tests use the case's working model, a Cox model with Breslow's ties."
        if isinstance(statistic, Cox):
            terms = "the working model's terms" if statistic.covariates else "no covariates"
            ties = (statistic.ties or "efron").capitalize()
            yield f"The {test.label} test is of a Cox model with {terms} and {ties}'s ties."
        yield statistic.explanation
        yield test.variance.explanation(design, f"{results.study.resamples:,}")


def _of_competing_events(tests: Sequence[Test]) -> Iterator[str]:
    yield "A competing event ends follow-up."
    if any(isinstance(test.statistic, Incidence) for test in tests):
        yield (
            "The incidence test compares the arms' cumulative incidences at one time "
            f"({AALEN_JOHANSEN})."
        )
    if not all(test.statistic.sees_competing_events for test in tests):
        yield "A test of the cause-specific hazard takes that event for censoring."


def _methods(studies: Sequence[StudyResults], details: Collection[Detail]) -> Iterator[Block]:
    tests = [test for study in studies for test in study.file.tests_of(study.name).values()]
    yield Heading("Methods", "methods")
    if sentences := dict.fromkeys(text for s in studies for text in _explanations(s) if text):
        yield Paragraph(" ".join(sentences))
    designs = (study.file.designs[name] for study in studies for name in study.study.designs)
    if adjustment := " ".join(adjustment_methods(tests, True, designs)):
        yield Paragraph(
            f"{adjustment} By default the covariates are the working model's terms. Adjustment "
            "leaves the estimand as it was."
        )
    yield from _tests(studies)
    if "looks" in details:
        yield Paragraph(
            "With interim analyses, alpha is spent by the share of the planned events (Lan and "
            "DeMets, 1983). Each simulated trial gets the bounds that its own correlation between "
            "the looks calls for."
        )
    if "hypotheses" in details or "bounds" in details:
        yield Paragraph(
            "A rejected hypothesis passes its alpha on along a weighted graph, and one that gains "
            "alpha has its bounds computed again at its new level (Maurer and Bretz, 2013). A "
            "trial goes on while any hypothesis can still be rejected."
        )
    if any(study.with_competing for study in studies):
        yield Paragraph(" ".join(_of_competing_events(tests)))
    if any(study.file.arms(study.name) > 2 for study in studies):
        yield Paragraph(
            "With several arms, each is compared with the control on the patients of those two "
            "alone. A test that allows for the design reruns its two-arm counterpart on them."
        )


def _runs(results: StudyResults) -> str:
    """The replicates, justified by the precision that they give."""
    study, alpha = results.study, min(alpha for _, alpha in results.levels)
    resamples = f" with {study.resamples:,} resamples" if results.resamples else ""
    levels = "; ".join(map(level_text, results.levels))
    of_level, of_power = (100 * math.sqrt(r * (1 - r) / study.replicates) for r in (alpha, 0.5))
    errors = {
        Measure.LEVEL: f"{of_level:.2g} points for a type I error of {short_text(100 * alpha)}%",
        Measure.POWER: f"at most {of_power:.2g} points for a power",
        Measure.ASSURANCE: f"at most {of_power:.2g} points for an assurance",
    }
    wanted = [text for measure, text in errors.items() if measure in results.measures]
    text = (
        f"{study.replicates:,} replicates{resamples}; {levels}. That many give a Monte Carlo "
        f"standard error of {joined(wanted or errors.values())}."
    )
    if Measure.LEVEL in results.measures and 100 * alpha > Z * of_level:
        low, high = (100 * alpha + sign * Z * of_level for sign in (-1, 1))
        text += (
            f" A test that has exactly its level shows {low:.2f}% to {high:.2f}%, 19 times in 20."
        )
    return text


def setting(
    file: StudyFile, studies: Sequence[StudyResults], details: Collection[Detail]
) -> Iterator[Block]:
    aims = list(map(_aim, studies))
    if file.imbalance:
        aims.append(f"{file.imbalance.title}: to estimate how well a design balances each stratum.")
    yield from (Heading("Aims", "aims"), Items(aims))
    yield from _mechanisms(file, studies)
    yield from _estimands(studies, details)
    yield from _methods(studies, details)
    yield Heading("Performance measures", "performance")
    yield Paragraph(
        "The rejection rate is a type I error where its hypothesis is true, and otherwise a power. "
        "It is a share r of the m replicates that did not fail, with Monte Carlo standard error "
        "√(r(1 − r)/m)."
    )
    if any(Measure.ASSURANCE in study.measures for study in studies):
        yield Paragraph(
            "Where each trial draws values from a prior, the power is averaged over that prior, "
            f"and is called an assurance ({OHAGAN})."
        )
    yield Definitions([(study.name, _runs(study)) for study in studies])


class ResultsWithFigure(NamedTuple):
    """One of a study's files of results, with the pages of its figure."""

    results: StudyResults
    pages: Sequence[Picture]


class Section(NamedTuple):
    """What the report shows of one study."""

    rates: ResultsWithFigure
    differences: pd.DataFrame | None = None
    details: Mapping[Detail, ResultsWithFigure] = {}


def _rate_tables(results: StudyResults) -> list[Table]:
    first, *others = (table for level in results.levels for table in rate_tables(results, level))
    return [replace(first, anchor=table_anchor(results)), *others]


def _results(sections: Sequence[Section], cases: CasePictures) -> Iterator[Block]:
    yield Heading("Results", "results")
    for (results, _), _, details in sections:
        yield Heading(title := results.title, level=2)
        yield from map(Paragraph, paragraphs(results, {k: d.results for k, d in details.items()}))
        yield from (Paragraph(f"Warning: {w}") for w in result_warnings(results.file, results.name))
        for table in _rate_tables(results) if has_protocol_table(results) else []:
            yield replace(table, is_under_heading=table.caption == title)
    if any(has_protocol_table(section.rates.results) for section in sections):
        yield _MARKS
    yield Heading("What was simulated", "pictures")
    yield Paragraph(
        "The curves are those of all patients together. Where covariates matter they are nearer to "
        "each other than a case's hazard ratio, which compares patients who are alike."
    )
    pictures, undrawn = cases
    yield from pictures
    if undrawn:
        yield Paragraph(f"{undrawn} further scenarios are not drawn.")
    yield from _populations([section.rates.results for section in sections])


def _populations(studies: Sequence[StudyResults]) -> Iterator[Block]:
    """Each case that has one, as its first study and scenario have it."""
    every = ((s, study) for study in reversed(studies) for s in reversed(study.axes["scenario"]))
    firsts = {s.name: (s, results.study.thetas[0]) for s, results in every if s.case.pool}
    for scenario, theta in reversed(firsts.values()):
        yield Heading(f"The population of {scenario.label}", level=2)
        yield from population_blocks(scenario, theta)


def _tables(sections: Sequence[Section], imbalance: Table | None) -> Iterator[Block]:
    tables, differences = [], []
    for (results, _), paired, _ in sections:
        tables += [] if has_protocol_table(results) else _rate_tables(results)
        differences += [] if paired is None else difference_tables(results, paired)
    if imbalance:
        tables.append(imbalance)
    if tables:
        yield from (Heading("Tables", "tables"), _MARKS)
        yield from tables
    if differences:
        yield Heading(f"Differences in {sections[0].rates.results.power_words}", "differences")
        yield Paragraph(
            "Tests and designs are compared on the same patients, so each difference has its own "
            "standard error, which stands under it."
        )
        yield from differences


def _detail(sections: Sequence[Section], detail: Detail) -> Iterator[Block]:
    presentation = PRESENTATIONS[detail]
    yield Heading(presentation.heading, detail)
    for rates, _, details in sections:
        if drawn := details.get(detail):
            yield from presentation.tables(rates.results, drawn.results)
            yield from drawn.pages


def _failures(studies: Sequence[StudyResults]) -> Iterator[Block]:
    for results in studies:
        if table := failure_table(results):
            yield from (Paragraph(f"In {results.title}:"), table)


def _repeating(file: StudyFile) -> Iterator[Block]:
    plugins = {n: code for study in file.studies for n, code in file.plugins(study).items()}
    how: list[Inline] = ["Save the study file below as ", Code("study.yaml"), " and run "]
    how.append(Code("carsurv run study.yaml --out DIR"))
    if plugins:
        how += [", with ", Code("--plugin"), " for each file of plug-ins"]
    versions = {"Python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
    versions |= {f"plug-in {name}": code for name, code in plugins.items()}
    yield Heading("Repeating it", "repeat")
    yield Paragraph([*how, ". The number of cores changes no result."])
    yield Definitions([("Seed", str(file.seed)), *versions.items()])
    yield Listing("The study file, with its defaults filled in", file.as_text())


def study_report(
    file: StudyFile, sections: Sequence[Section], imbalance: Table | None, cases: CasePictures
) -> Document:
    studies = [section.rates.results for section in sections]
    details = [
        detail for detail in DETAILS if any(detail in section.details for section in sections)
    ]
    blocks = [*_results(sections, cases)] if sections else []
    blocks += [*setting(file, studies, details), *_tables(sections, imbalance)]
    for detail in details:
        blocks += _detail(sections, detail)
    blocks.append(Heading("Figures", "figures"))
    for section in sections:
        blocks += section.rates.pages
    blocks.append(Heading("Failed replicates", "failures"))
    blocks += [*_failures(studies)] or [Paragraph("No replicate failed.")]
    return Document(file.title or "Simulation study", [*blocks, *_repeating(file)])
