"""What only a plug-in asks of a real trial: other columns, other endpoints, and raw terms."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from carsurv.common.errors import InputError, argument
from carsurv.common.memory import OnDemand
from carsurv.common.notes import taking_notes
from carsurv.data.cells import folded, tidy
from carsurv.data.columns.covariates import read_covariate
from carsurv.data.columns.labels import read_factor
from carsurv.data.columns.numbers import as_numbers, read_numbers
from carsurv.data.patients.missing import missing_error
from carsurv.data.patients.rows import patient_name
from carsurv.data.patients.table import PatientTable
from carsurv.data.source import Source
from carsurv.numerics.arrays import Floats, Integers
from carsurv.randomization.design import Strata, indicators

_NEEDED = ["the design went by it, and so needs it of every patient"]


def other_columns(table: PatientTable) -> OnDemand[NDArray[Any]]:
    """Numbers with NaN, or words with None. The arm's is left out, since reruns change the arms."""
    source, arm = table.analysed_rows, folded(table.roles.treatment)

    def read(name: str) -> NDArray[Any]:
        numbers = as_numbers(source, name)
        if np.isinf(numbers).sum() <= np.isfinite(numbers).sum():
            return table.spread(read_numbers(source, name))
        labels = read_factor(source, name)
        codes = np.nan_to_num(table.spread(labels.levels), nan=-1).astype(int)
        return np.array([*labels.names, None], object)[codes]

    names = (tidy(heading) for heading in source.frame.columns if folded(heading) != arm)
    return OnDemand("column", names, read)


def same_patients(table: PatientTable, other: PatientTable) -> Integers:
    """Each one's position in another endpoint's table, or −1 if they are not analysed there."""
    places = pd.Index(other.source.positions).get_indexer(table.source.positions)
    if (places[table.analysed] < 0).any() and table.rows.identifier:
        ours, theirs = (
            pd.Series([patient_name(t.source, t.rows.identifier, row) for row in range(len(t.arm))])
            for t in (table, other)
        )
        theirs = theirs[other.analysed & (theirs != "")]
        places = np.append(theirs.index, -1)[pd.Index(theirs).get_indexer(ours)]
    elif (places < 0).all():
        raise InputError(
            f"the endpoints have rows of their own; name the patients with {argument('id')}"
        )
    return np.where(other.analysed[places], places, -1)


def terms_for_design(table: PatientTable, rows: Integers) -> Floats:
    """(patients, columns) of everyone who was randomized, with none left out as collinear."""
    columns, is_wanted = list[Floats](), np.isin(np.arange(len(table.arm)), rows)
    for text in table.roles.covariates:
        with taking_notes():  # They were taken for the analysed rows.
            name, values, is_factor = read_covariate(table.source, text)
        if (gaps := np.isnan(values) & is_wanted).any():
            raise missing_error(table.source, name, gaps, _NEEDED)
        own = values[None, rows]
        columns += indicators(own) if is_factor else [own]
    return np.reshape(columns, (-1, len(rows))).T


def numbers_for_design(source: Source, names: Sequence[str]) -> dict[str, Floats]:
    """The terms while patients still come, when a category's columns would keep changing."""
    columns = {name: read_numbers(source, name) for name in names}
    for name, values in columns.items():
        if np.isnan(values).any():
            raise missing_error(source, name, np.isnan(values), _NEEDED)
    return columns


def with_covariates(strata: Strata, columns: Iterable[Floats]) -> Strata:
    """For one trial."""
    matrix = np.reshape([*columns], (-1, strata.codes.shape[1])).T
    return replace(strata, covariates=lambda _: matrix)
