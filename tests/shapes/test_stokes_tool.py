"""The boundary-element program, against exact and published solutions."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hpcsim.model.body import Body
from hpcsim.model.shapes import DATA, body_of
from tools.stokes import cuboid, outlines, revolution, tables
from tools.stokes.__main__ import main

slow = pytest.mark.validation


@pytest.mark.parametrize(
    ("lam", "kappa", "tolerance"),
    [
        (1, 1, 1e-9),
        (3, 1, 1e-9),
        (10, 10, 1e-9),
        pytest.param(1e3, 1, 1e-6, marks=slow),
        pytest.param(1e3, 1e3, 1e-6, marks=slow),
        pytest.param(1e5, 1, 1e-4, marks=slow),
        pytest.param(1e5, 1e5, 1e-4, marks=slow),
    ],
)
def test_spheroids_are_jefferys(lam, kappa, tolerance):
    exact = tables.coefficients_of(body_of("ellipsoid", lam, kappa))
    assert tables.errors(tables.solve("ellipsoid", lam, kappa), exact).max() < tolerance


def test_two_touching_spheres():
    """Nir and Acrivos's frictions, and the intrinsic viscosity in ZENO's validation."""
    outline = outlines.touching_spheres()
    k, r, t, c, optical = revolution.solve(outline)
    assert_allclose(k * outline.volume / np.pi, [29.92, 29.92, 14.42], atol=0.005)
    body = Body(k, np.column_stack([r, 1 / r]), t, c, optical)
    assert body.zero_shear_viscosity == pytest.approx(3.450, abs=0.001)


def test_the_two_depolarisation_integrals_of_a_cylinder_sum_to_one():
    assert revolution.solve(outlines.cylinder(0.3), 5).depolarisation.sum() == pytest.approx(1)


@slow
def test_a_cuboid_does_not_depend_on_the_order_of_its_axes():
    sides = np.array([1.0, 3.0, 20.0])
    swap = [0, 2, 1]
    first, second = np.array(cuboid.solve(sides)), np.array(cuboid.solve(7 * sides[swap]))
    second[1] = 1 / second[1]
    assert_allclose(second[:, swap], first, rtol=1e-7)


@slow
@pytest.mark.parametrize("shape", [("cuboid", 1e5, 300), ("cylinder", 1e5, 1e5)])
def test_a_larger_basis_changes_little(shape):
    assert tables.errors(tables.solve(*shape), tables.solve(*shape, fine=True)).max() < 1e-5


@slow
def test_the_tool_remakes_a_shipped_table(tmp_path, monkeypatch):
    copy = tmp_path / DATA.name
    copy.write_text(json.dumps({"rod": [[1.0]]}))
    monkeypatch.setattr("tools.stokes.__main__.DATA", copy)
    main(["tabulate", "--only", "spherocylinder"])
    made, shipped = json.loads(copy.read_text()), json.loads(DATA.read_text())
    assert made["rod"] == [[1.0]]
    assert_allclose(made["spherocylinder"], shipped["spherocylinder"], rtol=0, atol=1e-5)


def test_the_command_prints_a_shape(capsys):
    main(["solve", "ellipsoid", "1"])
    assert capsys.readouterr().out.splitlines()[1].split()[:4] == ["resistance", "6", "6", "6"]


@pytest.mark.parametrize("words", ["cylinder 5 2", "spherocylinder 5 5", "cuboid 2 5"])
def test_the_command_refuses_sizes_that_do_not_suit_the_shape(words, capsys):
    with pytest.raises(SystemExit):
        main(["solve", *words.split()])
    assert "kappa" in capsys.readouterr().err.splitlines()[-1]


@slow
def test_the_tool_remakes_the_corners_of_the_cuboids_table(monkeypatch):
    monkeypatch.setitem(tables.NODE_COUNTS, "cuboid", 2)
    shipped = np.array(json.loads(DATA.read_text())["cuboid"])
    corners = shipped[np.ix_([0, -1], [0, -1])]
    assert_allclose(tables.tabulate("cuboid"), corners, rtol=0, atol=1e-5)
