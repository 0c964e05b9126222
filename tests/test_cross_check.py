"""The two methods share only the single-particle formulas, so each checks the other."""

import numpy as np
import pytest

from hpcsim import Particle, simulate, solve
from hpcsim.model.grid import SECTION_ANGLES
from tools.accuracy.cross_check import random_cases, z_scores


def test_walkers_and_solver_agree_on_random_cases():
    z = np.array([z_scores(*case, realizations=48) for case in random_cases(6, 2, 30)])
    assert abs(z).max() < 4
    assert 0.6 < np.sqrt((z**2).mean()) < 1.5


@pytest.mark.validation
@pytest.mark.parametrize(
    "flow",
    [
        "planar",
        "uniaxial",
        "biaxial",
        [[0, 1, 0], [-0.3, 0, 0], [0, 0, 0]],
        [[0.3, 0.9, -0.2], [0.1, -0.5, 0.4], [-0.3, 0.2, 0.2]],
    ],
    ids=["planar", "uniaxial", "biaxial", "elliptic", "skew"],
)
def test_walkers_and_solver_agree_in_other_flows(flow):
    z = np.array(
        [z_scores(4, 2, peclet, flow=flow, realizations=48, duration=3000) for peclet in (0.1, 2)]
    )
    assert abs(z).max() < 4


@pytest.mark.validation
def test_distributions_agree_on_the_sections():
    keys = {"distribution": {"phi": 32, "cos_theta": 12, "psi": 12}}
    exact = solve(Particle(5, 2), 30, **keys).cases[0].distribution
    runs = [
        simulate(Particle(5, 2), 30, seed=seed, realizations=32, duration=1e5, **keys).cases[0]
        for seed in range(16)
    ]
    for phi in SECTION_ANGLES:
        sections = np.array([run.distribution.section(phi) for run in runs])
        error = sections.std(axis=0, ddof=1) / 4
        assert np.median(error / exact.section(phi)) < 0.05
        # Student's t with 15 degrees of freedom has an rms of 1.07.
        z = (sections.mean(axis=0) - exact.section(phi)) / error
        assert 0.75 < np.sqrt((z**2).mean()) < 1.4
