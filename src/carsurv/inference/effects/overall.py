"""The log-rank test that all of one trial's arms have the same survival, as R's `survdiff`.

At each time with events in a stratum, Y are at risk and d have the event. With p the arms' shares
of those at risk, U sums the arms' events less d p, and V sums (diag p − p p′) d (Y − d) / (Y − 1).
"""

import numpy as np

from carsurv.numerics.arrays import Flags, Floats, Integers


def overall_logrank(
    time: Floats, event: Flags, arm: Integers, stratum: Integers
) -> tuple[float, int]:
    """U′V⁻U and its degrees of freedom, which are 0 if there is no test. Each is (patients,)."""
    order = np.lexsort((-time, stratum))
    time, event, stratum = time[order], event[order], stratum[order]
    in_arm = arm[order, None] == np.arange(arm.max(initial=0) + 1)
    ends = np.flatnonzero(np.append((np.diff(time) != 0) | (np.diff(stratum) != 0), True))
    # From the latest time down, so that a running count within the stratum is those at risk.
    so_far = np.vstack([np.zeros_like(in_arm[:1]), in_arm]).cumsum(axis=0)
    at_risk = so_far[ends + 1] - so_far[np.searchsorted(stratum, stratum[ends])]
    d, y = np.diff(event.cumsum()[ends], prepend=0), at_risk.sum(axis=1)
    shares, weights = at_risk / y[:, None], d * (y - d) / np.maximum(y - 1, 1)
    u = in_arm[event].sum(axis=0) - d @ shares
    v = np.diag(weights @ shares) - shares.T @ (shares * weights[:, None])
    values, vectors = np.linalg.eigh(v)
    kept = values > 1e-9 * max(values.max(), 1)
    return float(((u @ vectors[:, kept]) ** 2 / values[kept]).sum()), int(kept.sum())
