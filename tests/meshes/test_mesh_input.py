"""The formats of meshes, and the questions and warnings about them."""

import numpy as np
import pytest

from hpcsim import InputError
from hpcsim.meshes.files import as_vtk, filtered, read_mesh, vtk
from tools import meshes

SHEAR = 200 * np.array([[0, 1, 0], [0, 0, 0], [0, 0, 0]])
LINE = np.linspace(0, 1e-3, 11)
CENTRE = [[5e-4, 5e-4, 5e-4]]
NO_UNITS = {"length_unit": None, "velocity_unit": None}


def sheared(z=LINE):
    return meshes.structured(meshes.box(LINE, LINE, z), lambda r: r @ SHEAR.T)


def on_cells(folder):
    cells = filtered(vtk("FiltersCore").vtkPointDataToCellData(), sheared())
    return meshes.save(cells, folder / "cells.vtu")


def tetrahedra(folder):
    cut = filtered(vtk("FiltersGeneral").vtkDataSetTriangleFilter(), sheared())
    return meshes.save(cut, folder / "tetrahedra.vtk")


def two_blocks(folder):
    blocks = vtk("CommonDataModel").vtkMultiBlockDataSet()
    for index, z in enumerate([LINE[:6], LINE[5:], [0]]):  # the last is a boundary
        blocks.SetBlock(index, sheared(z))
    writer = vtk("IOXML").vtkXMLMultiBlockDataWriter()
    writer.SetInputData(blocks)
    writer.SetFileName(str(folder / "blocks.vtm"))
    writer.Write()
    return folder / "blocks.vtm"


def ensight(folder):
    def column(values):
        return "".join(f"{value:12.5e}\n" for value in values.T.ravel())

    nodes = meshes.box(LINE, LINE, LINE).reshape(-1, 3)
    part = f"part\n{1:10d}\n"
    head = f"a\nb\nnode id off\nelement id off\n{part}fluid\nblock\n{11:10d}{11:10d}{11:10d}\n"
    (folder / "flow.geo").write_text(head + column(nodes))
    (folder / "flow.vel").write_text(f"U\n{part}block\n{column(nodes @ SHEAR.T)}")
    (folder / "flow.case").write_text(
        "FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: flow.geo\n"
        "VARIABLE\nvector per node: U flow.vel\n"
    )
    return folder / "flow.case"


def openfoam(folder):
    """One cell between a wall at rest and one that moves, as OpenFOAM writes a plane case."""

    def write(name, kind, text):
        (path := folder / "case" / name).parent.mkdir(parents=True, exist_ok=True)
        head = f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}\n"
        path.write_text(head + text + "\n")

    corners = " ".join(f"({x} {y} {z})" for x, y, z in meshes.box(*[[0, 1e-3]] * 3).reshape(-1, 3))
    faces = "4(0 1 5 4) 4(2 6 7 3) 4(0 4 6 2) 4(1 3 7 5) 4(0 2 3 1) 4(4 5 7 6)"
    patches = {"floor": (0, 1), "lid": (1, 1), "sides": (2, 4)}
    listed = " ".join(
        f"{name} {{ type {'empty' if count > 1 else 'wall'}; nFaces {count}; startFace {first}; }}"
        for name, (first, count) in patches.items()
    )
    write("system/controlDict", "dictionary", "")
    write("constant/polyMesh/points", "vectorField", f"8({corners})")
    write("constant/polyMesh/faces", "faceList", f"6({faces})")
    write("constant/polyMesh/owner", "labelList", "6(0 0 0 0 0 0)")
    write("constant/polyMesh/neighbour", "labelList", "0()")
    write("constant/polyMesh/boundary", "polyBoundaryMesh", f"3({listed})")
    for time, lid in (("0", 0), ("5", 1), ("20", 0.2)):
        write(
            f"{time}/U",
            "volVectorField",
            f"dimensions [0 1 -1 0 0 0 0]; internalField uniform ({lid / 2} 0 0); boundaryField {{ "
            f"floor {{ type fixedValue; value uniform (0 0 0); }} sides {{ type empty; }} "
            f"lid {{ type fixedValue; value uniform ({lid} 0 0); }} }}",
        )
    return folder / "case"


def piv(folder):
    """In millimetres, shuffled, with a vector missing."""
    rows = [f"{1e3 * x:.3f};{1e3 * y:.3f};{200 * y:.5f};0" for x in LINE for y in LINE][1:]
    np.random.default_rng(1).shuffle(rows)
    (folder / "piv.csv").write_text("\n".join(["x [mm];y [mm];u [m/s];v [m/s]", *rows]))
    return folder / "piv.csv"


@pytest.mark.parametrize("write", [on_cells, tetrahedra, two_blocks, ensight, openfoam, piv])
def test_every_format_gives_the_same_shear(write, tmp_path, on_mesh, steady):
    units = NO_UNITS if write in (openfoam, piv) else {}
    case = on_mesh(write(tmp_path), [["0.5 mm"] * 3, ["1 mm"] * 3], mesh=units)
    exact = steady(shear_rate="200 1/s")["n3n3"]
    assert case.map["n3n3"] == pytest.approx(np.array([exact] * 2), abs=1e-3)
    assert bool(case["warnings"]) == (write is openfoam)  # which has one cell across


def test_blocks_share_the_nodes_where_they_meet(tmp_path):
    assert len(read_mesh(str(two_blocks(tmp_path))).nodes) == 11**3


def test_units_scale_the_flow_and_the_points(linear, on_mesh, steady):
    units = {"length_unit": "0.5 mm", "velocity_unit": "mm/s"}
    found = on_mesh(linear(SHEAR), {"x": [0, "0.25 um"], "y": [1e-4, 0], "z": 0}, mesh=units).map
    assert (found["x"].tolist(), found["y"].tolist()) == ([0, 5e-4] * 2, [1e-4, 1e-4, 0, 0])
    assert found["n3n3"][0] == pytest.approx(steady(shear_rate="400 1/s")["n3n3"], abs=1e-3)


def test_several_velocities_are_asked_about(tmp_path, on_mesh):
    grid, still = sheared(), np.ones((11**3, 3))
    for name in ("UMean", "vorticity"):
        grid.GetPointData().AddArray(as_vtk(still, name))
    file = meshes.save(grid, tmp_path / "two.vts")
    with pytest.raises(InputError, match=r"mesh.velocity: .* any of U, UMean\. "):
        on_mesh(file, CENTRE)
    assert on_mesh(file, CENTRE, mesh={"velocity": "U"}).map["order_parameter"][0] > 0.2


def test_the_mean_of_a_turbulent_flow_is_warned_of(tmp_path, on_mesh):
    (grid := sheared()).GetPointData().AddArray(as_vtk(np.ones(11**3), "nut"))
    assert "turbulent" in on_mesh(meshes.save(grid, tmp_path / "k.vts"), CENTRE)["warnings"][0]


HUGE = {"from": 0, "to": 1e-3, "points": 100_000}


@pytest.mark.parametrize(
    ("mesh", "keys", "message"),
    [
        (NO_UNITS, {}, "does not state its units.* 0.002 × 0.002 .*length_unit and velocity_unit"),
        ({"velocity_unit": "m"}, {}, "mesh.velocity_unit: .* like m/s"),
        ({"velocity": "V"}, {}, "no array V. Its arrays are U"),
        ({"file": "absent.vtu"}, {}, "mesh.file: cannot read .*absent.vtu"),
        ({"points": [[20, 20, 0]]}, {}, "no point is within the mesh, which spans x -0.001 to"),
        ({"points": [[0, 0]]}, {}, "not a list of three"),
        ({"points": {"x": 0, "y": 0}}, {}, "mesh.points.z: the key is missing"),
        ({"points": {"x": HUGE, "y": HUGE, "z": 0}}, {}, "10,000,000,000 points would not fit"),
        ({}, {"shear_rate": "1 1/s"}, "shear_rate: the mesh gives the whole flow"),
        ({}, {"method": "walkers"}, "only the solver works on a mesh"),
    ],
)
def test_a_mistake_names_its_cause(mesh, keys, message, linear, on_mesh):
    with pytest.raises(InputError, match=message):
        on_mesh(linear(SHEAR), CENTRE, mesh=mesh, **keys)


def test_a_damaged_file_is_refused_without_the_noise_of_vtk(linear, on_mesh, capfd):
    file = linear(SHEAR)
    file.write_bytes(file.read_bytes()[:-900])
    with pytest.raises(InputError, match="VTK cannot read it"):
        on_mesh(file)
    assert "ERR" not in capfd.readouterr().err


def test_a_mesh_that_would_not_fit_in_memory_is_refused(tmp_path, monkeypatch):
    file = meshes.save(sheared(), tmp_path / "m.vtu")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    with pytest.raises(InputError, match=r"1,331 nodes would need about 1.33 MB .* SLURM's --mem"):
        read_mesh(str(file))
    file.write_bytes(bytes(2_000_000))
    with pytest.raises(InputError, match="reading it would need about 2 MB"):
        read_mesh(str(file))


def test_scattered_rows_are_no_grid(tmp_path, on_mesh):
    rows = np.random.default_rng(0).random((50, 4))
    np.savetxt(tmp_path / "cloud.csv", rows, delimiter=",", header="x,y,u,v", comments="")
    with pytest.raises(InputError, match="not a regular grid"):
        on_mesh(tmp_path / "cloud.csv")


def table(folder, header, *columns):
    rows = np.column_stack(columns)
    np.savetxt(folder / "table.csv", rows, delimiter=",", header=header, comments="")
    return folder / "table.csv"


@pytest.mark.parametrize(
    ("name", "good", "bad", "left"), [("isValid", 1, 0, 0), ("isValid", 1, 0, 7), ("mask", 0, 1, 0)]
)
def test_vectors_that_are_marked_as_unmeasured_are_a_hole(
    name, good, bad, left, tmp_path, on_mesh, steady
):
    x, y, _ = meshes.box(LINE, LINE, [0]).reshape(-1, 3).T
    is_dropped = np.arange(len(x)) == 60  # the centre. The wall at y = 0 has true zeros.
    u, marks = np.where(is_dropped, left, 200 * y), np.where(is_dropped, bad, good)
    file = table(tmp_path, f"x,y,u,v,{name}", x, y, u, 0 * u, marks)
    case = on_mesh(file, [[5e-4, 5e-4], [7e-4, 5e-4], [5e-4, 0]])
    exact = steady(shear_rate="200 1/s")["order_parameter"]
    expected = pytest.approx([np.nan, exact, exact], abs=1e-3, nan_ok=True)
    assert case.map["order_parameter"] == expected
    assert "1 hole without velocities amid the fluid, as at (0.0005, 0.0005" in case["warnings"][0]


def test_a_table_may_give_its_length_unit_in_a_preamble(tmp_path):
    nodes = meshes.box(LINE, LINE, [0]).reshape(-1, 3)[:, :2]
    file = read_mesh(str(table(tmp_path, "% Length unit: mm\n% x,y,u (m/s),v (m/s)", nodes, nodes)))
    assert (file.length_unit, file.velocity_unit) == ("mm", "m/s")


def test_two_components_lie_in_the_plane_and_do_not_do_for_a_volume(tmp_path, on_mesh):
    nodes = meshes.box(LINE, [0], LINE).reshape(-1, 3)
    file = table(tmp_path, "x,y,z,a,b", nodes, 0 * nodes[:, 0], 200 * nodes[:, 0])
    assert read_mesh(str(file), ("a", "b")).velocities.any(axis=0).tolist() == [False, False, True]
    grid, nodes = sheared(), meshes.box(LINE, LINE, LINE).reshape(-1, 3)
    grid.GetPointData().AddArray(as_vtk(nodes[:, :2], "U"))
    files = (
        meshes.save(grid, tmp_path / "two.vts"),
        table(tmp_path, "x,y,z,u,v", nodes, nodes[:, :2]),
    )
    for file in files:
        with pytest.raises(InputError, match=r"fills a volume, but .* has two components"):
            on_mesh(file, CENTRE)


def test_an_axisymmetric_flow_in_a_plane_is_found_out_by_its_divergence(linear, on_mesh):
    case = on_mesh(linear(np.diag([100, -50, 0]), z=[0]), CENTRE)
    assert "divergence" in case["warnings"][0] and "axisymmetric" in case["warnings"][0]


@pytest.mark.parametrize("cells", [4, 12])
def test_too_few_cells_across_a_gap_are_counted(cells, tmp_path, on_mesh):
    case = on_mesh(meshes.save(meshes.contraction(cells), tmp_path / "c.vts"), [[0, 0, 0]])
    assert any("cells across" in each for each in case["warnings"]) == (cells == 4)
