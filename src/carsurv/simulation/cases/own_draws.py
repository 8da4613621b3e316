"""A user's draw: a function from uniform numbers to values, and its place as a `Distribution`."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, overload

import numpy as np

from carsurv.common.errors import InputError
from carsurv.numerics.arrays import Floats
from carsurv.plugins.loading import claim, traceback_of
from carsurv.simulation.cases.draws import DISTRIBUTIONS, Distribution
from carsurv.simulation.cases.expressions import FUNCTIONS

DrawFunction = TypeVar("DrawFunction", bound=Callable[..., Any])
_NANOSECONDS = 500


def _as_function(ppf: Any) -> Callable[..., Any]:
    """A scipy distribution's `ppf`, under the distribution's name and with its arguments."""

    def function(u: Floats, **arguments: Any) -> Any:
        return ppf(u, **arguments)

    owner, kind = ppf.__self__, inspect.Parameter.POSITIONAL_OR_KEYWORD
    defaults = {"loc": 0, "scale": 1} if hasattr(owner, "pdf") else {"loc": 0}
    names = ["u", *(owner.shapes or "").replace(",", " ").split(), *defaults]
    empty = inspect.Parameter.empty
    parameters = [inspect.Parameter(n, kind, default=defaults.get(n, empty)) for n in names]
    vars(function)["__signature__"], function.__name__ = inspect.Signature(parameters), owner.name
    return function


def _distribution(function: Callable[..., Any], discrete: bool) -> Distribution:
    name, parameters = function.__name__, list(inspect.signature(function).parameters.values())
    if not parameters or any(p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in parameters):
        raise InputError(f"{name} must take the uniform numbers, and then any arguments by name")

    def quantile(u: Floats, /, **arguments: Any) -> Floats:
        """The function gets flat copies, so that it need know nothing of trials and arms."""
        shape = np.broadcast_shapes(u.shape, *map(np.shape, arguments.values()))
        flat = {
            key: np.broadcast_to(value, shape).flatten() if np.ndim(value) else float(value)
            for key, value in arguments.items()
        }
        try:
            values = np.asarray(function(np.broadcast_to(u, shape).flatten(), **flat), float)
        except (Exception, SystemExit) as error:
            raise InputError(
                f"the draw {name} raised an exception:\n{traceback_of(error)}"
            ) from None
        if values.shape != (np.prod(shape),):
            raise InputError(f"the draw {name} must give one number for each uniform number")
        return values.reshape(shape)

    return Distribution(
        tuple(p.name for p in parameters[1:]),
        quantile,
        lambda **arguments: iter(()),
        discrete=discrete,
        optional=tuple(p.name for p in parameters[1:] if p.default is not p.empty),
        is_plugin=True,
        nanoseconds=_NANOSECONDS,
    )


@overload
def draw(function: DrawFunction, /, *, discrete: bool = False) -> DrawFunction: ...
@overload
def draw(*, discrete: bool = False) -> Callable[[DrawFunction], DrawFunction]: ...
def draw(function: Any = None, /, *, discrete: bool = False) -> Any:
    """Make a function a draw, which a case's expressions know by its name.

    The function takes an array of uniform numbers, one for each patient, and returns their values.
    Each further argument is a number, or an array with a number for each patient. A scipy
    distribution's ``ppf`` will do as it is, and takes the distribution's name.

    Parameters
    ----------
    discrete
        It has few values, so that it can be a stratum or a factor.
    """

    def register(given: Any) -> Any:
        is_scipys = hasattr(getattr(given, "__self__", None), "shapes") and given.__name__ == "ppf"
        function = _as_function(given) if is_scipys else given
        ours = [*FUNCTIONS, *(name for name, d in DISTRIBUTIONS.items() if not d.is_plugin)]
        name, version = claim(function, ours)
        DISTRIBUTIONS[name] = replace(_distribution(function, discrete), version=version)
        return given

    return register if function is None else register(function)
