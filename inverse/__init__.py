"""Stiffness maps from measured displacement."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from inverse.cache import enable_cache as enable_cache
    from inverse.data.experiment import Experiment as Experiment
    from inverse.data.measurement import Measurement as Measurement
    from inverse.errors import FitError as FitError
    from inverse.errors import InputError as InputError
    from inverse.fitting import fit as fit
    from inverse.fitting.objective import Objective as Objective
    from inverse.outputs.folder import save as save
    from inverse.outputs.pictures import plot as plot
    from inverse.outputs.store import load as load
    from inverse.readers import read as read
    from inverse.readers import read_series as read_series
    from inverse.result import Result as Result

# Imported on first use, so that reading a file or asking for help does not wait for JAX.
_MODULES = {
    "Experiment": "data.experiment",
    "FitError": "errors",
    "InputError": "errors",
    "Measurement": "data.measurement",
    "Objective": "fitting.objective",
    "Result": "result",
    "enable_cache": "cache",
    "fit": "fitting",
    "load": "outputs.store",
    "plot": "outputs.pictures",
    "read": "readers",
    "read_series": "readers",
    "save": "outputs.folder",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name == "parts":
        return importlib.import_module("inverse.parts")
    if name not in _MODULES:
        raise AttributeError(f"module 'inverse' has no attribute {name!r}")
    return getattr(importlib.import_module(f"inverse.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
