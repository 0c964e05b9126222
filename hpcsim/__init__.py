"""Orientation and rheology of Brownian particles in linear flows.

The names in `__all__` are the public interface. The submodules are internal and may change.

To read the source, start with `model`, which has the physics and says where the paper's equations
are. `walkers` integrates the Langevin equation, and `spectral` solves the Fokker–Planck equation.
A run passes through the packages in this order:

    card → model.study → driver → walkers or spectral → model.moments → observables
         → storage, output, plotting, fitting
"""

import importlib
from typing import TYPE_CHECKING, Any

from hpcsim.errors import HpcsimError, InputError
from hpcsim.version import __version__

if TYPE_CHECKING:
    from hpcsim import noise_free
    from hpcsim.api import Particle, load, simulate, solve
    from hpcsim.api.compute import fit
    from hpcsim.api.result import Result
    from hpcsim.observables.case_result import CaseResult

__all__ = [
    "CaseResult",
    "HpcsimError",
    "InputError",
    "Particle",
    "Result",
    "__version__",
    "fit",
    "load",
    "noise_free",
    "simulate",
    "solve",
]
_HOMES = {
    "CaseResult": "hpcsim.observables.case_result",
    "Result": "hpcsim.api.result",
    "fit": "hpcsim.api.compute",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line is listening for signals before numpy loads.
    if name not in __all__:
        raise AttributeError(f"module 'hpcsim' has no attribute {name!r}")
    if name == "noise_free":
        return importlib.import_module("hpcsim.noise_free")
    return getattr(importlib.import_module(_HOMES.get(name, "hpcsim.api")), name)


def __dir__() -> list[str]:
    return __all__
