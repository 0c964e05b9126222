"""Step and rounding error of spheroids at weak noise, without sampling noise.

There the error is a slow drift across Jeffery orbits, which sampling would take hours to resolve.
It is measured by running the kernel without noise, and turned into an error in η by the linear
response of the orbit-averaged diffusion equation.
A rod too slender to keep to an orbit has its stress from single tumbles, which are measured too.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcsim.card import study_from_mapping
from hpcsim.compiled import native
from hpcsim.compiled.compilation import machine_code
from hpcsim.compiled.processor import host
from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.flow import SHEAR
from hpcsim.model.jeffery import matrix_from_quaternion, quaternion_from_euler
from hpcsim.model.shapes import ellipsoid
from hpcsim.model.study import Component
from hpcsim.walkers.ensemble import Ensemble, Span, Walkers
from hpcsim.walkers.kernel_data import NARROW, coefficients
from hpcsim.walkers.plan import make_plan
from hpcsim.walkers.runner import MAX_TRACE, StepProgram, Tile, by_walker
from tools.accuracy.orbits import Orbits
from tools.markdown import header, row


def _noiseless(body: Body, peclet: float) -> tuple[Callable[[Array, int], Array], float]:
    """Set up the kernel with its default step and precision, but without noise.

    Returns a function `run(quaternions, steps)` and the step. `run` moves 16 quaternions in
    place, and returns them after every `steps` steps, with shape (16, MAX_TRACE, 4).
    """
    card = {
        "particle": {"lambda": body.aspect_ratio, "kappa": body.aspect_ratios[2]},
        "peclet": peclet,
    }
    (case,) = (study := study_from_mapping(card)).cases
    plan, lanes = make_plan(study, case), np.arange(NARROW)
    variant, ensemble = plan.variant(study, case), Ensemble.of(study, Component(case), plan, kept=0)
    tile = Tile(variant, native.load(machine_code(StepProgram(variant), host())))
    table = np.tile(coefficients(body, SHEAR, np.zeros(3), plan.dt, study.scheme), (NARROW, 1))

    def run(quaternions: Array, steps: int) -> Array:
        walkers = replace(Walkers.blank(ensemble, Span((0, 0), 0, NARROW)), orientation=quaternions)
        trace = tile.advance(walkers, lanes[None], table, 0 * lanes, steps, MAX_TRACE, True)
        return by_walker(trace, lanes[None])

    return run, plan.dt


def tumble_bias(lam: float, peclet: float) -> float:
    """The relative error in the stress of one tumble in the plane of shear, the fastest kind."""
    run, dt = _noiseless(ellipsoid(lam, 1), peclet)
    # The axis is along (λ tan(t λ/(λ² + 1)), 1, 0). Starts cover a step, and the spin's angle.
    share = (np.arange(NARROW) + 0.5) / NARROW
    times = dt * (share[:, None] + np.arange(-24, 25))
    exact = np.arctan(lam * np.tan(times * lam / (lam**2 + 1)))
    found = []
    for spin in np.pi * share:
        trace = run(quaternion_from_euler(np.pi - exact[:, 0], np.pi / 2, spin), 1)
        x, y, _ = np.moveaxis(matrix_from_quaternion(trace[:, :48])[..., 2, :], -1, 0)
        found.append(((2 * x * y) ** 2).mean())
    return float(np.mean(found) / (np.sin(2 * exact[:, 1:]) ** 2).mean() - 1)


def default_bias(body: Body, peclet: float) -> float:
    """The relative error in η from the default step's drift across orbits."""
    (run, dt), orbits = _noiseless(body, peclet), Orbits(body)
    # The window hides the bounded wobble about each orbit.
    window, steps = np.hanning(MAX_TRACE) / np.hanning(MAX_TRACE).sum(), 7
    drift = []
    for points in orbits.quaternions:
        quaternions = points[np.arange(NARROW) * len(points) // NARROW]
        levels = [orbits.log_constant(run(quaternions, steps)) @ window for _ in range(4)]
        drift.append((levels[-1] - levels[0]).mean() / (3 * MAX_TRACE * steps * dt))
    return orbits.bias(np.array(drift), peclet)


def main() -> None:
    peclets = (1e3, 3e3, 1e4, 1e5)
    header("Spheroid", *(f"Pe = {peclet:g}" for peclet in peclets))
    for lam in (1.5, 2, 3, 5, 10, 30, 100):
        for name, kappa in (("rod", 1), ("disk", lam)):
            biases = [default_bias(ellipsoid(lam, kappa), peclet) for peclet in peclets]
            row(f"{name}, λ = {lam:g}", *(f"{100 * bias:+.3f} %" for bias in biases))
    for lam in (100, 1000, 1e5):
        biases = [tumble_bias(lam, peclet) for peclet in peclets]
        row(f"one tumble, λ = {lam:g}", *(f"{100 * bias:+.3f} %" for bias in biases))
