"""Fits to data against position, along a table's path and along a line through a mesh.

The flow speeds up a little near x = 0. It is so weak that the alignment on its centre line obeys
dΔ/dt = (4/5) β ∂u/∂x − 6 D Δ, from which the data are made without the solver.
"""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hpcsim import InputError, cli

WIDTH, DEPTH = 0.05, 1  # mm
X = np.linspace(-0.08, 0.2, 12)
LINE = [[-0.2, 0], [0.25, 0]]


def speed(x):
    return 2 + 0.1 * np.tanh(x / WIDTH)


def stretching(x):
    return 0.1 / WIDTH / np.cosh(x / WIDTH) ** 2


def anisotropy(rods, x, pace=1.0):
    beta = (50**2 - 1) / (50**2 + 1)

    def slope(x, delta):
        return (0.8 * beta * stretching(x) - 6 * rods.diffusivity * delta / pace) / speed(x)

    found = solve_ivp(slope, (-0.3, 0.3), [0], dense_output=True, rtol=1e-8, atol=1e-11)
    return found.sol(x)[0]


def measured(values, x=X, axis="x", **keys):
    return {axis: x / 1e3, "anisotropy": values, "error": 1e-4} | keys


def path(sign=1, header="x [mm]"):
    x = np.linspace(-0.3, 0.3, 241)
    times = np.append(0, np.cumsum(np.diff(x) / speed((x[1:] + x[:-1]) / 2)))
    rate, zero = stretching(x), 0 * x
    gradient = {"dudx": rate, "dudy": zero, "dvdx": zero, "dvdy": -rate}
    return {"t [s]": times, header: sign * x, header.replace("x", "y"): zero} | gradient


def mesh(folder, is_deep=False, **keys):
    """A deep flow is half as fast at its bottom as at its top."""
    pytest.importorskip("vtkmodules")
    depths = np.linspace(0, DEPTH, 41) if is_deep else [0]
    grid = np.meshgrid(np.linspace(-0.3, 0.3, 121), np.linspace(-0.04, 0.04, 9), depths)
    x, y, z = (each.ravel() for each in grid)
    pace = 1 - z / DEPTH / 2
    columns = {"x [mm]": x, "y [mm]": y, "u [mm/s]": pace * speed(x)}
    columns["v [mm/s]"] = -pace * y * stretching(x)
    if is_deep:
        columns |= {"z [mm]": z, "w [mm/s]": 0 * z}
    rows = np.transpose(list(columns.values()))
    np.savetxt(folder / "flow.csv", rows, delimiter=",", header=",".join(columns), comments="")
    return {"file": str(folder / "flow.csv"), "points": LINE} | keys


def length(fit):
    return fit.parameters["particle.length"].value


@pytest.mark.parametrize(
    ("sign", "axis", "x", "keys"),
    [
        (1, "x", X, {"scale": "free"}),
        (-1, "x", 1 - X, {"position_shift": "-1 mm"}),
        (-1, "distance", X + 0.3, {}),
    ],
)
def test_a_length_is_found_along_a_path(rods, sign, axis, x, keys):
    data = measured(anisotropy(rods, X), x, axis, **keys)
    fit = rods.fit(data, protocol={"table": path(sign)}, sensitivity=False)
    assert length(fit) == pytest.approx(rods.length, rel=0.003)
    assert fit.reduced_chi_squared < 0.1 and not fit.warnings
    assert (fit.data[0].axis, fit.data[0].axis_unit) == (axis, "m")


def test_a_length_is_found_along_a_line_through_a_mesh(rods, tmp_path):
    data = measured(anisotropy(rods, X), X + 0.2, "distance")
    fit = rods.fit(data, mesh=mesh(tmp_path), sensitivity=False)
    assert length(fit) == pytest.approx(rods.length, rel=0.005)
    assert fit.reduced_chi_squared < 1


@pytest.mark.validation
def test_a_length_is_found_from_means_along_beams(rods, tmp_path):
    paces = 0.75 + np.polynomial.legendre.leggauss(3)[0] / 4
    means = np.array([5, 8, 5]) / 18 @ [anisotropy(rods, X[::2], pace) for pace in paces]
    flow = mesh(tmp_path, is_deep=True, beam=True)
    # The data leave out the weak shear across the depth, which adds about 1e-4.
    fit = rods.fit(measured(means, X[::2], error=2e-4), mesh=flow, sensitivity=False)
    assert length(fit) == pytest.approx(rods.length, rel=0.005)
    assert fit.reduced_chi_squared < 1


@pytest.mark.validation
def test_the_command_fits_two_flow_rates_and_writes_a_card_that_runs(rods, tmp_path, capsys):
    flow, items = mesh(tmp_path), []
    text = (tmp_path / "flow.csv").read_text().replace(" [mm/s]", "")
    (tmp_path / "flow.csv").write_text(text)
    for pace in (1, 0.5):
        name, values = f"{pace}.csv", anisotropy(rods, X, pace) + 2e-4 * rods.noise(len(X))
        rows = [f"{1e3 * x},0,{value}" for x, value in zip(X, values, strict=True)]
        (tmp_path / name).write_text("\n".join(["x (µm),y (µm),Anisotropy", *rows]))
        items.append({"file": name, "error": 2e-4, "mesh": {"velocity_unit": f"{pace} mm/s"}})
    card = rods.lab | {
        "particle": {"length": "200 nm", "diameter": "7 nm"},
        "mesh": flow | {"velocity_unit": "mm/s"},
        "fit": {"vary": "particle.length", "data": items},
    }
    (tmp_path / "card.yaml").write_text(json.dumps(card))
    assert cli.main(["fit", str(tmp_path / "card.yaml"), "--json", "--output", f"{tmp_path}/"]) == 0
    found = json.loads(capsys.readouterr().out)["parameters"]["particle.length"]
    assert found["value"] == pytest.approx(rods.length, rel=0.01)
    assert (tmp_path / "card.fit.png").exists()
    output = str(tmp_path / "run.h5")
    assert cli.main(["solve", str(tmp_path / "card.fit.yaml"), "--output", output]) == 0


def test_the_figure_has_positions_in_a_unit_that_suits_them(rods):
    data = measured(anisotropy(rods, X))
    fit = rods.fit(data, length="350 nm", protocol={"table": path()}, sensitivity=False)
    axis = fit.plot().axes[-1].xaxis
    assert axis.get_label_text() == "$x$ (µm)" and axis.get_scale() == "linear"
    assert axis.get_major_formatter()(1.5e-4, 0) == "150"


def test_only_positions_that_a_path_passes_twice_are_refused(rods):
    table = path()
    table["x [mm]"] = 0.25 - abs(table["x [mm]"] - 0.25)  # it turns back to 0.2
    keys = {"protocol": {"table": table}, "sensitivity": False, "length": "350 nm"}
    with pytest.raises(InputError, match=r"more than one place with x = 220 µm.*`distance`"):
        rods.fit(measured([0.1, 0.1, 0.1], np.array([0, 0.1, 0.22])), **keys)
    fit = rods.fit(measured(anisotropy(rods, X[:-1]), X[:-1]), **keys)
    assert length(fit) == pytest.approx(rods.length, rel=0.003)


@pytest.mark.parametrize(
    ("data", "table", "message"),
    [
        ({"x": X + 0.2}, path(), "from x = 120 to 400 µm, but the table's path from -300 to 300"),
        ({"axis": "y"}, path(), "does not change along the table's path. It runs along x"),
        ({}, path(header="x"), "no known unit"),
        ({}, {k: v for k, v in path().items() if "mm" not in k}, "has no positions"),
        ({"time_shift": "1 s"}, path(), "remove `time_shift`"),
        ({}, None, "need a mesh, or a protocol.table"),
    ],
)
def test_positions_that_a_path_does_not_settle_are_refused(rods, data, table, message):
    keys = {"protocol": {"table": table}} if table else {}
    with pytest.raises(InputError, match=message):
        rods.fit(measured(0 * X + 0.01, **data), **keys)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ("nodes", "to be a line"),
        ({"x": [-0.2, 0.25], "y": [0, 0.01]}, "to be a line"),
        ([[-0.2, 0], [0.25, 0], [0.19, 0.01]], "more than one place with x = 200 µm"),
        ([[-0.2, 0], [0.25, 0.046]], r"outside the fluid at 1 position of the data \(x = 200 µm"),
    ],
)
def test_positions_that_a_mesh_does_not_settle_are_refused(rods, tmp_path, points, message):
    with pytest.raises(InputError, match=message):
        rods.fit(measured(0 * X + 0.01), mesh=mesh(tmp_path, points=points))


def test_a_flow_curve_is_not_compared_with_a_mesh(rods, tmp_path):
    with pytest.raises(InputError, match=r"not shear_rate.*`mesh: none`"):
        rods.fit(rods.alignment(), mesh=mesh(tmp_path))
    fit = rods.fit(rods.alignment() | {"mesh": "none"}, mesh=mesh(tmp_path), sensitivity=False)
    assert length(fit) == pytest.approx(rods.length, rel=0.02)


@pytest.mark.parametrize(
    ("header", "message"),
    [("x [mm],y [mm]", "each give a position"), ("x,frame", "x.* has no unit")],
)
def test_a_file_must_say_what_its_positions_are(rods, tmp_path, header, message):
    (tmp_path / "data.csv").write_text(f"{header},anisotropy\n0,0,0.1\n0.1,1,0.2\n0.2,2,0.1\n")
    with pytest.raises(InputError, match=message):
        rods.fit(tmp_path / "data.csv", protocol={"table": path()})


def test_a_coordinate_that_is_not_read_is_pointed_out(rods, tmp_path):
    rows = [f"{x},0.02,0,{value}" for x, value in zip(X, anisotropy(rods, X), strict=True)]
    (tmp_path / "data.csv").write_text("\n".join(["x [mm],y [mm],z [mm],anisotropy", *rows]))
    keys = {"length": "350 nm", "protocol": {"table": path()}, "sensitivity": False}
    notes = " ".join(rods.fit(tmp_path / "data.csv", **keys).notes)
    assert "'y [mm]' is not read" in notes and "'z [mm]'" not in notes


def test_kept_paths_give_the_answer_of_fresh_ones(tmp_path):
    file = mesh(tmp_path)["file"]
    from hpcsim.meshes.files import read_mesh
    from hpcsim.meshes.flow import MeshFlow

    flow, positions = MeshFlow(read_mesh(file), 1.0), np.array([[0.2, 0.01, 0], [0, -0.02, 0]])
    for age in (0.02, 0.03, 0.3, 0.01):
        kept, fresh = (each(positions, age, lambda: None) for each in (flow.kept_paths, flow.paths))
        for first, second in zip(kept, fresh, strict=True):
            assert all(map(np.array_equal, first.since(age), second.since(age)))
    assert flow.kept_paths(positions, 0.5, lambda: None)[0] is kept[0]
