"""Baseline columns that give the arm away, and so cannot have been known before randomization."""

import math

import numpy as np

from carsurv.common.errors import listing
from carsurv.numerics.arrays import Flags, Floats
from carsurv.reading.table.source import Source

_RARE = math.log(1e-4)
_ADVICE = "so no effect of treatment can be told from it; leave it out"


def _separates(values: Floats, is_factor: bool, treated: Flags) -> bool:
    """No level has both arms, or their numbers do not overlap, and chance is no explanation."""
    n, share = len(treated), treated.mean()
    first, second = values[treated], values[~treated]
    if is_factor:
        sizes = np.unique(values, return_counts=True)[1]
        log_chance = np.logaddexp(sizes * np.log(share), sizes * np.log1p(-share)).sum()
        return log_chance < _RARE and not np.intersect1d(first, second).size
    log_orders = math.lgamma(n + 1) - math.lgamma(len(first) + 1) - math.lgamma(len(second) + 1)
    apart = first.max() < second.min() or second.max() < first.min()
    return apart and math.log(2) - log_orders < _RARE


def refuse_copy_of_arm(
    source: Source, name: str, values: Floats, is_factor: bool, treated: Flags
) -> None:
    if _separates(values, is_factor, treated):
        raise source.error(name, f"it tells each patient's arm, {_ADVICE}")


def check_model(source: Source, matrix: Floats, names: list[str], treated: Flags) -> None:
    """Refuse covariates that together give the arm, or nearly do."""
    terms, n = matrix.shape
    if not 0 < terms < n - 1:  # With a term for each patient, anything is predicted.
        return
    correlations = np.corrcoef(matrix, treated)
    slopes = np.linalg.lstsq(correlations[:-1, :-1], correlations[:-1, -1])[0]
    explained = slopes @ correlations[:-1, -1]
    if explained > 1 - 1e-9:
        first, *others = dict.fromkeys(names[k] for k in np.flatnonzero(np.abs(slopes) > 1e-6))
        together = f"with {listing(others)} " if others else ""
        raise source.error(first, f"{together}it tells each patient's arm, {_ADVICE}")
    # Under randomization n R² is about χ² on `terms` degrees, and passes this once in 10⁶ trials.
    if n * explained > 2 * terms + 25:
        name = names[np.abs(correlations[:-1, -1]).argmax()]
        raise source.error(
            name,
            "alone or with the other covariates, it predicts the arm far better than randomization "
            "allows, as if it were measured afterwards; leave it out",
        )
