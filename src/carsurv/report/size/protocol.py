"""A protocol's section on the sample size, with its bounds and weaker assumptions."""

import math
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version
from itertools import groupby
from types import SimpleNamespace

from matplotlib.figure import Figure

from carsurv.common.errors import shorten
from carsurv.common.style import curve_style, figure_style, png_of
from carsurv.common.text import joined, rounded
from carsurv.data.columns.covariates import column_of
from carsurv.decisions.hypotheses import percent_text
from carsurv.decisions.stopping import bound_pvalue_text, bound_text
from carsurv.document.blocks import (
    Block,
    Definitions,
    Document,
    Entry,
    Heading,
    Listing,
    Numbering,
    Paragraph,
    Picture,
    Rate,
    Table,
    Text,
    entry_text,
)
from carsurv.inference.testing.registry import TESTS, text_of
from carsurv.randomization.registry import settings_text
from carsurv.report.adjustment import adjustment_methods
from carsurv.report.size import answer
from carsurv.report.study import plan_words
from carsurv.report.study.contents import case_definitions
from carsurv.report.study.drawing import WIDTH
from carsurv.report.study.population import population_blocks
from carsurv.report.study.rate_tables import number_or_dash, without_repeats
from carsurv.report.study.results import StudyResults, level_text
from carsurv.report.study.words import effect_words, test_words
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.sizing.answers import Sensitivity, SizeSearch
from carsurv.simulation.sizing.search import FIELDS, Power, Sizer
from carsurv.simulation.study.grid import cells
from carsurv.simulation.summaries.looks import Bounds, Looks
from carsurv.simulation.summaries.rows import Row, families_of
from carsurv.simulation.theory.effects import Contrast, quick_true_effect
from carsurv.simulation.theory.expectations import AssumedTimes

_STRENGTHS = {1: "as assumed", 0.5: "half as predictive", 0: "not predictive"}
# So many answers fit side by side.
_MOST_ACROSS = 4


def _comparison(row: Row) -> str:
    return row.get("hypothesis") or f"arm {row.get('arm', 1)}"


def _rows(trial: StudyResults, sizer: Sizer) -> list[Row]:
    """Each bound, with what is known of its look."""
    study = trial.study.model_copy(update={"tests": trial.study.tests[:1]})
    file = trial.file.model_copy(update={"studies": {trial.name: study}})
    [cell] = cells(file, trial.name)
    bounds, looks = Bounds(file, trial.name), Looks(file, trial.name)
    for batch in sizer.across_batches(cell, lambda batch: batch.with_cell(None)):
        batch = batch.with_cell(cell)
        bounds.add(batch, families := families_of(batch))
        looks.add(batch, families)
    by_look = {(_comparison(row), row["look"]): row for row in looks.rows()}
    return [
        by_look[_comparison(row), row["look"]] | row for row in bounds.rows() if row["level"] > 0
    ]


def _cells(trial: StudyResults, row: Row) -> dict[str, Entry]:
    side, hypothesis = trial.levels[0][0], trial.hypothesis_of(SimpleNamespace(**row))
    is_interim = row["look"] <= hypothesis.last_look(trial.file.looks(trial.name))
    futile = hypothesis.futility and is_interim and hypothesis.futility.text(row["look"] - 1, side)
    found: dict[str, Entry] = {
        "Look": str(row["look"]),
        "Events": number_or_dash(row["mean_events"], ",.0f"),
        "Information fraction": rounded(row["share_of_events"], ".1%"),
        trial.with_unit("Expected date"): number_or_dash(row["mean_time"], ",.1f"),
        "Cumulative alpha": percent_text(row["spent"], 3),
        "Bound": bound_text(row["bound"], side),
        "as p": bound_pvalue_text(row["bound_p"]),
        "as HR": number_or_dash(row["bound_hazard_ratio"], ".3f"),
    }
    if trial.has_futility:
        found["Futile if"] = futile or "–"
    if len(trial.hypotheses) == 1:
        return found | {"Chance of crossing": number_or_dash(row["efficacy"], ".1%")}
    return {"Hypothesis": str(hypothesis.label), "Alpha held": percent_text(row["level"])} | found


def bound_table(trial: StudyResults, sizer: Sizer) -> Table:
    rows = _rows(trial, sizer)
    blocks = [
        [[*_cells(trial, row).values()] for row in at_level]
        for _, at_level in groupby(rows, lambda row: (_comparison(row), row["level"]))
    ]
    note = (
        f"With {trial.spending_text}. The information fraction is the share of the planned events. "
        "Each bound is shown as z, as a nominal p-value, and as the estimated hazard ratio (HR) "
        "that would about reach it. The trial's own bounds will be computed from the events and "
        "the correlations that it has at each look."
    )
    headings = [*_cells(trial, rows[0])]
    caption = f"Efficacy bounds of the {trial.test_label(trial.study.tests[0])} test"
    table = Table.of_rows(caption, [headings], headings.index("Look") + 1)
    return replace(table, blocks=blocks, notes=[note])


def _effect(trial: StudyResults, theta: float) -> float:
    return math.exp(theta) if trial.study.hazard_ratio else theta


def sensitivity_table(trial: StudyResults, found: Sensitivity) -> Table:
    def entries(powers: dict[str, Power]) -> list[Entry]:
        return [Rate(100 * p.rate, 100 * p.mcse, "‡" * bool(p.failed)) for p in powers.values()]

    blocks = []
    for strength, places in groupby(found.powers, lambda place: place[0]):
        name, thetas = _STRENGTHS[strength].capitalize(), [theta for _, theta in places]
        rows = [
            [name, f"{_effect(trial, theta):z.3g}", *entries(found.powers[strength, theta])]
            for theta in thetas
        ]
        blocks.append(without_repeats(rows, 1))
    notes = ["Under each power stands its Monte Carlo standard error."]
    if has_covariates := len(blocks) > 1:
        notes.append(
            "For weaker covariates, some patients' outcomes follow the covariates of another "
            "patient. Each arm's survival stays the same, and the covariates explain half as much "
            "of it, or none."
        )
    if trial.has_hypotheses and any(hypothesis.where for hypothesis in trial.hypotheses.values()):
        notes.append("A hypothesis's population then also tells less about who benefits.")
    if found.levels:
        blocks.append(
            [["As assumed", f"{_effect(trial, 0):g} (no effect)", *entries(found.levels)]]
        )
        obeyed = ", if the futility rule is followed" if trial.has_futility else ""
        notes.append(f"The last row is the type I error{obeyed}.")
    stubs, first = ["Covariates", trial.heading("theta")], 0 if has_covariates else 1
    table = Table(
        f"Power (%) of the trial with {trial.study.n[0]:,} patients, under weaker assumptions",
        stubs[first:],
        [trial.test_label(test) for test in trial.study.tests],
        [[row[first:] for row in block] for block in blocks],
        notes=notes,
    )
    if any(isinstance(entry, Rate) and entry.marks for entry in table.entries):
        table.notes.append("‡ Some trials have no statistic, and count against the power.")
    return table


def sensitivity_picture(trial: StudyResults, found: Sensitivity, target: float) -> Picture:
    strengths, thetas = (list(dict.fromkeys(values)) for values in zip(*found.powers, strict=True))
    tests, effects = trial.study.tests, [_effect(trial, theta) for theta in thetas]
    with figure_style():
        figure = Figure(figsize=(WIDTH, 2.9), layout="constrained")
        [panels] = figure.subplots(1, len(strengths), sharey=True, squeeze=False)
        for ax, strength in zip(panels, strengths, strict=True):
            for k, test in enumerate(tests):
                rates = [100 * found.powers[strength, theta][test].rate for theta in thetas]
                label = textwrap.fill(shorten(trial.test_label(test), 60), 32)
                ax.plot(effects, rates, label=label, **curve_style(k, len(tests)))
            ax.axhline(100 * target, color="0.4", linestyle=":", linewidth=0.9, label="target")
            ax.set_xticks(effects, [f"{effect:z.3g}" for effect in effects])
            ax.set_title(f"Covariates {_STRENGTHS[strength]}" if len(strengths) > 1 else "")
            ax.set_xlabel(trial.effect_axis)
            ax.grid(axis="y")
        panels[0].set_ylabel("Power (%)")
        figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
        return Picture(png_of(figure), "Power as the effect and the covariates weaken")


def _lead(search: SizeSearch, trial: StudyResults) -> Iterator[str]:
    sizer, (_, test, (size, *_)) = search.sizer, search.first
    case = sizer.scenario.case
    yield (
        f"With {size.n:,} patients and {size.events:,} {trial.events_text}, the "
        f"{test_words(trial, test)} has {100 * sizer.power:g}% power at "
        f"{effect_words(trial, sizer.theta)}, {level_text(sizer.level)}."
    )
    yield from answer.goal_sentences(search)
    if case.analysis:
        end = plan_words.time_text(size.recruitment + size.follow_up, case)
        yield f"The last analysis is expected {end} after the start."


def _savings(search: SizeSearch, trial: StudyResults) -> Iterator[str]:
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
    for hypothesis in trial.hypotheses.values():
        cell = scenario, trial.file.seed, study.n[0], study.thetas[0]
        found = quick_true_effect(logrank, "less", *cell, [Contrast.of(shares, hypothesis)])
        whose = f" for {hypothesis.label}" if len(trial.hypotheses) > 1 else ""
        ratios += [f"{ratio:.2f}{whose}"] if (ratio := found.reported[0]) > 0 else []
    if ratios:
        yield f"A Cox model of treatment alone would estimate about {joined(ratios)}."


def _test_sentence(trial: StudyResults, name: str, scenario: Scenario) -> str:
    test, case, parts = trial.tests[name], scenario.case, []
    terms = test.terms or [expression.text for expression in case.working_model]
    names = dict.fromkeys(map(column_of, [*(stratum.text for stratum in case.strata), *terms]))
    if test.adjusted and names:
        parts.append(f"is {'flexibly ' * test.flexible}adjusted for {joined(names)}")
    if test.resamples:
        parts.append(f"allows for the design by {trial.study.resamples:,} reruns or resamples")
    if test.margin is not None:
        parts.append(f"is of {test.claim(trial.levels[0][0])}, with a margin of {test.margin:g}")
    if text_of(test) == "logrank":
        parts.append("takes no account of the design or the covariates")
    it = f"; it {joined(parts)}" if parts else ""
    return f"The {test_words(trial, name)} is {text_of(test)} in carsurv{it}."


def _assumptions(search: SizeSearch, trial: StudyResults) -> Definitions:
    [scenario], [n] = trial.axes["scenario"], trial.study.n
    design, size = trial.file.designs[search.first[0]], search.first[2].size
    assumed_times, case = AssumedTimes(scenario, search.sizer.theta, design.arms), scenario.case
    recruited = [*plan_words.recruited(scenario)] or ["All patients enter at once."]
    if case.accrual:
        recruited.append(f"Recruitment takes {plan_words.time_text(size.recruitment, case)}.")
    settings = [f"Its settings are {text}." for text in [settings_text(design)] if text]
    flexible = [test for test in trial.tests.values() if test.flexible]
    topics = {
        "Patients": [*plan_words.drawn_from(scenario)],
        "Survival": plan_words.survival_sentences(assumed_times),
        "Effect": [*plan_words.effect_sentences(assumed_times), *_overall_ratios(trial, scenario)],
        "Accrual": recruited,
        "Dropout": plan_words.dropout_sentences(assumed_times),
        "Randomization": [plan_words.randomized(scenario, design, n), *settings],
        "Analysis": [*plan_words.analysed(trial, scenario)],
        "Tests": [_test_sentence(trial, name, scenario) for name in trial.tests],
        "Adjustment": [*adjustment_methods(flexible, True, [design])],
    }
    pairs: list[tuple[Text, Text]] = [(k, " ".join(topic)) for k, topic in topics.items() if topic]
    return Definitions(pairs)


def _sizes(search: SizeSearch, trial: StudyResults) -> Iterator[Block]:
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
        table = Table.of_rows("", [[*map(entry_text, column)] for column in columns])
    yield replace(table, caption=caption, notes=notes)


def _method(search: SizeSearch, trial: StudyResults) -> Iterator[Block]:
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


def _blocks(search: SizeSearch, trial: StudyResults, weaker: Sensitivity) -> Iterator[Block]:
    [scenario] = trial.axes["scenario"]
    yield Paragraph(" ".join(_lead(search, trial)), "lead")
    yield from (Paragraph(f"Warning: {extrapolation}") for extrapolation in search.extrapolations())
    yield from (Heading("Assumptions", "assumptions"), _assumptions(search, trial))
    yield Heading("Sample size", "size")
    yield from _sizes(search, trial)
    if scenario.case.looks > 1:
        yield from (Heading("Interim analyses", "bounds"), bound_table(trial, search.sizer))
    yield from (Heading("If the assumptions fail", "weaker"), sensitivity_table(trial, weaker))
    yield sensitivity_picture(trial, weaker, search.sizer.power)
    if scenario.case.pool:
        yield Heading("The earlier trial", "population")
        yield from population_blocks(scenario, search.sizer.theta)
    yield Heading("Method", "method")
    yield from _method(search, trial)


def protocol_section(search: SizeSearch, weaker: Sensitivity) -> Document:
    trial = answer.first_trial(search)
    title = f"Sample size: {search.file.title or search.sizer.scenario.label}"
    return Document(title, Numbering()(_blocks(search, trial, weaker)))
