"""The patients' baseline characteristics, by arm."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from carsurv.analysis.all_arms import AllArms
from carsurv.analysis.frames import frame_of
from carsurv.common.errors import about
from carsurv.numerics.arrays import Floats
from carsurv.reading.columns.conditions import MOST_LEVELS
from carsurv.reading.columns.covariates import column_of, read_covariate
from carsurv.reading.columns.numbers import as_numbers
from carsurv.reading.patients.cohort import Cohort, Factor
from carsurv.reading.patients.steps import read_named_factor
from carsurv.reading.source import Source

# Whole numbers with no more values than this are counted, and not averaged.
_FEW_VALUES = 5
# Unless it is asked for, a factor with more levels would swamp the table, as centres do.
_MOST_UNASKED = 12
_KEYS = ["variable", "level", "arm"]
_NUMBERS = ["patients", "missing", "share", "mean", "sd", "median", "q25", "q75"]


def _is_counted(source: Source, name: str, values: Floats) -> bool:
    distinct = np.unique(values[np.isfinite(values)])
    are_codes = len(distinct) <= _FEW_VALUES and (distinct == distinct.round()).all()
    return bool(are_codes or source.given_label(name).levels)


def _in_use(cohort: Cohort) -> dict[str, bool]:
    """The baseline columns of the analysis, and whether it takes each for categories."""
    roles = cohort.columns
    uses = [(name, True) for name in (*roles.strata, *roles.factors)]
    uses += [(term.name, term.is_factor) for term in (*cohort.terms, *cohort.named_terms)]
    cuts = zip(roles.subgroup_columns, roles.subgroups, strict=True)
    uses += [(name, name == text) for name, text in cuts]
    by_position: dict[int, tuple[str, bool]] = {}
    for name, is_factor in uses:
        by_position.setdefault(cohort.source.position(name), (name, is_factor))
    return dict(by_position.values())


def _of_factor(everyone: AllArms, factor: Factor) -> Iterator[dict[str, Any]]:
    for level in factor.in_order:
        for arm, name in enumerate(everyone.names):
            values = factor.values[everyone.arm == arm]
            count, missing = int((values == level).sum()), int(np.isnan(values).sum())
            place = {"variable": factor.name, "level": factor.shown.names[level], "arm": name}
            yield place | {"patients": count, "missing": missing, "share": count / len(values)}


def _of_numbers(everyone: AllArms, variable: str, values: Floats) -> Iterator[dict[str, Any]]:
    for arm, name in enumerate(everyone.names):
        own = pd.Series(values[everyone.arm == arm])
        q25, median, q75 = own.quantile([0.25, 0.5, 0.75])
        row = {"variable": variable, "level": "", "arm": name}
        row |= {"patients": own.count(), "missing": len(own) - own.count()}
        yield row | {"mean": own.mean(), "sd": own.std(), "median": median, "q25": q25, "q75": q75}


def _rows(
    everyone: AllArms, name: str, is_factor: bool, is_asked: bool
) -> Iterator[dict[str, Any]]:
    source = everyone.source
    if not (is_factor or _is_counted(source, name, values := as_numbers(source, name))):
        return _of_numbers(everyone, name, np.where(np.isinf(values), np.nan, values))
    factor = read_named_factor(source, name)
    if is_asked and len(factor.levels) > MOST_LEVELS:
        cause = f"it has {len(factor.levels):,} categories, and the table's limit is {MOST_LEVELS}"
        raise source.error(name, cause)
    if is_asked and not factor.levels:
        raise source.error(name, "every value is missing")
    is_shown = is_asked or len(factor.levels) <= _MOST_UNASKED
    return _of_factor(everyone, factor) if is_shown else iter(())


def describe_baseline(everyone: AllArms, cohort: Cohort) -> pd.DataFrame:
    """Of the columns that were asked for, or else of those in use. `cohort` is any comparison's."""
    with about("baseline"):
        terms = cohort.columns.baseline
        asked = {column_of(t): read_covariate(everyone.source, t).is_factor for t in terms}
        columns = (asked or _in_use(cohort)).items()
        rows = [row for each in columns for row in _rows(everyone, *each, bool(asked))]
    return frame_of(rows, _KEYS, _NUMBERS)
