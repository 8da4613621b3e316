"""A protocol's section on the sample size, for the first design and test of a search."""

from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version

from carsurv.cases.scenario import Scenario
from carsurv.common.text import joined
from carsurv.document.blocks import Block, Definitions, Document, Heading, Listing, Paragraph
from carsurv.document.inline import Text
from carsurv.document.numbering import Numbering
from carsurv.document.table import Table, entry_text
from carsurv.inference.testing.naming import text_of
from carsurv.inference.testing.registry import TESTS
from carsurv.randomization.words import settings_text
from carsurv.reading.columns.covariates import column_of
from carsurv.report.size import answer
from carsurv.report.size.bounds import bound_table
from carsurv.report.size.sensitivity import sensitivity_picture, sensitivity_table
from carsurv.report.study import assumptions, plan_words
from carsurv.report.study.results import StudyResults, level_text
from carsurv.report.study.setting import case_definitions
from carsurv.report.study.words import effect_words, test_words
from carsurv.simulation.sizing.answers import Search
from carsurv.simulation.sizing.search import FIELDS
from carsurv.simulation.sizing.sensitivity import Sensitivity
from carsurv.theory.effects import Contrast
from carsurv.theory.margins import quick_standing
from carsurv.theory.outlook import Outlook

# So many answers fit side by side.
_MOST_ACROSS = 4


def _lead(search: Search, trial: StudyResults) -> Iterator[str]:
    sizer, (_, test, (size, *_)) = search.sizer, search.first
    case = sizer.scenario.case
    yield (
        f"With {size.n:,} patients and {size.events:,} {trial.events_text}, the "
        f"{test_words(trial, test)} has {100 * sizer.power:g}% power at "
        f"{effect_words(trial, sizer.theta)}, {level_text(sizer.level)}."
    )
    yield from answer.goal_sentences(search)
    if case.analysis:
        end = assumptions.time_text(size.recruitment + size.follow_up, case)
        yield f"The last analysis is expected {end} after the start."


def _savings(search: Search, trial: StudyResults) -> Iterator[str]:
    sizer, design, field = search.sizer, search.first[0], FIELDS[search.sizer.unknown]
    unit = f"{sizer.scenario.case.unit} of follow-up" if field == "follow_up" else sizer.unknown
    for row in answer.rows_of(search):
        if row["design"] == design and row["saved"] is not None:
            keys = "saved", "saved_lower", "saved_upper"
            saved, low, high = (answer.number(row[key], field) for key in keys)
            test, amount = test_words(trial, row["test"]), f"{saved} {unit.strip()}"
            interval = f"95% Monte Carlo interval {low} to {high}"
            if row["saved_lower"] > 0:
                yield f"Against the usual log-rank test, the {test} saves {amount} ({interval})."
            else:
                yield f"The {test} shows no saving ({amount}; {interval})."


def _overall_ratios(trial: StudyResults, scenario: Scenario) -> Iterator[str]:
    """What the trial will estimate, which a delay or the covariates take nearer to 1."""
    shares, study = trial.file.designs[trial.study.designs[0]].shares, trial.study
    logrank, ratios = TESTS["logrank"], []
    for each in trial.hypotheses.values():
        cell = scenario, trial.file.seed, study.n[0], study.thetas[0]
        found = quick_standing(logrank, "less", *cell, [Contrast.of(shares, each)])
        whose = f" for {each.label}" if len(trial.hypotheses) > 1 else ""
        ratios += [f"{ratio:.2f}{whose}"] if (ratio := found.reported[0]) > 0 else []
    if ratios:
        yield f"A Cox model of treatment alone would estimate about {joined(ratios)}."


def _test_sentence(trial: StudyResults, name: str, scenario: Scenario) -> str:
    test, case, parts = trial.tests[name], scenario.case, []
    terms = test.terms or [each.text for each in case.working_model]
    names = dict.fromkeys(map(column_of, [*(each.text for each in case.strata), *terms]))
    if test.adjusted and names:
        parts.append(f"is adjusted for {joined(names)}")
    if test.resamples:
        parts.append(f"allows for the design by {trial.study.resamples:,} reruns or resamples")
    if test.margin is not None:
        parts.append(f"is of {test.claim(trial.levels[0][0])}, with a margin of {test.margin:g}")
    if text_of(test) == "logrank":
        parts.append("takes no account of the design or the covariates")
    it = f"; it {joined(parts)}" if parts else ""
    return f"The {test_words(trial, name)} is {text_of(test)} in carsurv{it}."


def _assumptions(search: Search, trial: StudyResults) -> Definitions:
    [scenario], [n] = trial.axes["scenario"], trial.study.n
    design, size = trial.file.designs[search.first[0]], search.first[2].size
    outlook, case = Outlook(scenario, search.sizer.theta, design.arms), scenario.case
    recruited = [*plan_words.recruited(scenario)] or ["All patients enter at once."]
    if case.accrual:
        recruited.append(f"Recruitment takes {assumptions.time_text(size.recruitment, case)}.")
    settings = [f"Its settings are {text}." for text in [settings_text(design)] if text]
    topics = {
        "Patients": [*plan_words.drawn_from(scenario)],
        "Survival": assumptions.survival_sentences(outlook),
        "Effect": [*assumptions.effect_sentences(outlook), *_overall_ratios(trial, scenario)],
        "Accrual": recruited,
        "Dropout": assumptions.dropout_sentences(outlook),
        "Randomization": [plan_words.randomized(scenario, design, n), *settings],
        "Analysis": [*plan_words.analysed(trial, scenario)],
        "Tests": [_test_sentence(trial, name, scenario) for name in trial.tests],
    }
    pairs: list[tuple[Text, Text]] = [(k, " ".join(its)) for k, its in topics.items() if its]
    return Definitions(pairs)


def _sizes(search: Search, trial: StudyResults) -> Iterator[Block]:
    def names(design: str, test: str) -> dict[str, str]:
        label = trial.test_label(test) if test in trial.tests else search.file.test(test).label
        several = len(search.tests) > 1
        return ({"Design": search.file.design_label(design)} if several else {}) | {"Test": label}

    sizer = search.sizer
    held = f"The search for the {sizer.unknown} held fixed {'; '.join(search.held_fixed())}."
    if savings := " ".join(_savings(search, trial)):
        yield Paragraph(savings)
    unit = f" Times are in {unit}." if (unit := sizer.scenario.case.unit) else ""
    caption = f"The trial that each test needs for {100 * sizer.power:g}% power"
    notes = [" ".join(answer.remarks(search)) + unit, held]
    table = answer.size_table(search, names)
    if len(table.rows) <= _MOST_ACROSS:
        columns = zip(table.headings, *table.rows, strict=True)
        table = Table.of_rows("", [[*map(entry_text, each)] for each in columns])
    yield replace(table, caption=caption, notes=notes)


def _method(search: Search, trial: StudyResults) -> Iterator[Block]:
    [scenario], fitted = trial.axes["scenario"], search.sizer.scenario.case.is_fitted
    yield Paragraph(
        f"Whole trials were simulated with carsurv {version('carsurv')}, from the seed "
        f"{trial.file.seed}: {trial.study.replicates:,} at the size that was found. At each size, "
        "all the tests analysed the same trials. The intervals show the error of the simulation"
        f"{', and not that of the model that was fitted to the file' if fitted else ''}. On tests "
        "under covariate-adaptive randomization, see Ye and Shao (2020); on adjustment, Lu and "
        "Tsiatis (2008); and on spending, Lan and DeMets (1983)."
    )
    yield case_definitions(scenario.case)
    yield Listing("The trial that was found, as a study file", trial.file.as_text())


def _blocks(search: Search, trial: StudyResults, weaker: Sensitivity) -> Iterator[Block]:
    [scenario] = trial.axes["scenario"]
    yield Paragraph(" ".join(_lead(search, trial)), "lead")
    yield from (Paragraph(f"Warning: {each}") for each in search.extrapolations())
    yield from (Heading("Assumptions", "assumptions"), _assumptions(search, trial))
    yield Heading("Sample size", "size")
    yield from _sizes(search, trial)
    if scenario.case.looks > 1:
        yield from (Heading("Interim analyses", "bounds"), bound_table(trial, search.sizer))
    yield from (Heading("If the assumptions fail", "weaker"), sensitivity_table(trial, weaker))
    yield sensitivity_picture(trial, weaker, search.sizer.power)
    if scenario.case.pool:
        from carsurv.report.study.population import population_blocks

        yield Heading("The earlier trial", "population")
        yield from population_blocks(scenario, search.sizer.theta)
    yield Heading("Method", "method")
    yield from _method(search, trial)


def protocol_section(search: Search, weaker: Sensitivity) -> Document:
    trial = answer.first_trial(search)
    title = f"Sample size: {search.file.title or search.sizer.scenario.label}"
    return Document(title, Numbering()(_blocks(search, trial, weaker)))
