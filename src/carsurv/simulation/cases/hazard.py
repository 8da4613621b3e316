"""The hazard of `from_hazard`, taken apart so that patients can share the work on its shape.

In `0.05 * exp(x + theta*treated*t)`, the patient's risk is 0.05 × exp(x), and the shape is
exp(theta*treated*t). That has only two forms, however many patients there are.
"""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carsurv.numerics.arrays import Floats, Integers
from carsurv.numerics.hazards import OfTime, Switch, times_to_reach
from carsurv.simulation.cases.expressions import (
    FUNCTIONS,
    OPERATORS,
    TIME,
    Call,
    Constant,
    Node,
    chained,
    undefined_where,
    walk,
)

_MEETING = ("Lt", "LtE", "Gt", "GtE", "min", "max")
# Patients are not grouped if so many of the first have over a quarter as many shapes.
_SAMPLE = 512
_SCALE = Call("scale", ())


def _has_time(node: Node) -> bool:
    return TIME in walk(node)


def _terms(node: Node) -> list[Node]:
    match node:
        case Call("Add", (a, b)):
            return [*_terms(a), *_terms(b)]
        case Call("Sub", (a, b)):
            return [*_terms(a), *(Call("USub", (term,)) for term in _terms(b))]
    return [node]


def _factors(node: Node) -> list[Node]:
    match node:
        case Call("Mult", (a, b)):
            return [*_factors(a), *_factors(b)]
        case Call("Div", (a, b)):
            return [*_factors(a), *(Call("Div", (Constant(1), factor)) for factor in _factors(b))]
        case Call("exp", (power,)):
            terms = _terms(power)
            sums = ([t for t in terms if _has_time(t) == varies] for varies in (False, True))
            return [Call("exp", (chained("Add", part),)) for part in sums if part]
    return [node]


def _fixed_parts(node: Node) -> Iterator[Node]:
    """The largest that have no `t`."""
    if not _has_time(node):
        yield node
    elif isinstance(node, Call):
        for argument in node.arguments:
            yield from _fixed_parts(argument)


def _switching(shape: Node) -> Iterator[tuple[Node, bool]]:
    """As `Switch` has them, the inner ones first."""
    for node in reversed([*walk(shape)]):
        match node:
            case Call(function, arguments) if function in _MEETING:
                yield from ((Call("Sub", pair), False) for pair in combinations(arguments, 2))
            case Call("abs" | "floor" | "ceil" as function, (argument,)):
                yield argument, function != "abs"


def _groups(columns: list[Floats], patients: int) -> tuple[Integers, Integers]:
    """Each patient's group of those who agree in all the columns, and one patient of each."""
    groups = np.zeros(patients, np.int64)
    if any(len(np.unique(column[:_SAMPLE])) > _SAMPLE / 4 for column in columns):
        return np.arange(patients), np.arange(patients)
    for k, column in enumerate(columns):
        codes, values = pd.factorize(column.view(np.int64))
        groups = pd.factorize(groups * len(values) + codes)[0] if k else codes
    examples = np.empty(groups.max() + 1, np.int64)
    examples[groups] = np.arange(patients)
    return groups, examples


class Hazard(NamedTuple):
    """Each patient's is their `risk` times the `shape`."""

    risk: Any
    shape: Node
    parts: dict[Node, Any]
    """The values of the shape's parts that have no `t`."""

    @classmethod
    def of(cls, node: Node, evaluate: Callable[[Node], Any]) -> "Hazard":
        factors = _factors(node)
        varying = [factor for factor in factors if _has_time(factor)]
        shape = chained("Mult", varying or [Call("Pow", (TIME, Constant(0)))])
        fixed = [factor for factor in factors if not _has_time(factor)]
        risk = evaluate(chained("Mult", fixed or [Constant(1)]))
        return cls(risk, shape, {part: evaluate(part) for part in _fixed_parts(shape)})

    def time_of(self, cumulative: Floats, up_to: Any) -> Floats:
        """When each patient's hazard has added up to `cumulative`."""
        # The shape keeps the risk's order of size, so that its tolerance means the same for all.
        share, exponent = np.frexp(self.risk)
        scale = np.ldexp(np.sign(share), exponent)
        end = np.where(np.isfinite(up_to) & (up_to > 0), up_to, 1.0)  # The others are refused.
        own = [end, scale, *self.parts.values()]
        size = np.broadcast_shapes(cumulative.shape, *map(np.shape, own))
        amounts = np.broadcast_to(cumulative / np.abs(share), size).flatten()
        own = [np.broadcast_to(x, size).astype(float).ravel() if np.ndim(x) else x for x in own]
        groups, examples = _groups([x for x in own if np.ndim(x)], len(amounts))
        end, scale, *parts = (x[examples] if np.ndim(x) else x for x in own)
        known = dict(zip(self.parts, parts, strict=True)) | {_SCALE: scale}

        rate = _of_time(Call("Mult", (self.shape, _SCALE)), known)
        switching = (pair for pair in dict.fromkeys(_switching(self.shape)) if _has_time(pair[0]))
        switches = [Switch(_of_time(node, known), is_whole) for node, is_whole in switching]
        ends = np.full(len(examples), end)
        times = times_to_reach(amounts, groups, ends, rate, switches).reshape(size)
        return undefined_where(~np.isfinite(self.risk), times)


def _of_time(node: Node, known: dict[Node, Any]) -> OfTime:
    if node == TIME:
        return lambda times, groups: times
    if (values := known.get(node)) is not None:
        return lambda times, groups: values[groups] if np.ndim(values) else values
    assert isinstance(node, Call)
    apply = (OPERATORS.get(node.function) or FUNCTIONS[node.function]).apply
    arguments = [_of_time(argument, known) for argument in node.arguments]
    return lambda times, groups: apply(*(argument(times, groups) for argument in arguments))
