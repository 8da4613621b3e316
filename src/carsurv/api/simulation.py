"""A study's results in memory. Each is what the workflow would write, and is made on first use."""

from collections.abc import Iterator
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd
from pydantic import ValidationError
from pydantic_core import PydanticCustomError

from carsurv.common.errors import InputError, listing, unknown
from carsurv.common.settings import argument_error, as_list, explain
from carsurv.report.study.results import StudyResults
from carsurv.simulation.engine import asymptotics
from carsurv.simulation.engine.balance import balance_rows
from carsurv.simulation.engine.batches import Replicates
from carsurv.simulation.engine.jobs import whole_study
from carsurv.simulation.engine.truths import Truths, study_truths
from carsurv.simulation.summaries.differences import DIFFERENCE_COLUMNS
from carsurv.simulation.summaries.study import summarize
from carsurv.simulation.summaries.tables import Row, as_frame
from carsurv.study.checks import check_figure
from carsurv.study.each import with_members
from carsurv.study.figure import FigureSettings
from carsurv.study.model import DETAILS, Detail, StudyFile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from carsurv.report.study.details import Presentation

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
        return as_frame(self._rows["differences"], DIFFERENCE_COLUMNS)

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
        from carsurv.store.index import replicates_frame

        return replicates_frame(whole_study(self._file, self._study), self._batches)

    def _results(self, name: str) -> StudyResults:
        return StudyResults(self._file, self._study, getattr(self, name))

    @cached_property
    def _theories(self) -> dict[asymptotics.LargeSample, asymptotics.Theory]:
        samples = asymptotics.samples(self._file, self._study)
        return {each: asymptotics.estimate(each) for each in samples}

    def _detail(self, kind: str, of: Any) -> "Presentation":
        from carsurv.report.study.details import PRESENTATIONS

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

    def _draw(self, of: Any, **layout: Any) -> Iterator["Figure"]:
        from carsurv.report.study.figures import draw_study
        from carsurv.report.study.theory_tables import StudyTheory

        if of == "summary":
            settings = self._layout(layout)
            return draw_study(StudyTheory(self._results("summary"), self._theories), settings)
        if layout:
            raise InputError(f"{listing(layout)}: only the summary's figure has a choice of layout")
        return self._detail("figure", of).draw(self._results("summary"), self._results(of))

    def tables(self, of: str = "summary", *, format: str = "latex") -> str:
        """The tables of the summary or another DataFrame, as ``"latex"`` or ``"markdown"``."""
        from carsurv.document import latex, markdown
        from carsurv.report.study.rate_tables import study_tables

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

    def figures(self, of: str = "summary", **layout: Any) -> list["Figure"]:
        """The pages of the figure of the summary, or of another DataFrame such as `looks`.

        The summary's takes the keys of a study's `figure`, such as ``width`` and ``panels``. Each
        page's ``get_label()`` is its caption.
        """
        from carsurv.common.style import figure_style, let_notebooks_show_figures

        let_notebooks_show_figures()
        with figure_style():
            figures = list(self._draw(of, **layout))
            for figure in figures:
                figure.draw_without_rendering()  # Ticks take their style when they are first drawn.
        return figures

    def report(self, path: str | PathLike[str], *, force: bool = False) -> None:
        """Write the study's report as one HTML page or a Word document, by its extension.

        As .md it has no figures, and as .tex only the tables. `force` replaces a file that
        carsurv did not write.
        """
        from carsurv.common.style import figure_style
        from carsurv.document.writing import document_path, save_report
        from carsurv.report.study.case_figure import case_pictures
        from carsurv.report.study.contents import Drawn, Section, study_report
        from carsurv.report.study.drawing import as_picture

        def drawn(name: str) -> Drawn:
            with figure_style():
                return Drawn(self._results(name), list(map(as_picture, self._draw(name))))

        path = document_path(path, force)
        details = {each: drawn(each) for each in self._file.details(self._study)}
        section = Section(drawn("summary"), self.differences, details)
        file = self._file.alone(self._study)
        save_report(study_report(file, [section], None, case_pictures(file)), path, force)

    def __repr__(self) -> str:
        from carsurv.report.study.words import rates_text

        details = self._file.details(self._study)
        several = [self._results(each) for each in ("comparisons", "hypotheses") if each in details]
        rates = rates_text(self._results("summary"), next(iter(several), None))
        members = ", ".join(["summary", "differences", *details, "replicates"])
        return "\n".join(filter(None, [rates, f"The DataFrames of {self._study}: {members}."]))
