"""How each of a study's further results is shown."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from matplotlib.figure import Figure

from carsurv.document.table import Table
from carsurv.report.study.balance import balance_tables, draw_balance
from carsurv.report.study.bounds import bound_tables, draw_bounds
from carsurv.report.study.comparisons import comparison_tables, draw_comparisons
from carsurv.report.study.estimate_figure import draw_estimates
from carsurv.report.study.estimate_table import estimate_table
from carsurv.report.study.look_figure import draw_looks
from carsurv.report.study.look_table import look_tables
from carsurv.report.study.results import StudyResults
from carsurv.study.model import Detail


class Presentation(NamedTuple):
    """The two functions take the study's summary, and then the detail's own file."""

    heading: str
    tables: Callable[[StudyResults, StudyResults], list[Table]]
    draw: Callable[[StudyResults, StudyResults], Iterator[Figure]]


PRESENTATIONS: dict[Detail, Presentation] = {
    "comparisons": Presentation("Comparisons", comparison_tables, draw_comparisons),
    "hypotheses": Presentation("Hypotheses", comparison_tables, draw_comparisons),
    "bounds": Presentation(
        "Bounds at each level",
        lambda _, bounds: bound_tables(bounds),
        lambda _, bounds: draw_bounds(bounds),
    ),
    "looks": Presentation(
        "Interim analyses",
        lambda _, looks: look_tables(looks),
        lambda _, looks: draw_looks(looks),
    ),
    "estimates": Presentation(
        "Estimates",
        lambda _, estimates: [estimate_table(estimates)],
        lambda _, estimates: draw_estimates(estimates),
    ),
    "balance": Presentation("Balance", balance_tables, draw_balance),
}
