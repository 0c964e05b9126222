"""Builds and calls baseline.c, which is the walkers' step in shear written in C."""

import ctypes
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.timing import LAMBDA, PECLET, Contestant
from hpcsim.compiled.processor import host
from hpcsim.model.flow import SHEAR
from hpcsim.model.jeffery import AVERAGED
from hpcsim.model.study import Case
from hpcsim.walkers import kernel_data
from hpcsim.walkers.ensemble import starts
from hpcsim.walkers.kernel_data import STRIDES
from hpcsim.walkers.plan import Plan
from hpcsim.walkers.runner import aligned

LANES = host().register_bytes // 4


@cache
def _library(registers: int) -> ctypes.CDLL:
    """Compile and load baseline.c, with this many vector registers for each variable."""
    rows = ("KICK", "HALF_KICK", "NORMAL_STRESSLET", "SHEAR_STRESSLET", "TURN", "CUBIC")
    macros = {name: getattr(kernel_data, name) for name in rows}
    macros |= {"LANES": LANES, "N": registers, "STRIDES": ",".join(map(repr, STRIDES))}
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/baseline.so"
        compiler = [os.environ.get("CC", "cc"), "-O3", "-march=native", "-shared", "-fPIC"]
        definitions = [f"-D{name}={value}" for name, value in macros.items()]
        source = str(Path(__file__).with_name("baseline.c"))
        subprocess.run([*compiler, *definitions, source, "-o", library], check=True)
        return ctypes.CDLL(library)


class Walkers:
    """One tile of the first walkers of a case, which the C code advances."""

    def __init__(self, kappa: float, plan: Plan, registers: int) -> None:
        self._plan, self._library, self.width = plan, _library(registers), LANES * registers
        case = Case(LAMBDA, kappa, PECLET)
        first, generators = starts(1, case, range(self.width), None)
        table = aligned((kernel_data.ROWS, self.width), np.float32)
        diffusivity = case.body.diffusivity(PECLET)
        table.T[:] = kernel_data.coefficients(case.body, SHEAR, diffusivity, plan.dt, "rk4-split")
        orientation, generator = (aligned((4, self.width), t) for t in (np.float32, np.uint64))
        orientation.T[:], generator.T[:] = first, generators
        self.sums = aligned((len(AVERAGED), self.width), np.float64)
        self._arrays = table, orientation, generator, self.sums

    def __call__(self, samples: int = 100_000) -> float:
        """Advance by this many samples, and return the simulated time of all the walkers."""
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in self._arrays]
        counts = map(ctypes.c_long, (self._plan.steps_per_sample, samples))
        self._library.advance(*pointers, *counts)
        return self.width * samples * self._plan.interval


def fma_peak() -> Contestant:
    """Make a contestant that does only multiply-adds, to find the core's peak rate."""

    def contestant() -> float:
        repeats = 30_000_000
        _library(1).fma_peak(ctypes.c_long(repeats), ctypes.c_float(0.5))
        return 12.0 * repeats * LANES

    return contestant
