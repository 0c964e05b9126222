"""Step and rounding error of spheroids at weak noise, without sampling noise.

There the error is a slow drift across Jeffery orbits, which sampling would take hours to resolve.
It is measured by running the kernel without noise, and turned into an error in η by the linear
response of the orbit-averaged diffusion equation.
"""

import numpy as np

from benchmarks.orbits import Orbits
from benchmarks.timing import header, row
from hpcsim.card import study_from_mapping
from hpcsim.physics.ellipsoid import Ellipsoid
from hpcsim.physics.flow import SHEAR
from hpcsim.study import Component
from hpcsim.walkers.kernel import native
from hpcsim.walkers.kernel.coefficients import coefficients
from hpcsim.walkers.kernel.compilation import machine_code
from hpcsim.walkers.kernel.processor import host
from hpcsim.walkers.kernel.tile import MAX_TRACE, Tile
from hpcsim.walkers.plan import make_plan
from hpcsim.walkers.state import Span, Walkers
from hpcsim.walkers.walk import Walk


def default_bias(shape: Ellipsoid, peclet: float) -> float:
    """The error in η with the default step and precision."""
    study = study_from_mapping(
        {"particle": {"lambda": shape.lam, "kappa": shape.kappa}, "peclet": peclet}
    )
    (case,), orbits = study.cases, Orbits(shape)
    plan = make_plan(study, case)
    variant, walk = plan.variant(study, case), Walk.of(study, Component(case), plan, kept=0)
    tile = Tile(variant, native.load(machine_code(variant, host())))
    lanes = np.arange(tile.width)
    table = np.tile(coefficients(shape, SHEAR, np.zeros(3), plan.dt, study.scheme), (tile.width, 1))
    # The window hides the bounded wobble about each orbit.
    window, steps = np.hanning(MAX_TRACE) / np.hanning(MAX_TRACE).sum(), 7
    drift = []
    for points in orbits.quaternions:
        walkers = Walkers.blank(walk, Span((0, 0), 0, tile.width))
        walkers.orientation[:] = points[lanes * len(points) // tile.width]
        levels = []
        for _ in range(4):
            trace = tile.advance(walkers, lanes[None], table, 0 * lanes, steps, MAX_TRACE, True)
            levels.append(orbits.log_constant(trace) @ window)
        drift.append((levels[-1] - levels[0]).mean() / (3 * MAX_TRACE * steps * plan.dt))
    return orbits.bias(np.array(drift), peclet)


def main() -> None:
    peclets = (1e3, 3e3, 1e4, 1e5)
    header("Spheroid", *(f"Pe = {peclet:g}" for peclet in peclets))
    for lam in (1.5, 2, 3, 5, 10, 30, 100):
        for name, kappa in (("rod", 1), ("disk", lam)):
            biases = [default_bias(Ellipsoid(lam, kappa), peclet) for peclet in peclets]
            row(f"{name}, λ = {lam:g}", *(f"{100 * bias:+.3f} %" for bias in biases))
