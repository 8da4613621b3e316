"""The regression of a flexible adjustment, on plain columns X of rank k and shrunk columns Z.

With Z and y replaced by their residuals on X,

    H(g) = g Z (I + g Z′Z)⁻¹ Z′,        L(g) = (n − k) log(y′y − y′H y) + log det(I + g Z′Z)
    H    = the mean of H(g) over some g, weighted by exp(−L / 2)
    e    = y − H y

That is a linear mixed model, averaged over its variance ratio g by restricted likelihood.
Reflections make Z′Z tridiagonal, much sooner than its eigenvectors would make it diagonal. Then
I + g Z′Z = L D L′ has one multiplier in each row of L, so that each g costs almost nothing.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from carsurv.inference.flexible_columns import Space, Variables, fill_columns
from carsurv.inference.moments import total
from carsurv.inference.trials import Term, Trials
from carsurv.numerics.arrays import Floats, Integers
from carsurv.numerics.compiler import helper, kernel
from carsurv.numerics.matrices import (
    fill_products,
    inner,
    project_out,
    subtract_products,
    triangulate,
    tridiagonalize,
)

_RATIOS = np.append(0, 4.0 ** np.arange(-5, 3))


class MixedModel(NamedTuple):
    """Each array starts with the trials, of which copies have only one. Their ends are unused."""

    patients: Integers
    rank: Integers
    """k."""
    width: Integers
    """The columns of Z."""
    columns: Floats
    """An orthonormal basis of X, and then Z with X still in it."""
    shared: Floats
    """(trials, width, k): Z′X."""
    reflections: Floats
    """As `tridiagonalize` leaves Z′Z."""
    multipliers: Floats
    """(trials, width + 1, ratios): L's entries beside the diagonal, with 0 at either end."""
    gains: Floats
    """(trials, width, ratios): g / D."""
    log_determinants: Floats
    traces: Floats
    """(trials, ratios): of H(g)."""

    @classmethod
    def of(cls, trials: Trials, terms: Sequence[Term]) -> "MixedModel":
        included = trials.included[: 1 if trials.are_copies else None]
        variables = Variables.of(included, trials.strata, terms, trials.arrival)
        (count, n) = variables.included.shape
        k = variables.most_plain
        most = variables.most_shrunk()
        p = min(most, n)
        shapes = (k + p, n), (p, k), (p, p), *((rows, len(_RATIOS)) for rows in (p + 1, p))
        model = cls._make(
            [trials.sizes[:count], *np.empty((2, count), int)]
            + [np.empty((count, *shape)) for shape in shapes]
            + [*np.zeros((2, count, len(_RATIOS)))]
        )
        work = np.empty((k + p + 2, k + p + 2))
        _fill_model(variables, Space.for_columns(k, most, n), work, model)
        return model

    def shrunk_for(self, y: Floats, c: Floats) -> "Shrunk":
        """With H as far as the outcomes y bear it out. Both are (trials, patients)."""
        e, w = self.residuals([y, c], weights := np.empty((len(y), len(_RATIOS))), learns=True)
        return Shrunk(self, weights, self.rank + total(weights * self.traces), [(y, e), (c, w)])

    def residuals(self, values: list[Floats], weights: Floats, learns: bool = False) -> Floats:
        rest, (trials, size, _) = np.array(values, order="C"), self.columns.shape
        products = np.empty((len(weights) // trials + 2, size + 2))
        _subtract_fits(self, weights, learns, products, np.empty((size + 2, len(_RATIOS))), rest)
        return rest


class Shrunk(NamedTuple):
    """It serves as `LeastSquares` does."""

    model: MixedModel
    weights: Floats
    """(trials, ratios)."""
    rank: Floats
    """(trials,): k, and the trace of H."""
    known: list[tuple[Floats, Floats]]
    """Values with their residuals, found while each trial's columns were in the cache."""

    def residuals(self, values: Floats) -> Floats:
        """(trials, patients), from values that are 0 outside the analysis."""
        for given, rest in self.known:
            if values is given:
                return rest
        return self.model.residuals([values], self.weights)[0]


@helper
def _factorize(model: MixedModel, r: int, beside: Floats, pivots: Floats) -> None:
    multipliers, p = model.multipliers[r], model.width[r]
    multipliers[p] = 0.0
    for k, g in enumerate(_RATIOS):
        pivot, determinant, of_inverse = 1.0, 1.0, 0.0
        for j in range(p):
            multipliers[j, k] = multiplier = g * beside[j] / pivot
            pivots[j] = pivot = 1 + g * (model.reflections[r, j, j] - multiplier * beside[j])
            model.gains[r, j, k], determinant = g / pivot, determinant * pivot
            if determinant > 1e200 or j == p - 1:  # Logarithms are slow.
                model.log_determinants[r, k] += math.log(determinant)
                determinant = 1.0
        for j in range(p - 1, -1, -1):
            of_inverse = 1 / pivots[j] + multipliers[j + 1, k] ** 2 * of_inverse
            model.traces[r, k] += 1 - of_inverse


@kernel
def _fill_model(variables: Variables, space: Space, work: Floats, model: MixedModel) -> None:
    n = len(space.members)
    for r in range(len(model.rank)):
        columns, shared, squares = model.columns[r], model.shared[r], model.reflections[r]
        k, p = fill_columns(variables, r, space, columns)
        if p > n:  # Only Z Z′ matters, so n columns can stand for them all.
            triangulate(space.shrunk[:p], columns[k : k + n])
            p = n
        else:
            for j in range(p):
                for i in range(n):
                    columns[k + j, i] = space.shrunk[j, i]
        model.rank[r], model.width[r] = k, p
        fill_products(columns[: k + p], columns[: k + p], True, work)
        for j in range(p):
            for i in range(k):
                shared[j, i] = work[k + j, i]
            for i in range(j + 1):
                in_x = inner(shared[j, :k], shared[i, :k])
                squares[j, i] = squares[i, j] = work[k + j, k + i] - in_x
        tridiagonalize(squares, p, work[0], work[1])
        _factorize(model, r, work[0], work[1])


@helper
def _weigh(model: MixedModel, r: int, left: float, solved: Floats, weights: Floats) -> None:
    """`left` is y′y, and `solved` has L⁻¹ Z′y for each g."""
    least, total = np.inf, 0.0
    for k in range(len(weights)):
        unexplained = left
        for j in range(model.width[r]):
            unexplained -= model.gains[r, j, k] * solved[j, k] ** 2
        spare = model.patients[r] - model.rank[r]
        weights[k] = spare * math.log(max(unexplained, 1e-300)) + model.log_determinants[r, k]
        least = min(least, weights[k])
    for k in range(len(weights)):
        weights[k] = math.exp((least - weights[k]) / 2)
        total += weights[k]
    for k in range(len(weights)):
        weights[k] /= total


@helper
def _shrink(
    model: MixedModel, r: int, squares: float, weights: Floats, solved: Floats, products: Floats
) -> None:
    """Turn y's `products` with the columns into its coefficients.

    Given y's sum of `squares`, and not NaN, first find the `weights` of the ratios.
    """
    k, p, ratios = model.rank[r], model.width[r], len(weights)
    plain = products[:k]
    z = products[k : k + p]
    multipliers = model.multipliers[r]
    gains = model.gains[r]
    for j in range(p):
        z[j] -= inner(model.shared[r, j, :k], plain)
    for j in range(p - 1):
        project_out(model.reflections[r, j, j + 1 : p], z[j + 1 :])
    solved[-1] = solved[p] = 0.0
    for j in range(p):
        for g in range(ratios):
            solved[j, g] = z[j] - multipliers[j, g] * solved[j - 1, g]
    if not np.isnan(squares):
        _weigh(model, r, squares - inner(plain, plain), solved, weights)
    for j in range(p - 1, -1, -1):
        for g in range(ratios):
            solved[j, g] = gains[j, g] * solved[j, g] - multipliers[j + 1, g] * solved[j + 1, g]
        z[j] = inner(weights, solved[j])
    for j in range(p - 2, -1, -1):
        project_out(model.reflections[r, j, j + 1 : p], z[j + 1 :])
    for j in range(p):
        for i in range(k):
            plain[i] -= z[j] * model.shared[r, j, i]
    products[k + p :] = 0.0


@kernel
def _subtract_fits(
    model: MixedModel, weights: Floats, learns: bool, products: Floats, work: Floats, rest: Floats
) -> None:
    """With `learns`, the first of the values in `rest` sets the `weights`."""
    copies = len(weights) // len(model.rank)
    for r in range(len(model.rank)):
        columns = model.columns[r, : model.rank[r] + model.width[r]]
        for k in range(len(rest)):
            own = rest[k, r * copies : (r + 1) * copies]
            fill_products(own, columns, False, products)
            for j in range(copies):
                squares = inner(own[j], own[j]) if learns and k == 0 else np.nan
                _shrink(model, r, squares, weights[r * copies + j], work, products[j])
            subtract_products(products, columns, own)
