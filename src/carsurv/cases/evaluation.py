"""Evaluating expression trees on arrays of patients."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from carsurv.cases.case import Case, Values
from carsurv.cases.draws import DISTRIBUTIONS, FITTED, LIST_ARGUMENTS
from carsurv.cases.expressions import Call, Constant, Draw, Expression, Name, Node
from carsurv.cases.functions import FUNCTIONS, OPERATORS, undefined_where
from carsurv.common.settings import Keys
from carsurv.numerics.arrays import Floats
from carsurv.randomization.strata import level_codes

if TYPE_CHECKING:
    from carsurv.cases.pool import Pool

MOST_GROUPS = 10_000
ROW = "the row"
"""No expression can have this name."""


def _shared_within(levels: Any, draws: Floats) -> Floats:
    """Everyone takes the draw of the first patient of their trial who has their level."""
    codes, count = level_codes(np.broadcast_to(levels, draws.shape))
    groups = codes + count * np.arange(len(draws))[:, None]
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    return undefined_where(np.isnan(levels), draws.take(first)[group].reshape(draws.shape))


@dataclass
class Evaluator:
    """Named values, and the sources of randomness that expressions need.

    A draw with a bad argument gives NaN for that patient, so that an unused branch of `where`
    does no harm and a used one fails its replicate.
    """

    values: dict[str, Any]
    uniforms: Callable[[str, int], Floats]
    """The uniforms for a field's name and a draw's position in it."""
    quantiles: Callable[[str, Node, Floats], Floats]
    """The population's quantiles of a node in a field, at the given probabilities."""
    pool: "Pool | None" = None
    """The rows of the case's population, of which `values[ROW]` gives each patient's."""
    has_trials: bool = False
    """Arrays are (trials, patients). In a mere sample, each patient has a level of their own."""
    complaints: list[tuple[Any, str, Any]] = field(default_factory=list)
    """For each requirement that was broken: where, what it was, and the value."""

    def evaluate(self, name: str, expression: Expression, /, **extra: Any) -> Any:
        self.values.update(extra)
        self.complaints.clear()
        with np.errstate(all="ignore"):
            return self.value(name, expression.tree)

    def outcome_times(
        self, case: Case, effect: Values, shape: tuple[int, int]
    ) -> dict[str, dict[str, Floats]]:
        """As `Case.outcome_times` gives them, each of that shape."""

        def evaluate(keys: Keys, expression: Expression, known: Values) -> Floats:
            values = self.evaluate(".".join(map(str, keys)), expression, **known)
            return np.broadcast_to(values, shape)

        return case.outcome_times(evaluate, effect)

    def value(self, name: str, node: Node) -> Any:
        match node:
            case Constant(value):
                return np.float64(value)
            case Name(key, level) if self.pool and key not in self.values:
                return self.pool.values(key, level)[self.values[ROW]]
            case Name(key):
                return self.values[key]
            case Call("quantile_group", (x, groups)):
                return self._quantile_group(name, x, self.value(name, groups))
            case Call("per_level", (level, draw)) if self.has_trials:
                return _shared_within(self.value(name, level), self.value(name, draw))
            case Call(function, arguments):
                apply = (OPERATORS.get(function) or FUNCTIONS[function]).apply
                return apply(*(self.value(name, argument) for argument in arguments))
            case _:
                return self.draw(name, node, self.uniforms(name, node.position))

    def arguments(self, name: str, node: Draw) -> dict[str, Any]:
        lists = {key: [self.value(name, item) for item in items] for key, items in node.arguments}
        return {key: each if key in LIST_ARGUMENTS else each[0] for key, each in lists.items()}

    def draw(self, name: str, node: Draw, uniforms: Floats) -> Floats:
        arguments, distribution = self.arguments(name, node), DISTRIBUTIONS[node.distribution]
        model: tuple[Any, ...] = ()
        if self.pool and node.distribution == FITTED:
            model = self.pool.baseline, self.pool.risk[self.values[ROW]]
        result = distribution.quantile(uniforms, *model, **arguments)
        for holds, requirement, shown in distribution.requirements(**arguments):
            if not np.all(holds):
                self.complaints.append((~holds, f"{node.distribution}'s {requirement}", shown))
                result = undefined_where(~holds, result)
        return result

    def _quantile_group(self, name: str, x: Node, groups: Any) -> Any:
        if np.ndim(groups) or not 1 <= groups <= MOST_GROUPS or groups != int(groups):
            raise ValueError(
                f"quantile_group needs one whole number of groups, from 1 to {MOST_GROUPS:,}"
            )
        values = self.value(name, x)
        cuts = self.quantiles(name, x, np.arange(1, int(groups)) / groups)
        if len(cuts) > 16:
            below = np.searchsorted(cuts, values)
        else:  # A few comparisons beat a search, whose branches cannot be predicted.
            below = sum(((values > cut).astype(np.uint8) for cut in cuts), np.zeros((), np.uint8))
        return undefined_where(np.isnan(values), below + 1.0)
