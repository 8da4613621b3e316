"""A hypothesis's bounds at each level that it may come to hold, as a protocol lists them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from carsurv.decisions.stopping import Level, Track, bound_as_hazard_ratio, bound_as_pvalue
from carsurv.inference.result import sides_of

BOUND_COLUMNS = (
    "level",
    "look",
    "share_of_events",
    "spent",
    "bound",
    "bound_p",
    "bound_hazard_ratio",
)


def bound_rows(
    track: Track, weights: Sequence[float], level: Level, null: float
) -> Iterator[dict[str, Any]]:
    """For the track's first trial, at its own looks. `null` is the effect under test."""
    (side, alpha), sides = level, sides_of(level[0])
    alphas, shares = alpha * np.array(weights), np.minimum(track.shares[0], 1)
    every = track.bounds(side, alphas, np.zeros(len(alphas), np.int64))
    for held, bounds in zip(alphas.tolist(), every, strict=True):
        spent = sides * track.spending.spent(track.times[0], held / sides)
        for k in np.flatnonzero(np.isfinite(bounds)).tolist():
            bound = bounds[k : k + 1]
            ratio = bound_as_hazard_ratio(bound, track.results[k], track.towards(side), null)
            numbers = shares[k], spent[k], bound[0], bound_as_pvalue(bound, side)[0], ratio[0]
            yield dict(zip(BOUND_COLUMNS, [held, k + 1, *map(float, numbers)], strict=True))
