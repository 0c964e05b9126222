"""Importing this module lets numba-compiled code call the functions of `model.formulas`."""

import os
from typing import Any

from numba import config, types
from numba.extending import overload, register_jitable

from hpcsim import errors
from hpcsim.model import formulas

# Uncompiled, a figure of orbits takes hours. In a user's own program that remains their choice.
if errors.on_command_line and os.environ.pop("NUMBA_DISABLE_JIT", ""):
    config.reload_config()

# A decorator for plain functions, which compiled code may then call, and always inlines.
inlined = register_jitable(forceinline=True, error_model="numpy")

for _formula in (
    formulas.dot,
    formulas.body_axes,
    formulas.contract,
    formulas.project,
    formulas.dyad,
    formulas.jeffery_rate,
    formulas.lab_stresslet,
    formulas.add_turn,
):
    inlined(_formula)


@overload(formulas.fma, strict=False)
def _scalar_fma(a: Any, b: Any, c: Any) -> Any:
    """Give numba the plain a·b + c for scalars."""
    # The walkers' lanes have a fused version of their own, which this one must not shadow.
    return formulas.fma if all(isinstance(x, types.Number) for x in (a, b, c)) else None
