"""At weak noise, the step must bias no field of the walkers by more than its error."""

import math

import numpy as np
import pytest

from hpcsim import Particle, simulate, solve
from hpcsim.output import report

# Each run is long enough to show the bias of N1 and N2 at a step of 1.25.
LONG = {"realizations": 128, "duration": 6e5}


def scores(found, exact):
    """The largest difference in each field that has an error, in units of that error."""
    assert exact["converged"]
    names = [name for name in exact if f"{name}_err" in exact and np.isfinite(exact[name]).all()]
    assert {"eta", "n1", "n2", "stress", "n3n3", "order_parameter", "alignment_angle"} <= {*names}
    worst = {}
    for name in names:
        difference = np.asarray(found[name]) - exact[name]
        if "angle" in name:
            difference = (difference + 90) % 180 - 90
        error = np.hypot(found[f"{name}_err"], exact[f"{name}_err"])
        worst[name] = float(np.max(abs(difference) / error))
    return worst


def assert_agree(found, exact):
    assert {name: z for name, z in scores(found, exact).items() if not z < 4} == {}


@pytest.mark.validation
@pytest.mark.parametrize(
    ("lam", "kappa", "peclet"),
    [(10, 1, 3000), (5, 1, 2000), (2, 1, 5000), (10, 10, 5000), (3, 2, 200)],
)
def test_sampling_every_step_gives_sharp_fields_that_meet_the_solver(lam, kappa, peclet):
    particle = Particle(lam, kappa)
    (exact,) = solve(particle, peclet).cases
    (found,) = simulate(particle, peclet, steps_per_sample=1, **LONG).cases
    assert_agree(found, exact)
    assert found["n1_err"] < 1e-4 and found["n2_err"] < 6e-5


@pytest.mark.validation
@pytest.mark.parametrize(
    "keys",
    [
        {"dt": 1.25, "steps_per_sample": 1},
        {"dt": 0.8, "steps_per_sample": 2},
        {"steps_per_sample": 5},
        {},
    ],
    ids=str,
)
@pytest.mark.parametrize(("lam", "kappa", "peclet"), [(5, 1, 2000), (4, 4, 5000)])
def test_errors_cover_the_bias_of_any_step(lam, kappa, peclet, keys):
    particle = Particle(lam, kappa)
    (found,) = simulate(particle, peclet, **LONG, **keys).cases
    assert_agree(found, solve(particle, peclet).cases[0])


@pytest.mark.validation
def test_errors_cover_the_phase_of_a_curve_without_noise():
    def curve(dt):
        keys = {"initial": {"phi": 0.4, "theta": 1.0, "psi": 0.3}, "realizations": 2, "dt": dt}
        result = simulate(Particle(4), math.inf, startup={"until": 100, "every": 0.5}, **keys)
        return result.cases[0].startup

    coarse, fine = curve(0.5), curve(0.01)
    for name in ("eta", "n1", "n2", "n3n3"):
        difference = abs(coarse[name] - fine[name])
        assert (difference <= coarse[f"{name}_err"] + 1e-12).all()
        assert difference.max() > 1e-6 > fine[f"{name}_err"].max()


@pytest.mark.validation
def test_a_step_that_hides_the_normal_stresses_is_named():
    keys = {"realizations": 32, "duration": 4e5, "steps_per_sample": 1}
    (case,) = simulate(Particle(5), 2000, dt=1.25, **keys).cases
    assert [each.kind for each in case.caveats] == ["step hides normal stresses"]


@pytest.mark.validation
def test_a_target_that_the_bias_of_the_brownian_stress_spoils_is_named():
    keys = {"flow": "uniaxial", "realizations": 32, "target_error": 5e-4, "duration": 200}
    (case,) = simulate(Particle(4), 0.1, **keys).cases
    assert "step too large for target" in [each.kind for each in case.caveats]


def test_noisy_normal_stresses_come_with_the_cheap_remedy():
    def table(**keys):
        result = simulate(Particle(10), 3000, realizations=32, duration=2000, **keys)
        return " ".join(report.table(result).split())

    assert "steps_per_sample: 1" in table()
    assert "steps_per_sample: 1" not in table(steps_per_sample=1)
