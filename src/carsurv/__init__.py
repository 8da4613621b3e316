"""Survival trials under covariate-adaptive randomization.

The names in `__all__` are the public interface. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from carsurv.analysis.analyze import analyze
    from carsurv.analysis.randomize import randomize
    from carsurv.analysis.result import Analysis
    from carsurv.common.errors import InputError
    from carsurv.randomization.biased_coin import BiasedCoin
    from carsurv.randomization.big_stick import BigStick
    from carsurv.randomization.minimization import HuHu, Minimization
    from carsurv.randomization.permuted_block import PermutedBlock
    from carsurv.randomization.simple import Simple
    from carsurv.randomization.urn import Urn
    from carsurv.simulation.summary import run_study
    from carsurv.store.index import read_replicates

__all__ = [
    "Analysis",
    "BiasedCoin",
    "BigStick",
    "HuHu",
    "InputError",
    "Minimization",
    "PermutedBlock",
    "Simple",
    "Urn",
    "analyze",
    "randomize",
    "read_replicates",
    "run_study",
]
# Each is imported on first use, so that `carsurv --help` loads neither numba nor pandas.
_MODULES = {
    "analyze": "analysis.analyze",
    "randomize": "analysis.randomize",
    "Analysis": "analysis.result",
    "InputError": "common.errors",
    "read_replicates": "store.index",
    "run_study": "simulation.summary",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("carsurv")
    if name not in __all__:
        raise AttributeError(f"module 'carsurv' has no attribute {name!r}")
    return getattr(import_module(f"carsurv.{_MODULES.get(name, 'randomization.registry')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
