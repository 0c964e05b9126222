"""A run on a mesh as a user makes it: its file, its ranks, its tables and its figures."""

import json
import math

import numpy as np
import pytest
from launching import HERE

import hpcsim
from hpcsim import cli
from hpcsim.driver.scheduling import Stopped
from hpcsim.meshes.files import as_numpy, read_mesh, vtk
from hpcsim.meshes.solving import SiteSolver
from tools import meshes

OPTICS = {"particle_index": 1.57, "solvent_index": 1.33}
DISK = {"shape": "cylinder", "length": "10 nm", "diameter": "200 nm"}
GRID = {"x": {"from": 0, "to": 2.5e-4, "points": 6}, "y": {"from": 0, "to": 1e-4, "points": 5}}


def write_card(folder, file, points=GRID, **keys):
    card = {
        "particle": {"shape": "cylinder", "length": "400 nm", "diameter": "20 nm"},
        "viscosity": "5 mPa s",
        "temperature": "295 K",
        "mesh": {"file": str(file), "length_unit": "m", "velocity_unit": "m/s", "points": points},
    }
    (folder / "card.yaml").write_text(json.dumps(card | keys))
    return str(folder / "card.yaml")


def is_same(first, second):
    return all(np.array_equal(first[name], second[name], equal_nan=True) for name in first)


def test_the_commands_give_a_row_for_each_point(eddy, tmp_path, capsys):
    output = str(tmp_path / "run.h5")
    assert cli.main([write_card(tmp_path, eddy), "--output", output]) == 0
    assert "leaves out the mesh's own" in capsys.readouterr().out
    assert cli.main(["show", output, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["cases"][0]["map"]
    assert list(found)[:3] == ["x", "y", "z"] and len(found["n3n3_err"]) == 30
    assert [each is None for each in found["order_parameter"]] == [x > 2.1e-4 for x in found["x"]]
    assert cli.main(["show", output, "--csv", "--columns", "x,order_parameter"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 31
    result = hpcsim.load(output)
    assert len(result.to_pandas()) == 30 == result.to_xarray().sizes["point"]


def test_a_stopped_run_resumes_to_the_same_bits(eddy, tmp_path, on_mesh, monkeypatch):
    whole, solve, calls = on_mesh(eddy, GRID), SiteSolver.solve, []

    def stopping(solver, positions):
        calls.append(len(positions))
        if len(calls) == 6:
            raise Stopped
        return solve(solver, positions)

    monkeypatch.setattr(SiteSolver, "solve", stopping)
    output = tmp_path / "run.h5"
    assert "points are not solved yet" in on_mesh(eddy, GRID, output=output)["warnings"][0]
    with pytest.raises(hpcsim.InputError, match=r"solver\.tolerance: the card has 0\.01"):
        on_mesh(eddy, GRID, output=output, solver={"tolerance": 0.01})
    assert is_same(on_mesh(eddy, GRID, output=output).map, whole.map)
    assert sum(calls) - calls[5] == 30
    assert is_same(hpcsim.load(output)[0].map, whole.map)


def test_another_flow_or_other_points_cannot_continue_a_run(linear, tmp_path, on_mesh):
    output, shear = tmp_path / "run.h5", np.array([[0, 100, 0], [0, 0, 0], [0, 0, 0]])
    on_mesh(linear(shear), [[0, 0, 0]], output=output, mesh={"beam": True})
    with pytest.raises(hpcsim.InputError, match="means along z"):
        hpcsim.load(output, view="y")
    for gradient, points, key in (shear, [[1e-4, 0, 0]], "points"), (-shear, [[0, 0, 0]], "file"):
        with pytest.raises(hpcsim.InputError, match=f"mesh.{key}"):
            on_mesh(linear(gradient), points, output=output, mesh={"beam": True})


@pytest.mark.validation
def test_any_number_of_ranks_gives_the_same_bits(tmp_path):
    card = write_card(tmp_path, meshes.save(meshes.contraction(5), tmp_path / "c.vtu"), "nodes")
    for ranks in (1, 3):
        HERE.run(card, "--output", tmp_path / f"{ranks}.h5", ranks=ranks)
    one, three = (hpcsim.load(tmp_path / f"{ranks}.h5")[0].map for ranks in (1, 3))
    assert np.isfinite(one["order_parameter"]).all() and is_same(one, three)


@pytest.mark.parametrize(("points", "cells"), [("nodes", 16), (GRID, 20), ([[1e-4, 0, 0]], 1)])
def test_the_fields_return_to_the_mesh(points, cells, tmp_path, on_mesh):
    file, output = meshes.save(meshes.vortex(4), tmp_path / "mesh.vtu"), str(tmp_path / "run.h5")
    found = on_mesh(file, points, output=output).map
    assert cli.main(["show", output, "--vtk", str(file)]) == 2
    assert cli.main(["show", output, "--vtk", str(tmp_path / "out.vtu")]) == 0
    reader = vtk("IOXML").vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "out.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    assert grid.GetNumberOfCells() == cells
    assert np.array_equal(as_numpy(grid.GetPoints().GetData())[:, 1], found["y"])
    order = as_numpy(grid.GetPointData().GetArray("order_parameter"))
    assert order == pytest.approx(found["order_parameter"], nan_ok=True)
    assert len(read_mesh(str(file)).nodes) == 25


@pytest.mark.validation
@pytest.mark.parametrize("points", ["nodes", {"x": [-5e-4, 0, 5e-4], "y": 0, "z": [-5e-4, 5e-4]}])
def test_the_map_is_in_the_plane_of_the_view_with_strokes_on_the_slow_axis(points, tmp_path):
    # Disks lie along a stretch in x, with their normals along z.
    nodes = meshes.box(*[np.linspace(-1e-3, 1e-3, 3)] * 3)
    file = meshes.save(meshes.structured(nodes, lambda r: r * [300, 0, -300]), tmp_path / "m.vtu")
    keys = {"particle": DISK, "optics": OPTICS, "volume_fraction": 1e-5, "view": "y"}
    output = str(tmp_path / "run.h5")
    assert cli.main([write_card(tmp_path, file, points, **keys), "--output", output]) == 0
    result = hpcsim.load(output)
    order, birefringence = result.plot("map")["map"].axes[:2]
    assert (order.get_xlabel(), order.get_ylabel()) == ("$x$ (µm)", "$z$ (µm)")
    shown = order.images[0].get_array().compressed()
    assert shown == pytest.approx(result[0].map["order_parameter"][0], abs=1e-3)
    for axes, angle in (order, 90), (birefringence, 0):
        start, end = axes.collections[0].get_segments()[0]
        along = (end - start) / np.linalg.norm(end - start)
        assert abs(along[0]) == pytest.approx(math.cos(math.radians(angle)), abs=1e-3)


@pytest.mark.validation
def test_a_picture_through_the_depth_has_the_shallow_parts_too(tmp_path, on_mesh):
    nodes = meshes.box([0, 5e-4, 1e-3], [0, 2e-4], [0, 1e-4, 2e-4])
    nodes[..., 2] *= 1 - 800 * nodes[..., 0]  # the far half does not reach the middle plane
    grid = meshes.structured(nodes, lambda r: r[:, 1:2] * [200, 0, 0])
    on_mesh(meshes.save(grid, tmp_path / "m.vtu"), mesh={"beam": True}, output=tmp_path / "run.h5")
    result = hpcsim.load(tmp_path / "run.h5")
    image = result.plot("map")["map"].axes[0].images[0].get_array()
    row = image[len(image) // 2].filled(np.nan)[20:-20]
    assert row == pytest.approx(result[0].map["order_parameter"][4], abs=1e-3)


def test_points_on_a_line_are_drawn_as_a_profile(eddy, tmp_path, on_mesh):
    line = {"x": 1e-4, "y": {"from": 0, "to": 1e-4, "points": 5}}
    found = on_mesh(eddy, line, output=tmp_path / "run.h5").map
    (figure,) = hpcsim.load(tmp_path / "run.h5").plot("n3n3_xy").values()
    x, y = figure.axes[0].lines[0].get_data()
    assert x == pytest.approx(1e6 * found["y"]) and y == pytest.approx(found["n3n3_xy"])


RINGS = {"q": ["0.02 1/nm", "0.1 1/nm"], "azimuth": [0, 45, 90]}


def test_each_point_has_the_pattern_of_its_flow(linear, on_mesh, steady, tmp_path, capsys):
    file, output = linear([[0, 200, 0], [0, 0, 0], [0, 0, 0]]), str(tmp_path / "run.h5")
    on_mesh(file, [[0, 0, 0], [1, 0, 0], [0, 5e-4, 0]], scattering=RINGS, output=output)
    found = hpcsim.load(output)[0].scattering["intensity"]
    exact = steady(shear_rate="200 1/s", scattering=RINGS).scattering["intensity"]
    assert found[::2] / exact == pytest.approx(1, abs=3e-3) and np.isnan(found[1]).all()
    assert cli.main(["show", output, "--scattering", "--csv"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 1 + 2 * 6


@pytest.mark.validation
def test_a_beam_across_a_channel_has_the_pattern_of_a_slit(on_mesh, steady, tmp_path):
    def poiseuille(r):
        return np.outer(2e6 * (1e-8 - r[:, 1] ** 2), [1, 0, 0])

    nodes = meshes.box([0, 1e-3], np.linspace(-1e-4, 1e-4, 201), [0])
    file = meshes.save(meshes.structured(nodes, poiseuille), tmp_path / "slit.vtu")
    keys = {"scattering": RINGS, "view": "y"}
    on_mesh(file, [[5e-4, 0, 0]], mesh={"beam": True}, output=tmp_path / "run.h5", **keys)
    result, slit = (
        hpcsim.load(tmp_path / "run.h5"),
        steady(shear_rate="400 1/s", cell="slit", **keys),
    )
    ratios = result[0].scattering["intensity"][0] / slit.scattering["intensity"]
    assert ratios == pytest.approx(1, abs=3e-3)
    assert list(result.plot("pattern")) == ["pattern"]
