"""Survival trials under covariate-adaptive randomization.

The names in `__all__` are the public interface. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from carsurv.api.allocate import Allocation, Audit, allocate, audit
    from carsurv.api.analyze import Analysis, analyze
    from carsurv.api.forecast import EventForecast, forecast
    from carsurv.api.schedule import randomize, schedule
    from carsurv.api.size import find_size
    from carsurv.api.studies import Simulation, run_study, simulate, simulate_trial
    from carsurv.common.errors import InputError
    from carsurv.plugins.designs import History, Patient, design
    from carsurv.plugins.statistics import Score, Trial, statistic
    from carsurv.randomization.coins import BiasedCoin, BigStick, Simple, Urn
    from carsurv.randomization.minimization import HuHu, Minimization
    from carsurv.randomization.permuted_block import PermutedBlock
    from carsurv.simulation.cases.own_draws import draw
    from carsurv.simulation.store.coverage import read_replicates

__all__ = [
    "Allocation",
    "Analysis",
    "Audit",
    "BiasedCoin",
    "BigStick",
    "EventForecast",
    "History",
    "HuHu",
    "InputError",
    "Minimization",
    "Patient",
    "PermutedBlock",
    "Score",
    "Simple",
    "Simulation",
    "Trial",
    "Urn",
    "allocate",
    "analyze",
    "audit",
    "design",
    "draw",
    "find_size",
    "forecast",
    "randomize",
    "read_replicates",
    "run_study",
    "schedule",
    "simulate",
    "simulate_trial",
    "statistic",
]
# Each is imported on first use, so that `carsurv --help` loads neither numba nor pandas.
_MODULES = {
    "analyze": "api.analyze",
    "randomize": "api.schedule",
    "schedule": "api.schedule",
    "allocate": "api.allocate",
    "Allocation": "api.allocate",
    "audit": "api.allocate",
    "Audit": "api.allocate",
    "forecast": "api.forecast",
    "EventForecast": "api.forecast",
    "Analysis": "api.analyze",
    "InputError": "common.errors",
    "read_replicates": "simulation.store.coverage",
    "run_study": "api.studies",
    "simulate": "api.studies",
    "Simulation": "api.studies",
    "simulate_trial": "api.studies",
    "find_size": "api.size",
    "statistic": "plugins.statistics",
    "Score": "plugins.statistics",
    "Trial": "plugins.statistics",
    "design": "plugins.designs",
    "draw": "simulation.cases.own_draws",
    "History": "plugins.designs",
    "Patient": "plugins.designs",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("carsurv")
    if name not in __all__:
        raise AttributeError(f"module 'carsurv' has no attribute {name!r}")
    return getattr(import_module(f"carsurv.{_MODULES.get(name, 'randomization.registry')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
