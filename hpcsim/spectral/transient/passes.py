"""What all routes share. A route solves the whole protocol in passes, each finer than the last."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.moments import BROWNIAN, HYDRODYNAMIC
from hpcsim.model.packed_curve import DECAYED, tensor_sizes
from hpcsim.model.study import Case
from hpcsim.spectral.frames import LabFrame
from hpcsim.spectral.operators import STRESS_DEGREE, Operators
from hpcsim.spectral.transient.problem import Problem, unit_gradients

PRECISION = "the precision of the arithmetic"


class Unresolved(Exception):
    """The density has grown too sharp for the degree."""


class TooSharp(Exception):
    """The density of a symmetry axis is better followed by the next route."""


@dataclass(frozen=True, eq=False)
class Pass:
    moments: Array  # (time, 24)
    degree: int  # the highest that it used
    # A relative error that the next pass may share, so that their difference would not show it.
    floor: float
    # The error over the change from the pass before, at worst.
    margin: float = 1.0
    # As `floor`, but as a share of the curve's peak, for an error that outlasts the alignment.
    floor_of_peak: float = 0.0


def time_tolerance(tolerance: float, number: int) -> float:
    """The tolerance of the time steps in the pass of that number, from 0."""
    return max(min(tolerance, 1e-3) / 5 ** (number + 1), 1e-13)


def slowest_decay(case: Case) -> float:
    """About the slowest rate at which diffusion undoes an alignment."""
    return 6 / (case.peclet * float(case.body.resistance.max()))


@lru_cache(maxsize=1024)
def _moment_maps(body: Body, lab: LabFrame) -> Array:
    """(1 + strain, low, 24) at Pe = 1: the map at rest, and what each unit strain adds to it."""
    operators = Operators(body, lab, STRESS_DEGREE)
    strains = unit_gradients(lab)[np.greater_equal(lab.present, 3)]
    maps = np.array([operators.moment_map(each, 1.0).T for each in (np.zeros((3, 3)), *strains)])
    maps[1:, :, HYDRODYNAMIC.stop :] = 0
    # Components that the symmetry forbids hold only rounding errors, and need not be stored.
    largest = abs(maps).max(axis=(0, 1))
    return maps * (largest > 1e-13 * tensor_sizes(largest).repeat(6))


def moments_from(case: Case, problem: Problem, lows: Array) -> Array:
    """(time, 24), from the unknowns up to `STRESS_DEGREE` at the problem's times."""
    maps = _moment_maps(case.body, problem.lab)
    lows = lows * (abs(lows) > DECAYED)  # what is left is not followed, and would never converge
    # The unit gradients are in order, with the spins first.
    terms = np.empty((len(lows), *maps.shape[:2]))
    terms[:, 0] = lows
    spins = len(problem.lab.present) + 1 - len(maps)
    terms[:, 1:] = problem.amounts[:, spins:, None] * lows[:, None]
    moments = terms.reshape(len(lows), -1) @ maps.reshape(-1, maps.shape[-1])
    moments[:, BROWNIAN] /= case.peclet
    return moments
