import math

import numpy as np
import pytest
from observables.answers import made, moments

from hpcsim import Particle, solve
from hpcsim.model.flow import SHEAR, Flow
from hpcsim.model.jeffery import pack
from hpcsim.model.moments import Answer, Moments
from hpcsim.model.study import Case, Lab
from hpcsim.model.timescales import peclet_number

KT = 1.380649e-23 * 300
SPHERE = Lab((1e-7, 1e-7, 1e-7), viscosity=2e-3, temperature=300, volume_fraction=0.01)


def case_of(lab, flow=SHEAR, rate=50.0):
    short, middle, long = lab.semi_axes
    return Case(long / short, middle / short, peclet_number(lab, abs(rate)), flow, rate=rate)


def fields_of(lab, flow=SHEAR, stress=0, error=0, rate=50.0):
    found = Moments(moments(hydrodynamic=stress), moments(hydrodynamic=error)[None])
    return made(case_of(lab, flow, rate), Answer("solver", found), lab=lab, flow=flow)


def solved(length=200, width=200, thickness=200, **changes):
    """By default the particle and the solvent of SPHERE. Sizes are in nanometres."""
    particle = Particle(length=f"{length} nm", width=f"{width} nm", thickness=f"{thickness} nm")
    keys = {"viscosity": "2 mPa s", "temperature": "300 K", "shear_rate": "50 1/s"}
    keys |= {"volume_fraction": 0.01} | changes
    return solve(particle, **{key: value for key, value in keys.items() if value is not None})[0]


def test_a_sphere_has_the_stokes_einstein_diffusivity():
    fields = solved()
    expected = KT / (8 * math.pi * 2e-3 * 1e-21)
    assert fields["shear_rate"] == 50
    assert fields["rotational_diffusivity"] == pytest.approx([expected] * 3, rel=1e-10)
    assert fields["shear_over_diffusion"] == pytest.approx(50 / expected, rel=1e-10)


def test_a_rod_tumbles_with_the_slender_body_diffusivity():
    fields = solved(2000, 2, 2, shear_rate="0.05 1/s")
    expected = 3 * KT * (2 * math.log(2000) - 1) / (16 * math.pi * 2e-3 * 1e-18)
    assert fields["shear_over_diffusion"] == pytest.approx(0.05 / expected, rel=1e-4)


def test_a_disk_uses_its_tumbling_and_not_its_spinning_diffusivity():
    fields = solved(60, 60, 20)
    spinning, _, tumbling = fields["rotational_diffusivity"]
    assert fields["shear_over_diffusion"] == pytest.approx(50 / tumbling)
    assert tumbling > 1.1 * spinning


def test_suspension_in_shear():
    fields = fields_of(SPHERE, stress=[0.4, 0, 0.1, 0, 0, 2.5], error=[0.02, 0, math.nan, 0, 0, 0])
    assert math.isnan(fields["suspension_n2_err"])
    fields = fields_of(SPHERE, stress=[0.4, 0, 0.1, 0, 0, 2.5], error=[0.02, 0, 0, 0, 0, 0.1])
    assert fields["suspension_viscosity"] == pytest.approx(2.05e-3)
    assert fields["suspension_viscosity_err"] == pytest.approx(2e-6)
    assert fields["suspension_n1"] == pytest.approx(4e-4)
    assert fields["suspension_n1_err"] == pytest.approx(2e-5)
    assert fields["suspension_n2"] == pytest.approx(-1e-4)
    assert "suspension_extensional_viscosity" not in fields


def test_spheres_in_extension_are_a_newtonian_fluid_of_einsteins_viscosity():
    flow = Flow.named("uniaxial-extension")
    fields = fields_of(SPHERE, flow, stress=pack(5 * flow.strain))
    assert fields["suspension_extensional_viscosity"] == pytest.approx(3 * 2.05e-3)
    assert fields["suspension_n1"] == pytest.approx(3 * 2.05e-3 * 50)
    assert fields["suspension_n2"] == 0
    np.testing.assert_allclose(fields["suspension_stress"], 2 * 2.05e-3 * 50 * flow.strain)


def test_no_suspension_without_a_volume_fraction():
    fields = solved(volume_fraction=None)
    assert not any(name.startswith("suspension") for name in fields)
    assert not fields["warnings"]


def test_dilution_depends_on_the_shape():
    assert not solved()["warnings"]
    (warning,) = solved(200, 40, 20)["warnings"]
    assert "take up 0.5 of" in warning and warning.endswith("about 0.002.")
    assert not solved(200, 40, 20, volume_fraction=0.002)["warnings"]


def test_a_reversed_shear_reverses_the_shear_stress_alone():
    reverse = Flow.from_gradient(-SHEAR.gradient)
    fields = fields_of(SPHERE, reverse, stress=[0.4, 0, 0, 0, 0, -2.5], rate=-50.0)
    assert fields["shear_rate"] == -50 and fields["shear_over_diffusion"] > 0
    assert fields["suspension_viscosity"] == pytest.approx(2.05e-3)
    assert fields["suspension_stress"][0, 1] == pytest.approx(-50 * 2.05e-3)
    assert fields["suspension_n1"] == pytest.approx(4e-4)


def test_rest_has_a_viscosity_and_a_diffusivity_but_no_stress_and_no_angle():
    fields = solved(shear_rate="0 1/s")
    assert fields["suspension_viscosity"] == pytest.approx(2.05e-3)
    assert fields["rotational_diffusivity"][0] == pytest.approx(KT / (8 * math.pi * 2e-24))
    assert not fields["suspension_stress"].any() and fields["order_parameter"] == 0
    assert math.isnan(fields["alignment_angle"])


def test_a_measured_diffusivity_needs_no_sizes_even_at_rest():
    result = solve(Particle(1), rotational_diffusivity="3 1/s", shear_rate=["0 1/s", "36 1/s"])
    assert result["rotational_diffusivity"] == pytest.approx(np.full((2, 3), 3))
