"""Running a study in this process: its results in memory, or one replicate as a table."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from os import PathLike
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from pydantic import ValidationError
from pydantic_core import PydanticCustomError

from carsurv.api.one_case import ONE_CASE_FIELDS, load_one_case
from carsurv.common.cores import usual_cores
from carsurv.common.errors import InputError, argument_name, listing, unknown
from carsurv.common.progress import progress_bar
from carsurv.common.settings import (
    Arguments,
    Cores,
    Whole,
    argument_error,
    as_list,
    explain,
    setting,
    with_keywords,
)
from carsurv.common.style import figure_style, let_notebooks_show_figures
from carsurv.document import latex, markdown
from carsurv.document.blocks import Paragraph, Table
from carsurv.document.spreadsheets import export_path, save_table
from carsurv.document.terminal import terminal_text
from carsurv.document.writing import document_path, notebook_text, save_report
from carsurv.report.study.case_figure import case_pictures
from carsurv.report.study.contents import ResultsWithFigure, Section, study_report
from carsurv.report.study.details import PRESENTATIONS, Presentation
from carsurv.report.study.drawing import as_picture
from carsurv.report.study.figures import draw_study
from carsurv.report.study.rate_tables import study_tables
from carsurv.report.study.results import StudyResults, by_comparison
from carsurv.report.study.theory_tables import StudyTheory
from carsurv.report.study.words import MOST_PRINTED_ROWS, short_tables
from carsurv.simulation import engine
from carsurv.simulation.balance import balance_rows
from carsurv.simulation.engine import Replicates
from carsurv.simulation.jobs import seconds_for, simulate_study, whole_study
from carsurv.simulation.large_samples import (
    LargeSample,
    Theory,
    Truths,
    estimate_limits,
    samples,
    study_truths,
)
from carsurv.simulation.rehearsal import FirstFailures, Replayer, rehearse_study
from carsurv.simulation.replay import Replay, replay
from carsurv.simulation.store.coverage import as_stored
from carsurv.simulation.store.tables import ReplicateTables, StudyFacts
from carsurv.simulation.study.checks import check_figure
from carsurv.simulation.study.grid import Cell, Dimensions, cells
from carsurv.simulation.study.loading import StudySource, load_study_file, with_members
from carsurv.simulation.study.model import DETAILS, Detail, FigureSettings, StudyFile
from carsurv.simulation.study.selection import Choice, ChosenName, choose, choose_number
from carsurv.simulation.study.warnings import run_warnings
from carsurv.simulation.summaries.rates import DIFFERENCE_COLUMNS
from carsurv.simulation.summaries.rows import Row, as_frame
from carsurv.simulation.summaries.study import summarize

FilePath = str | PathLike[str]
_MOST_ROWS_IN_NOTEBOOK = 200
_NEEDS = {
    "comparisons": "a design with several arms",
    "hypotheses": "`hypotheses`, or a case with several endpoints",
    "bounds": "interim analyses, with several endpoints or with alpha that is passed on",
    "looks": "a case with interim analyses",
    "estimates": "`estimates: true`",
    "balance": "`balance: true`",
}


class Simulation:
    """What `simulate` returns. Each DataFrame has the columns of the workflow's file of its name.

    Asking for one that the study does not have is an InputError that says what it needs.
    """

    def __init__(self, file: StudyFile, study: str, batches: list[Replicates]) -> None:
        self._file, self._study, self._batches = file, study, batches

    def _require(self, detail: Detail) -> None:
        if detail not in self._file.details(self._study):
            raise InputError(
                f"the study {self._study} has no {detail}, which need {_NEEDS[detail]}"
            )

    @cached_property
    def _truths(self) -> dict[str, Truths]:
        return study_truths(self._file, self._study)

    @cached_property
    def _rows(self) -> dict[str, list[Row]]:
        """True values take seconds to find, so the estimates wait unless a margin needs them."""
        truths = self._truths if self._file.has_margin(self._study) else None
        return summarize(self._file, self._study, self._batches, truths)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The rejection rate of each cell, test and level."""
        return as_frame(self._rows["summary"])

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Paired differences in power, against the first test and the first design."""
        return as_frame(
            self._rows["differences"],
            Dimensions.of(self._file, self._study).among(DIFFERENCE_COLUMNS),
        )

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        """Each arm's rejection rate."""
        self._require("comparisons")
        return as_frame(self._rows["comparisons"])

    @cached_property
    def hypotheses(self) -> pd.DataFrame:
        """The rejection rate of each hypothesis, of any and of all."""
        self._require("hypotheses")
        return as_frame(self._rows["hypotheses"])

    @cached_property
    def bounds(self) -> pd.DataFrame:
        """Each hypothesis's bounds, at each level that it may come to hold."""
        self._require("bounds")
        return as_frame(self._rows["bounds"])

    @cached_property
    def looks(self) -> pd.DataFrame:
        """Each look's bound, and the shares of trials that stop there."""
        self._require("looks")
        return as_frame(self._rows["looks"])

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """Each estimate's bias, standard errors and coverage."""
        self._require("estimates")
        return as_frame(
            summarize(self._file, self._study, self._batches, self._truths)["estimates"]
        )

    @cached_property
    def balance(self) -> pd.DataFrame:
        """Each design's imbalances, and how easily its assignments are foreseen."""
        self._require("balance")
        return as_frame(balance_rows(self._file, self._study))

    @cached_property
    def replicates(self) -> pd.DataFrame:
        """As `read_replicates` gives them: a row for each cell and replicate."""
        return self._stored({}).wide()

    def _stored(self, truths: dict[str, Truths]) -> ReplicateTables:
        about = StudyFacts.of(self._file, self._study, truths)
        return as_stored(whole_study(self._file, self._study), self._batches, about)

    def export(self, path: FilePath | None = None, *, force: bool = False) -> pd.DataFrame:
        """The replicates with a row for each test, as `carsurv export` gives them.

        With a `path` they are also written, as .csv or .parquet. `force` replaces a file that
        carsurv did not write.
        """
        checked = None if path is None else export_path(path, force)
        table = self._stored(self._truths).long()
        if checked:
            save_table(table, checked, "replicates", force)
        return table

    def _results(self, name: str) -> StudyResults:
        return StudyResults(self._file, self._study, getattr(self, name))

    @cached_property
    def _theories(self) -> dict[LargeSample, Theory]:
        return {sample: estimate_limits(sample) for sample in samples(self._file, self._study)}

    def _detail(self, kind: str, of: Any) -> Presentation:
        if of not in DETAILS:
            raise InputError(unknown(kind, str(of), ["summary", *DETAILS]))
        return PRESENTATIONS[of]

    def _layout(self, changes: dict[str, Any]) -> FigureSettings:
        study = self._file.studies[self._study]
        stated = study.figure.model_dump(exclude_none=True) if study.figure else {}
        for key in changes.keys() & {"designs", "tests"}:
            changes[key] = with_members(as_list(changes[key]), getattr(study, key))
        try:
            settings = FigureSettings.model_validate(stated | changes)
            check_figure(self._file, self._study, settings)
        except ValidationError as error:
            raise argument_error(error) from None
        except PydanticCustomError as error:
            raise InputError(explain(error)[1]) from None
        return settings

    def _draw(self, of: Any, **layout: Any) -> Iterator[Figure]:
        if of == "summary":
            settings = self._layout(layout)
            return draw_study(StudyTheory(self._results("summary"), self._theories), settings)
        if layout:
            raise InputError(f"{listing(layout)}: only the summary's figure has a choice of layout")
        return self._detail("figure", of).draw(self._results("summary"), self._results(of))

    def tables(self, of: str = "summary", *, format: str = "latex") -> str:
        """The tables of the summary or another DataFrame, as ``"latex"`` or ``"markdown"``."""
        if format not in (formats := ("latex", "markdown")):
            raise InputError(unknown("format", str(format), formats))
        rates = self._results("summary")
        if of == "summary":
            tables, label = study_tables(rates), self._study
        else:
            tables = self._detail("table", of).tables(rates, self._results(of))
            label = f"{self._study}:{of}"
        return (
            latex.tables_text(tables, label) if format == "latex" else markdown.tables_text(tables)
        )

    def figures(self, of: str = "summary", **layout: Any) -> list[Figure]:
        """The pages of the figure of the summary, or of another DataFrame such as `looks`.

        The summary's takes the keys of a study's `figure`, such as ``width`` and ``panels``. Each
        page's ``get_label()`` is its caption.
        """
        let_notebooks_show_figures()
        with figure_style():
            figures = list(self._draw(of, **layout))
            for figure in figures:
                figure.draw_without_rendering()  # Ticks take their style when they are first drawn.
        return figures

    def report(self, path: FilePath, *, force: bool = False) -> None:
        """Write the study's report as one HTML page or a Word document, by its extension.

        As .md it has no figures, and as .tex only the tables. `force` replaces a file that
        carsurv did not write.
        """

        def drawn(name: str) -> ResultsWithFigure:
            with figure_style():
                return ResultsWithFigure(
                    self._results(name), list(map(as_picture, self._draw(name)))
                )

        path = document_path(path, force)
        details = {detail: drawn(detail) for detail in self._file.details(self._study)}
        section = Section(drawn("summary"), self.differences, details)
        file = self._file.alone(self._study)
        save_report(study_report(file, [section], None, case_pictures(file)), path, force)

    def _at_a_glance(self, most_rows: int) -> list[Table | Paragraph]:
        details = self._file.details(self._study)
        kinds: list[Detail] = ["comparisons", "hypotheses"]
        several = {kind: self._results(kind) for kind in kinds if kind in details}
        tables = short_tables(self._results("summary"), by_comparison(several), most_rows)
        members = ", ".join(["summary", "differences", *details, "replicates"])
        return [*tables, Paragraph(f"The DataFrames of {self._study}: {members}.")]

    def __repr__(self) -> str:
        return terminal_text(self._at_a_glance(MOST_PRINTED_ROWS))

    def _repr_html_(self) -> str:
        """Without the large-sample limits, which take seconds for each scenario."""
        with figure_style():
            pages = list(map(as_picture, draw_study(StudyTheory(self._results("summary"), {}))))
        *tables, members = self._at_a_glance(_MOST_ROWS_IN_NOTEBOOK)
        return notebook_text([*tables, *pages, members])


class _Options(Arguments):
    cores: Cores


def _simulated(
    file: StudyFile, study: str, progress: bool, cores: int = 1
) -> Iterator[engine.Replicates]:
    """It ends with a warning if a plug-in failed in some replicates."""
    rehearse_study(file, study)
    for text in run_warnings(file, study):
        warnings.warn(text, stacklevel=4)
    replicates, resamples = file.studies[study].replicates, file.studies[study].resamples
    failures = FirstFailures(Replayer.of(file, study))
    # Each cell's cost is a whole number, so that rounding cannot take the bar past its end.
    costs = {
        cell.coordinates: 1 + round(1e6 * seconds_for([cell], resamples, 100))
        for cell in cells(file, study)
    }
    with progress_bar(study, replicates * sum(costs.values()), progress) as bar:
        for batch in simulate_study(file, study, cores):
            yield failures.noting(batch)
            bar.update(costs[batch.cell.coordinates] * len(batch.numbers))
    if text := failures.text():
        warnings.warn(text, stacklevel=4)


@with_keywords(ONE_CASE_FIELDS)
def simulate(
    source: StudySource | None = None,
    /,
    *,
    study: str | None = None,
    cores: int | None = None,
    progress: bool = True,
    **settings: Any,
) -> Simulation:
    """Run one study, and keep all its replicates in memory.

    In place of a `source`, give one `case` with its `design`, `n` and `tests`, and any other keys
    of a study.

    Parameters
    ----------
    source
        The path of a study file, or a mapping with the same keys.
    study
        The name of one of its studies, if it has several.
    cores
        By default all, or with plug-ins one. They change no number.
    progress
        Show a progress bar on standard error.
    """
    if source is not None and settings:
        raise InputError(f"give either a study file or {listing(settings)}, and not both")
    file = load_one_case(settings) if source is None else load_study_file(source)
    name = choose("study", study, list(file.studies))
    cores = _Options.checked(cores=cores).cores or usual_cores(bool(file.plugins(name)))
    return Simulation(file, name, list(_simulated(file, name, progress, cores)))


def run_study(path: StudySource, *, study: str | None = None) -> pd.DataFrame:
    """Run a study file in this process, on one core, and write nothing.

    Parameters
    ----------
    path
        The study file, or a mapping with the same keys.
    study
        The name of one of its studies. By default all are run.

    Returns
    -------
    pandas.DataFrame
        The rows that the workflow writes to ``summary.csv``, with the same numbers.
    """
    file = load_study_file(path)
    names = list(file.studies)
    rows = []
    for name in names if study is None and names else [choose("study", study, names)]:
        truths = study_truths(file, name) if file.has_margin(name) else None
        rows += summarize(file, name, _simulated(file, name, progress=False), truths)["summary"]
    return as_frame(rows)


class TrialChoice(Choice):
    design: ChosenName = setting(None, "The design, if the study has several.")
    replicate: Whole = setting(0, "The replicate's number, counted from 0.")

    def replay_in(self, file: StudyFile) -> Replay:
        name, scenario = self.study_in(file), self.scenario_in(file)
        study = file.studies[name]
        design = choose("design", self.design, list(study.designs))
        n, theta = int(choose_number("n", self.n, study.n)), self.theta_in(study)
        if not 0 <= self.replicate < study.replicates:
            cause = f"{name} has replicates 0 to {study.replicates - 1}"
            raise InputError(f"{argument_name('replicate')}: {cause}")
        tests, (side, _) = file.tests_under(name, design), file.levels(name)[0]
        cell = Cell(scenario, design, file.designs[design], n, theta, tests, file.rule(name))
        return replay(cell, file.seed, study.resamples, self.replicate, [side])


@with_keywords(TrialChoice.model_fields)
def simulate_trial(source: StudySource, /, **settings: Any) -> pd.DataFrame:
    """One of a study's trials, cut at its last look: the very one that a run analyses.

    It has a row for each patient, as they arrived: ``patient``, ``treated``, ``time``, ``event``,
    any ``arm`` and ``entry``, and the covariates. An endpoint has ``<name>_time`` and
    ``<name>_event``, and a competing event is a 2. With a `population` the covariates are those of
    real patients, and categories of words are numbered from 1. If a plug-in fails in this trial, a
    warning has the traceback.

    Parameters
    ----------
    source
        The path of a study file, or a mapping with the same keys.
    """
    found = TrialChoice.checked(**settings).replay_in(load_study_file(source))
    for fault in found.faults:
        warnings.warn(f"The plug-in {fault}", stacklevel=3)
    return found.data
