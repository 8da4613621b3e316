"""Assign real patients by a design."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from carsurv.analysis.design import fitting_design
from carsurv.analysis.plan import Seed
from carsurv.common.settings import Arguments
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design
from carsurv.reading.columns.covariates import read_named_factor, strata_of
from carsurv.reading.columns.times import DateOrder, read_arrival
from carsurv.reading.patients.arms import TreatedArms, treated_labels
from carsurv.reading.patients.missing import missing_error
from carsurv.reading.patients.settings import ColumnName, Names, as_source


class _Randomizing(Arguments):
    strata: Names
    order: ColumnName | None
    date_order: DateOrder | None
    seed: Seed
    treated: TreatedArms


def randomize(
    data: pd.DataFrame,
    *,
    design: Design | str,
    seed: int,
    strata: str | Sequence[str] = (),
    order: str | None = None,
    date_order: DateOrder | None = None,
    control: Any = "control",
    treated: Any = "treated",
) -> pd.Series:
    """Assign patients to arms, reproducibly.

    An assignment depends only on the seed, the design and the patients up to that one, so adding
    later patients changes no earlier assignment. Whoever knows the seed can predict the next.
    Correcting a patient's factor changes later arms, so in a running trial use `allocate`.

    Parameters
    ----------
    data
        One row for each patient.
    design
        A design, or a method's name for its default settings.
    seed
        A whole number from 0 up.
    strata
        The columns to balance.
    order
        A column of numbers or dates that gives the order of arrival. By default, the row order.
    date_order
        Where the day and the month stand, if the dates could be read in two ways.
    control, treated
        The labels of the arms. With several, `treated` is a list; one label gets their numbers.

    Returns
    -------
    pandas.Series
        Each patient's arm, with the index of `data`.
    """
    source, given = as_source(data), _Randomizing.among(locals())
    procedure, order = fitting_design(design, given.strata), given.order
    labels = [control, *treated_labels(given.treated, procedure.arms - 1)]
    stream = Stream.named(given.seed, "randomize")
    factors = [read_named_factor(source, name) for name in given.strata]
    arrival = read_arrival(source, order, given.date_order) if order else np.zeros(len(data))
    for name, values in (*((each.name, each.values) for each in factors), (str(order), arrival)):
        if np.isnan(values).any():
            raise missing_error(source, name, np.isnan(values))
    rows, arms = np.argsort(arrival, kind="stable"), np.zeros(len(data), np.uint8)
    if len(rows):
        crossed = strata_of(factors, rows)[0]
        arms[rows] = procedure.assign_trials(crossed, stream.words(0, len(rows)))[0]
    return pd.Series([labels[arm] for arm in arms], data.index, name="arm")
