"""The distributions that a case can draw from, each as its quantile function.

Drawing by inversion takes exactly one uniform for each patient, so a patient keeps their luck when
θ, the arm or a parameter changes. Arguments may be numbers or arrays.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.special import betaincinv, gammaincinv, stdtrit

from carsurv.numerics.arrays import Floats
from carsurv.numerics.elementary import normal_quantile
from carsurv.simulation.cases.curves import Risks, StatedCurve, time_on_curve, time_to_accumulate

SURVIVAL, FITTED, FROM_HAZARD = "survival", "fitted", "from_hazard"
_ON_CURVE = "hazard_ratio", "delay", "until", "quantile"
Requirement = tuple[Any, str, Any]
"""Where it holds, what it says, and the value to show where it does not."""


@dataclass(frozen=True)
class Distribution:
    arguments: tuple[str, ...]
    quantile: Callable[..., Floats]
    requirements: Callable[..., Iterator[Requirement]]
    discrete: bool = False
    named: bool = False
    """Its arguments must be named, because packages disagree on their order or meaning."""
    optional: tuple[str, ...] = ()
    forms: tuple[tuple[str, ...], ...] = ()
    """The sets of arguments of which it needs just one."""
    lists: tuple[str, ...] = ()
    """The arguments that are lists."""
    is_plugin: bool = False
    """It is a user's, whose values need not rise with the uniform numbers."""
    version: int | str = 1
    nanoseconds: float = 10
    """The rough time for each patient."""


def _unit_exponential(u: Floats) -> Floats:
    return -np.log(1 - u)


def _categorical(u: Floats, probabilities: list[Any]) -> Floats:
    bounds = list(accumulate(probabilities))[:-1]
    if len(bounds) > 8 and np.ndim(bounds[-1]) == 0:
        return np.searchsorted(bounds, u) + 1.0
    return sum((u > bound for bound in bounds), np.ones(u.shape, np.int16)).astype(float)


def _exponential(u: Floats, rate: Any = None, mean: Any = None) -> Floats:
    # abs turns a rate of −0.0 into 0, whose time is +∞.
    return _unit_exponential(u) * mean if rate is None else _unit_exponential(u) / np.abs(rate)


def _gompertz(u: Floats, shape: Any, rate: Any) -> Floats:
    """The hazard is rate × exp(shape × t). With a negative shape some times are infinite."""
    plain = _exponential(u, rate)
    return np.where(shape == 0, plain, np.log1p(np.maximum(shape * plain, -1)) / shape)


def _poisson(u: Floats, mean: Any) -> Floats:
    from scipy.stats import poisson  # It is slow to load.

    return poisson.ppf(u, mean)


def _piecewise_exponential(u: Floats, rates: list[Any], breaks: list[Any]) -> Floats:
    return time_to_accumulate(_unit_exponential(u), rates, breaks)


def _survival(
    u: Floats,
    risks: Risks | None = None,
    *,
    median: Any = None,
    at: Sequence[Any] = (),
    share: Sequence[Any] = (),
    risk: Any = 1,
    **effect: Any,
) -> Floats:
    """`risks` are those of all the patients."""
    if median is not None:
        at, share = [median], [0.5]
    return time_on_curve(u, StatedCurve.through(at, share, risks), risk, **effect)


def _not_negative(*names: str) -> Callable[..., Iterator[Requirement]]:
    def requirements(**arguments: Any) -> Iterator[Requirement]:
        for name in names:
            if name in arguments:
                yield arguments[name] >= 0, f"{name} must not be negative", arguments[name]

    return requirements


def _positive(**arguments: Any) -> Iterator[Requirement]:
    for name, values in arguments.items():
        yield values > 0, f"{name} must be above 0", values


def _on_curve(
    at: Sequence[Any] = (), share: Sequence[Any] = (), **others: Any
) -> Iterator[Requirement]:
    yield from _not_negative("hazard_ratio", "delay", "until")(**others)
    yield from _positive(**{key: others[key] for key in ("median", "risk") if key in others})
    if (quantile := others.get("quantile")) is not None:
        yield (quantile >= 0) & (quantile <= 1), "quantile must lie between 0 and 1", quantile
    for start, stop in pairwise([0.0, *at]):
        yield (stop > start) & (stop < np.inf), "times in `at` must be finite and rise from 0", stop
    for high, low in pairwise([1.0, *share]):
        yield (low > 0) & (low <= 1), "share must be above 0 and at most 1", low
        yield low <= high, "share is of those without the event, and so must not rise", low


def _has_end(hazard: Any, up_to: Any) -> Iterator[Requirement]:
    yield (up_to > 0) & (up_to < np.inf), "up_to must be finite and above 0", up_to


def _probability(p: Any) -> Iterator[Requirement]:
    yield (p >= 0) & (p <= 1), "p must lie between 0 and 1", p


def _probabilities(probabilities: list[Any]) -> Iterator[Requirement]:
    smallest, total = reduce(np.minimum, probabilities), sum(probabilities)
    yield smallest >= 0, "probabilities must not be negative", smallest
    yield np.abs(total - 1) < 1e-8, "sum of probabilities must be 1 (1/3 is allowed)", total


def _ordered(a: Any, b: Any) -> Iterator[Requirement]:
    yield b >= a, "width b − a must not be negative", b - a


def _pieces(rates: list[Any], breaks: list[Any]) -> Iterator[Requirement]:
    for rate in rates:
        yield rate >= 0, "rates must not be negative", rate
    for start, stop in pairwise([0.0, *breaks]):
        yield stop >= start, "breaks must rise from 0", stop


# fmt: off
DISTRIBUTIONS: dict[str, Distribution] = {
    "bernoulli": Distribution(("p",), lambda u, p: (u > 1 - p) * 1.0, _probability, discrete=True),
    "categorical": Distribution(
        ("probabilities",), _categorical, _probabilities, discrete=True, lists=("probabilities",),
    ),
    "poisson": Distribution(
        ("mean",), _poisson, _not_negative("mean"), discrete=True, nanoseconds=1000,
    ),
    "beta": Distribution(
        ("a", "b"), lambda u, a, b: betaincinv(a, b, u), _positive, nanoseconds=700,
    ),
    "student_t": Distribution(("df",), lambda u, df: stdtrit(df, u), _positive, nanoseconds=400),
    "uniform": Distribution(("a", "b"), lambda u, a, b: a + (b - a) * u, _ordered),
    "normal": Distribution(
        ("mean", "sd"), lambda u, mean, sd: mean + sd * normal_quantile(u), _not_negative("sd"),
    ),
    "lognormal": Distribution(
        ("meanlog", "sdlog"),
        lambda u, meanlog, sdlog: np.exp(meanlog + sdlog * normal_quantile(u)),
        _not_negative("sdlog"),
    ),
    "exponential": Distribution(
        ("rate", "mean"), _exponential, _not_negative("rate", "mean"), named=True,
        forms=(("rate",), ("mean",)),
    ),
    "weibull": Distribution(
        ("shape", "scale"),
        lambda u, shape, scale: scale * _unit_exponential(u) ** (1 / shape),
        _positive, named=True,
    ),
    "gamma": Distribution(
        ("shape", "scale"),
        lambda u, shape, scale: scale * gammaincinv(shape, u), _positive, named=True,
        nanoseconds=450,
    ),
    "gompertz": Distribution(("shape", "rate"), _gompertz, _not_negative("rate"), named=True),
    "piecewise_exponential": Distribution(
        ("rates", "breaks"), _piecewise_exponential, _pieces, lists=("rates", "breaks"),
    ),
    SURVIVAL: Distribution(
        ("median", "at", "share", "risk", *_ON_CURVE), _survival, _on_curve, named=True,
        optional=("risk", *_ON_CURVE), forms=(("median",), ("at", "share")), lists=("at", "share"),
        nanoseconds=70,
    ),
    FITTED: Distribution(
        _ON_CURVE, time_on_curve, _on_curve, named=True, optional=_ON_CURVE, nanoseconds=70,
    ),
    FROM_HAZARD: Distribution(
        ("hazard", "up_to"), lambda u, hazard, up_to: hazard.time_of(_unit_exponential(u), up_to),
        _has_end, nanoseconds=250,
    ),
}
# fmt: on
