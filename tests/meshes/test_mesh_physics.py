"""Results on meshes, against closed forms, the other routes and a separate code."""

import json
from pathlib import Path

import numpy as np
import pytest

from hpcsim.meshes.files import filtered, vtk
from tools import meshes
from tools.flows import SKEW

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/mesh_points.json").read_text())
OPTICS = {"particle_index": 1.57, "solvent_index": 1.33, "wavelength": "633 nm"}
SHEAR = 200 * np.array([[0, 1, 0], [0, 0, 0], [0, 0, 0]])
CUBOID = {"shape": "cuboid", "length": "200 nm", "width": "80 nm", "thickness": "20 nm"}
OWN_BODY = {
    "coefficients": {
        "resistance": [14, 17, 6.5],
        "bretherton": [-0.8, 0.93, -0.45],
        "shear_stresslet": [4.1, 3.6, 5.2],
        "normal_stresslet": [1.2, 1.6, 4.0],
        "depolarisation": [0.6, 0.3, 0.1],
    },
    "volume": "5e5 nm^3",
}


def in_um(points):
    return [[f"{each} um" for each in point["at_um"]] for point in points]


@pytest.mark.validation
@pytest.mark.parametrize("entry", REFERENCE, ids=lambda entry: entry["mesh"])
def test_points_and_beams_meet_the_reference(entry, on_mesh, tmp_path):
    grid = meshes.contraction(40) if entry["mesh"] == "contraction" else meshes.vortex(160)
    file = meshes.save(grid, tmp_path / "mesh.vtu")
    case = on_mesh(file, in_um(entry["points"]))
    assert case["converged"] and not case["warnings"]
    assert case.map["n3n3"] == pytest.approx(
        np.array([p["n3n3"] for p in entry["points"]]), abs=1e-3
    )
    if beams := entry["beams"]:
        found = on_mesh(file, in_um(beams), mesh={"beam": True}).map
        assert found["anisotropy"] == pytest.approx([b["anisotropy"] for b in beams], abs=2e-3)
        angles = [beam["alignment_angle"] for beam in beams]
        assert found["alignment_angle"] == pytest.approx(angles, abs=0.1)


@pytest.mark.parametrize("particle", [{"length": "400 nm", "diameter": "20 nm"}, CUBOID, OWN_BODY])
def test_a_uniform_gradient_gives_its_steady_state_everywhere(particle, on_mesh, steady, linear):
    # A stagnation point, a corner, a point inside, and one outside.
    points = [[0, 0, 0], [1e-3, 1e-3, 1e-3], [3e-4, -2e-4, 5e-4], [2e-3, 0, 0]]
    keys = {"particle": particle, "volume_fraction": 1e-5, "optics": OPTICS}
    found = on_mesh(linear(100 * np.array(SKEW)), points, **keys).map
    exact = steady(flow=SKEW, shear_rate="100 1/s", **keys)
    assert np.array_equal(np.column_stack([found[axis] for axis in "xyz"]), points)
    for name in ("n1n1", "n3n3", "eta_total", "suspension_stress", "birefringence"):
        error = abs(found[name][:3] - exact[name])
        assert (error <= found[f"{name}_err"][:3] + exact[f"{name}_err"]).all(), name
        assert error.max() < 1e-3 * np.max(abs(exact[name])), name
    assert all(np.isnan(found[name][3]).all() for name in found.keys() - {"x", "y", "z"})


def test_rods_that_enter_a_stretch_remember_it_as_along_a_table(on_mesh, steady, tmp_path):
    # The axis of u = U + a x²/2 is a streamline whose history is known in closed form.
    speed, a = 1e-2, 4e5

    def velocity(r):
        return np.column_stack([speed + a * r[:, 0] ** 2 / 2, -a * r[:, 0] * r[:, 1], 0 * r[:, 2]])

    nodes = meshes.box(np.linspace(-4e-4, 4e-4, 161), np.linspace(-1e-4, 1e-4, 11), [0])
    file = meshes.save(meshes.structured(nodes, velocity), tmp_path / "stretch.vtu")
    x, scale = np.linspace(-4e-4, 1e-4, 400), np.sqrt(a / (2 * speed))
    times = np.arctan(scale * x) / (scale * speed)
    table = times - times[0], a * x[:, None, None] * np.diag([1, -1, 0])
    exact = steady(protocol={"table": table}, initial="steady")
    assert exact["order_parameter"] > 0.05
    assert on_mesh(file, [[1e-4, 0]]).map["n3n3"][0] == pytest.approx(exact["n3n3"], abs=1e-3)


@pytest.mark.parametrize("turn", [1, 2])
def test_a_plane_flow_may_lie_in_any_plane(turn, on_mesh, steady, tmp_path):
    gradient = np.roll(SHEAR, turn, axis=(0, 1))
    lines = [np.linspace(0, 1e-3, 11), np.linspace(0, 1e-3, 11), [5.0]]
    nodes = meshes.box(*lines[-turn:], *lines[:-turn])
    file = meshes.save(meshes.structured(nodes, lambda r: r @ gradient.T), tmp_path / "plane.vtu")
    exact = steady(flow=gradient / 200, shear_rate="200 1/s")
    assert on_mesh(file, [[5e-4, 5e-4]]).map["n3n3"][0] == pytest.approx(exact["n3n3"], abs=1e-3)


def test_a_sample_meets_its_tolerance_with_few_sizes(on_mesh, steady, linear):
    particle = {"length": {"lognormal": {"mean": "400 nm", "std": "200 nm"}}, "diameter": "20 nm"}
    found = on_mesh(linear(SHEAR / 4), [[0, 0, 0]], particle=particle).map
    exact = steady(particle, shear_rate="50 1/s", solver={"tolerance": 1e-4})
    assert found["n3n3"][0] == pytest.approx(exact["n3n3"], abs=1.5e-3)
    assert abs(found["eta_total"][0] - exact["eta_total"]) < 2 * found["eta_total_err"][0]


def test_a_beam_across_a_slit_is_the_mean_of_its_steady_layers(on_mesh, steady, tmp_path):
    half, wall = 1e-4, 400

    def poiseuille(r):
        return np.outer(wall / (2 * half) * (half**2 - r[:, 1] ** 2), [1, 0, 0])

    nodes = meshes.box([0, 5e-4, 1e-3], np.linspace(-half, half, 201), [0])
    file = meshes.save(meshes.structured(nodes, poiseuille), tmp_path / "slit.vtu")
    keys = {"volume_fraction": 1e-4, "view": "y"}
    optics = OPTICS | {"polariser": "45 deg"}
    found = on_mesh(file, [[5e-4, 7, 0], [1, 0, 0]], mesh={"beam": True}, optics=optics, **keys).map
    shares, weights = np.polynomial.legendre.leggauss(8)
    layers = [steady(shear_rate=f"{wall * (1 + x) / 2} 1/s", optics=OPTICS, **keys) for x in shares]
    mean = weights @ [layer["birefringence"] for layer in layers] / 2
    assert found["path_length"][0] == pytest.approx(2 * half, rel=1e-5)
    assert found["retardance"][0] == pytest.approx(2 * half * mean, rel=3e-3)
    phase = np.pi * found["retardance"][0] / 633e-9
    assert found["transmission"][0] == pytest.approx(np.sin(phase) ** 2)
    assert "eta_total" not in found and np.isnan(found["retardance"][1])


def test_a_beam_leaves_out_a_solid_between_two_streams(on_mesh, steady, tmp_path):
    def velocity(r):
        return np.where(abs(r[:, 1:2]) < 2.5e-4, np.nan, r @ SHEAR.T)

    line = np.linspace(-1e-3, 1e-3, 21)
    grid = meshes.structured(meshes.box(line, line, [0]), velocity)
    found = on_mesh(
        meshes.save(grid, tmp_path / "two.vtu"), [[0, 0, 0]], mesh={"beam": True}, view="y"
    )
    assert found.map["path_length"][0] == pytest.approx(1.4e-3, rel=1e-5)
    assert found.map["n3n3"][0] == pytest.approx(steady(shear_rate="200 1/s")["n3n3"], abs=1e-3)


@pytest.mark.parametrize(("fraction", "is_warned"), [(1e-5, False), (0.05, True)])
def test_a_large_retardance_with_turning_axes_is_warned_of(fraction, is_warned, on_mesh, tmp_path):
    def twisting(r):
        return np.column_stack([r[:, 1] * r[:, 2] * 4e5, 0 * r[:, 0], 0 * r[:, 0]])

    line = np.linspace(-1e-3, 1e-3, 11)
    file = meshes.save(
        meshes.structured(meshes.box(line, line, line), twisting), tmp_path / "t.vtu"
    )
    case = on_mesh(file, [[0, 0]], mesh={"beam": True}, optics=OPTICS, volume_fraction=fraction)
    assert any("too large for a mean" in each for each in case["warnings"]) == is_warned


def test_an_eddy_is_filled_and_has_the_symmetry_of_its_flow(on_mesh, eddy):
    order = on_mesh(eddy).map["order_parameter"].reshape(25, 25)
    assert order[1:-1, 1:-1].min() > 0.005
    assert order == pytest.approx(order[::-1, ::-1], abs=2e-3)


@pytest.mark.parametrize("z", [[0, 1e-3], [0, 1], [0, 1e-3, 2e-3]])
def test_cells_that_are_long_across_the_stream_change_nothing(z, on_mesh, eddy, tmp_path):
    nodes = meshes.box(np.linspace(0, 2e-4, 25), np.linspace(0, 1e-4, 25), z)
    file = meshes.save(meshes.structured(nodes, meshes._round_the_eddy), tmp_path / "deep.vtu")
    points = [[1e-4, 2.5e-5, 5e-4], [5e-5, 4e-5, 0]]
    plane = on_mesh(eddy, points).map["n3n3"]
    assert on_mesh(file, points).map["n3n3"] == pytest.approx(plane, abs=1e-3)


def test_points_on_a_wall_of_triangles_are_in_the_fluid(on_mesh, eddy, tmp_path):
    cut = filtered(vtk("FiltersGeneral").vtkDataSetTriangleFilter(), meshes.vortex(24))
    points = [[1e-4, 1e-4 + 1e-11], [1e-4, -1e-11], [1e-4, 1.001e-4]]
    found = on_mesh(meshes.save(cut, tmp_path / "triangles.vtu"), points).map["n3n3"]
    on_the_wall = on_mesh(eddy, [[1e-4, 0]]).map["n3n3"][0]
    assert found[:2] == pytest.approx(np.array([on_the_wall] * 2), abs=2e-3)
    assert np.isnan(found[2]).all()


def test_a_uniform_stream_aligns_nothing(on_mesh, tmp_path):
    nodes = meshes.box(*[np.linspace(0, 1e-3, 4)] * 3)
    file = meshes.save(meshes.structured(nodes, lambda r: 0 * r + 1e-2), tmp_path / "plug.vtu")
    case = on_mesh(file)
    assert abs(case.map["order_parameter"]).max() < 1e-9 and not case["warnings"]


@pytest.mark.validation
def test_particles_that_remember_more_of_an_eddy_than_is_traced_say_so(on_mesh, tmp_path):
    # A weak strain in a fast rotation, which the particles barely notice in one turn.
    gradient = 1e4 * np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])

    def velocity(r):
        return r @ gradient.T * (1 + 2e4 * (r**2).sum(axis=1, keepdims=True))

    line = np.linspace(-1e-3, 1e-3, 201)
    file = meshes.save(meshes.structured(meshes.box(line, line, [0]), velocity), tmp_path / "r.vtu")
    case = on_mesh(file, [[8e-4, 0]], particle={"length": "3 um", "diameter": "1 um"})
    assert not case["converged"] and "turns of an eddy" in case["warnings"][0]
