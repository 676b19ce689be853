"""A batched, differentiable ensemble engine for population models with memory.

The names in `__all__` are the public interface; every submodule is private. They are imported on
first use, so that the command can print its help without loading JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ppjax.analysis.basins import basins as basins
    from ppjax.analysis.hopf import hopf as hopf
    from ppjax.analysis.lyapunov import lyapunov as lyapunov
    from ppjax.analysis.orbits import orbits as orbits
    from ppjax.analysis.portrait import portrait as portrait
    from ppjax.analysis.stability import stability as stability
    from ppjax.analysis.stability_map import stability_map as stability_map
    from ppjax.analysis.well_posedness import well_posedness as well_posedness
    from ppjax.calibration.data.reading import read_data as read_data
    from ppjax.calibration.density import log_density as log_density
    from ppjax.calibration.fit import fit as fit
    from ppjax.engine.control.step_error import step_error as step_error
    from ppjax.engine.reductions import Reduction as Reduction
    from ppjax.engine.solve import Solution as Solution
    from ppjax.engine.solve import solve as solve
    from ppjax.engine.status import Status as Status
    from ppjax.ensemble.events import first_crossing as first_crossing
    from ppjax.ensemble.sensitivity import sensitivity as sensitivity
    from ppjax.ensemble.sweep import sweep as sweep
    from ppjax.errors import ComputationError as ComputationError
    from ppjax.errors import InputError as InputError
    from ppjax.errors import PpjaxWarning as PpjaxWarning
    from ppjax.model.model import Model as Model
    from ppjax.model.parts import Input as Input
    from ppjax.model.parts import Operator as Operator
    from ppjax.model.parts import Pulse as Pulse
    from ppjax.model.parts import Space as Space
    from ppjax.model.reading import load_model as load_model
    from ppjax.model.writing import save_model as save_model
    from ppjax.surrogate.hybrid import train_hybrid as train_hybrid
    from ppjax.surrogate.surrogate import load_surrogate as load_surrogate
    from ppjax.surrogate.term import NeuralTerm as NeuralTerm
    from ppjax.surrogate.training import train_surrogate as train_surrogate

__version__ = "0.1.0"

_HOMES = {
    "ComputationError": "errors",
    "InputError": "errors",
    "PpjaxWarning": "errors",
    "Input": "model.parts",
    "Model": "model.model",
    "Operator": "model.parts",
    "Pulse": "model.parts",
    "Space": "model.parts",
    "load_model": "model.reading",
    "save_model": "model.writing",
    "Reduction": "engine.reductions",
    "Solution": "engine.solve",
    "Status": "engine.status",
    "solve": "engine.solve",
    "step_error": "engine.control.step_error",
    "sweep": "ensemble.sweep",
    "first_crossing": "ensemble.events",
    "sensitivity": "ensemble.sensitivity",
    "stability": "analysis.stability",
    "lyapunov": "analysis.lyapunov",
    "hopf": "analysis.hopf",
    "stability_map": "analysis.stability_map",
    "well_posedness": "analysis.well_posedness",
    "orbits": "analysis.orbits",
    "basins": "analysis.basins",
    "portrait": "analysis.portrait",
    "fit": "calibration.fit",
    "read_data": "calibration.data.reading",
    "log_density": "calibration.density",
    "train_surrogate": "surrogate.training",
    "load_surrogate": "surrogate.surrogate",
    "NeuralTerm": "surrogate.term",
    "train_hybrid": "surrogate.hybrid",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ppjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ppjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
