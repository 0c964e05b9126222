"""Synthetic measurements on rods of 350 by 7 nm."""

import math
from functools import cache

import numpy as np
import pytest

import hpcsim
from hpcsim.driver.launcher import StopSignals


class Rods:
    length = 350e-9
    lab = {"viscosity": "50 mPa s", "temperature": "295 K"}  # noqa: RUF012
    rates = np.geomspace(2, 500, 8)
    # Perrin's formula for a slender spheroid, which owes nothing to the solver.
    diffusivity = 3 * 1.380649e-23 * 295 * (math.log(100) - 0.5) / (math.pi * 0.05 * 350e-9**3)

    @classmethod
    @cache
    def curve(cls, field):
        particle = hpcsim.Particle(length="350 nm", diameter="7 nm")
        rates = [f"{rate} 1/s" for rate in cls.rates]
        return hpcsim.solve(particle, shear_rate=rates, volume_fraction=1e-5, **cls.lab).array(
            field
        )

    @staticmethod
    def noise(count, seed=0):
        return np.random.default_rng(seed).normal(size=count)

    @classmethod
    def alignment(cls):
        measured = cls.curve("order_parameter") + 0.003 * cls.noise(8)
        return {"shear_rate": cls.rates, "order_parameter": measured, "error": 0.003}

    @classmethod
    def storage(cls, frequencies):
        """G′ of one relaxation time, 1/6D, in arbitrary units."""
        reduced = np.asarray(frequencies) / (6 * cls.diffusivity)
        return reduced**2 / (1 + reduced**2)

    @classmethod
    def fit(cls, data, vary="particle.length", length="250 nm", **keys):
        particle = hpcsim.Particle(length=length, diameter="7 nm")
        return hpcsim.fit(particle, data, vary, **({"starts": 1} | cls.lab | keys))


@pytest.fixture(autouse=True)
def signal_handlers_restored():
    """The command leaves signals ignored, as it is about to exit."""
    with StopSignals():
        yield


@pytest.fixture(scope="session")
def rods():
    return Rods
