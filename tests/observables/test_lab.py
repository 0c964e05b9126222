import math
from dataclasses import replace

import numpy as np
import pytest

from hpcsim.observables.lab import dilution_warning, lab_fields, peclet_number
from hpcsim.physics.flow import SHEAR, Flow
from hpcsim.study import Case, Lab

KT = 1.380649e-23 * 300
SPHERE = Lab((1e-7, 1e-7, 1e-7), viscosity=2e-3, temperature=300, volume_fraction=0.01)


def fields_of(lab, flow=SHEAR, **estimates):
    short, middle, long = lab.semi_axes
    case = Case(long / short, middle / short, peclet_number(lab, 50.0))
    return lab_fields(lab, case, flow, estimates)


def test_a_sphere_has_the_stokes_einstein_diffusivity():
    fields = fields_of(SPHERE)
    expected = KT / (8 * math.pi * 2e-3 * 1e-21)
    assert fields["shear_rate"] == 50
    assert fields["rotational_diffusivity"] == pytest.approx([expected] * 3, rel=1e-10)
    assert fields["shear_over_diffusion"] == pytest.approx(50 / expected, rel=1e-10)


def test_a_rod_tumbles_with_the_slender_body_diffusivity():
    fields = fields_of(replace(SPHERE, semi_axes=(1e-9, 1e-9, 1e-6)))
    expected = 3 * KT * (2 * math.log(2000) - 1) / (16 * math.pi * 2e-3 * 1e-18)
    assert fields["shear_over_diffusion"] == pytest.approx(50 / expected, rel=1e-4)


def test_a_disk_uses_its_tumbling_and_not_its_spinning_diffusivity():
    fields = fields_of(replace(SPHERE, semi_axes=(1e-8, 3e-8, 3e-8)))
    spinning, _, tumbling = fields["rotational_diffusivity"]
    assert fields["shear_over_diffusion"] == pytest.approx(50 / tumbling)
    assert tumbling > 1.1 * spinning


def test_suspension_in_shear():
    fields = fields_of(
        SPHERE, eta_total=2.5, eta_total_err=0.1, n1=0.4, n1_err=0.02, n2=-0.1, n2_err=math.nan
    )
    assert fields["suspension_viscosity"] == pytest.approx(2.05e-3)
    assert fields["suspension_viscosity_err"] == pytest.approx(2e-6)
    assert fields["suspension_n1"] == pytest.approx(4e-4)
    assert fields["suspension_n1_err"] == pytest.approx(2e-5)
    assert fields["suspension_n2"] == pytest.approx(-1e-4)
    assert math.isnan(fields["suspension_n2_err"])
    assert "suspension_extensional_viscosity" not in fields


def test_spheres_in_extension_are_a_newtonian_fluid_of_einsteins_viscosity():
    flow = Flow.named("uniaxial-extension")
    fields = fields_of(SPHERE, flow, eta_extensional=7.5, n1=7.5, n2=0.0, stress=5 * flow.strain)
    assert fields["suspension_extensional_viscosity"] == pytest.approx(3 * 2.05e-3)
    assert fields["suspension_n1"] == pytest.approx(3 * 2.05e-3 * 50)
    assert fields["suspension_n2"] == 0
    np.testing.assert_allclose(fields["suspension_stress"], 2 * 2.05e-3 * 50 * flow.strain)


def test_no_suspension_without_a_volume_fraction():
    lab = replace(SPHERE, volume_fraction=None)
    assert not any(name.startswith("suspension") for name in fields_of(lab, eta_total=2.5))
    assert dilution_warning(lab) is None


def test_dilution_depends_on_the_shape():
    assert dilution_warning(SPHERE) is None
    ribbon = replace(SPHERE, semi_axes=(1e-8, 2e-8, 1e-7))
    assert "take up 0.5 of" in dilution_warning(ribbon)
    assert dilution_warning(ribbon).endswith("about 0.002.")
    assert dilution_warning(replace(ribbon, volume_fraction=0.002)) is None
