"""Every summary of a study, from one pass over its replicates."""

from collections.abc import Iterable, Mapping
from itertools import product

from carsurv.simulation.engine import Replicates
from carsurv.simulation.large_samples import CellTruths, Truths
from carsurv.simulation.study.grid import Cell, Dimensions, cells
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.summaries.estimates import Estimates
from carsurv.simulation.summaries.looks import Bounds, Looks
from carsurv.simulation.summaries.rates import Differences, Rates, SizeAdjustedRates
from carsurv.simulation.summaries.rows import Measures, Row, families_of

_RATES = {
    "summary": Rates.rows,
    "comparisons": Rates.comparison_rows,
    "hypotheses": Rates.hypothesis_rows,
}


def summarize(
    file: StudyFile,
    study: str,
    batches: Iterable[Replicates],
    truths: Mapping[str, Truths] | None = None,
) -> dict[str, list[Row]]:
    """The rows of each file that the study has, by its name.

    Margins need the `truths`, and without those the estimates are left out.
    """
    details, known = file.details(study), CellTruths(file, study, truths or {})
    measures = Measures(known.effect)
    counted = file.levels(study), file.has_futility(study)
    rates = {cell.coordinates: Rates(cell, *counted) for cell in cells(file, study)}
    adjusted = [SizeAdjustedRates(file, study)] if file.studies[study].size_adjusted else []
    others: dict[str, Differences | Looks | Bounds | Estimates] = {}
    others["differences"] = Differences(file, study, measures)
    if "looks" in details:
        others["looks"] = Looks(file, study)
    if "bounds" in details:
        others["bounds"] = Bounds(file, study)
    if "estimates" in details and truths is not None:
        others["estimates"] = Estimates(file, study, known)

    for batch in batches:
        families = families_of(batch)
        for tally in (rates[batch.cell.coordinates], *adjusted, *others.values()):
            tally.add(batch, families)

    has_margin = file.has_margin(study)

    def whole(cell: Cell, row: Row) -> Row:
        return {"study": study} | row | (measures.of_row(cell, row) if has_margin else {})

    found = {
        name: [whole(rate.cell, row) for rate in rates.values() for row in rows_of(rate)]
        for name, rows_of in _RATES.items()
        if name in ("summary", *details)
    }
    for row, by_size in product(found["summary"], adjusted):
        row |= by_size.columns(row)
    found |= {name: list(tally.rows()) for name, tally in others.items()}
    dimensions = Dimensions.of(file, study)
    return {name: list(map(dimensions.in_row, rows)) for name, rows in found.items()}
