"""Exports of CFD programs: each is read as the paths that it holds, or refused with its cause."""

import itertools
import sys

import numpy as np
import pytest

from hpcsim import InputError, tables

UNIAXIAL = np.diag([10.0, -5, -5])
PARAVIEW = [f"Gradients:{n}" for n in range(9)]
POINTS, VELOCITY = ([f"{stem}:{n}" for n in range(3)] for stem in ("Points", "U"))
RHEOMETER = ("Speed [1/min],Set rate [1/s],Stress [Pa]", "Temperature gradient,F [N],Stress [Pa]")


@pytest.fixture
def read(tmp_path):
    def read(header, rows, **keys):
        header = header.split(",") if isinstance(header, str) else header
        lines = [",".join(header), *(",".join(map(str, row)) for row in rows)]
        file = tmp_path / f"export{len(list(tmp_path.iterdir()))}.csv"
        file.write_text("\n".join(lines))
        return tables.gradients(tables.Source(file), **keys)

    return read


def warnings(found):
    return {each.kind: str(each) for each in found.remarks if not isinstance(each, str)}


def constant(*values):
    return [[time, *values] for time in (0, 0.5, 1.5)]


@pytest.mark.parametrize(
    ("header", "values", "diagonal"),
    [
        ("t (s),ux (1/s),uy (1/s),vx (1/s),vy (1/s),wz (1/s)", [10, 0, 0, -5, -5], [10, -5, -5]),
        ("t,spf.ux,spf.uz,spf.wx,spf.wz", [10, 0, 0, -10], [10, 0, -10]),
        ("% Time (s),ur (1/s),uz (1/s),wr (1/s),wz (1/s)", [-5, 0, 0, 10], [-5, -5, 10]),
        ("t,dUr/dr,dUr/dz,dUz/dr,dUz/dz", [-5, 0, 0, 10], [-5, -5, 10]),
        ("t,dudx,dudr,dvdx,dvdr", [10, 0, 0, -5], [10, -5, -5]),
    ],
)
def test_derivatives_go_before_a_shear_rate(read, header, values, diagonal):
    found = read(f"{header},Shear rate (1/s)", constant(*values, 17.3))
    assert np.array_equal(found.paths[0].gradients[1], np.diag(diagonal))
    assert not warnings(found)


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        ("ux (1/s),uy (1/s),vx (1/s),vyy (1/s)", "vyy"),
        ("ux,uy,vx,vyy", "vyy"),
        ("ux [Hz],uy [Hz],vx [Hz],vy [Hz]", "Hz"),
        ("ux,uy,vx,yv", "vx"),
        ("dudxx,dudy,dvdxx,dvdyy", "dvdxx"),
        ("a (1/s),b (1/s),c (1/s),d (1/s)", "'c"),
        ("L11,L12,L21,L23", "L23"),
        ("grad a,grad b,grad c,grad d", "grad c"),
        ("Extension rate,p [Pa],q [Pa],w [m/s]", "Extension rate"),
        ("ur,uz,wr,wz,vr,vz", "vr"),
        ("dUr/dr,dUr/dz,dUz/dr,dUz/dz,dUtheta/dr", "dUtheta.*swirl"),
    ],
)
def test_a_gradient_that_is_not_understood_is_never_replaced_by_the_shear_rate(
    read, columns, named
):
    with pytest.raises(InputError, match=named):
        read(f"t,{columns},Shear rate", constant(*[3] * len(columns.split(",")), 20))


def test_only_a_shear_rate_can_be_named_as_the_whole_gradient(read):
    with pytest.raises(InputError, match="no velocity gradient called 'Extension rate'"):
        read("t,Extension rate", constant(3), gradient="Extension rate")


def test_a_shear_rate_is_simple_shear_unless_other_columns_raise_a_doubt(read):
    header = "Time [s],Shear rate [1/s],Target shear rate [1/s],Viscosity [Pa s],Point"
    found = read(header, constant(20, 20, 1, 1))
    assert found.paths[0].gradients[0].tolist() == [[0, 20, 0], [0, 0, 0], [0, 0, 0]]
    assert not warnings(found)
    for others in ("Ux,Uy,Uz", "x,y,pressure", "x [m],U:0 [m/s],U:1 [m/s]", "a,b,c", *RHEOMETER):
        export = f"t,Shear rate,{others}", constant(20, 1, 2, 3)
        assert "gradient: Shear rate" in warnings(read(*export))["only the shear rate"]
        assert not warnings(read(*export, gradient="Shear rate")).keys() - {"fixed probes"}


def test_columns_that_may_be_more_or_less_than_a_gradient_are_warned_of(read):
    found = read("t,dudx,dudy,dvdx,dvdy,dudzz", constant(1, 2, 3, -1, 5))
    assert "dudzz" in warnings(found)["unused derivatives"]
    assert "Extension" in warnings(read("t,dudy,Extension", constant(1, 2)))["unused derivatives"]
    assert not warnings(read("t,dudy,dudt", constant(1, 2)))
    strain = "t,S_xx,S_xy,S_yx,S_yy", constant(0, 1, 1, 0)
    assert "vorticity" in warnings(read(*strain))["not named a gradient"]
    assert not warnings(read(*strain, gradient="S"))


def vortex(radius, times):
    """Rows of time, gradient, position and velocity in u = (1 + r²)(−y, x), and so on a circle."""
    spin = 1 + radius**2
    x, y, zero = radius * np.cos(spin * times), radius * np.sin(spin * times), 0 * times
    gradient = [-2 * x * y, -spin - 2 * y * y, zero, spin + 2 * x * x, 2 * x * y, *[zero] * 4]
    return np.column_stack([times, *gradient, x, y, zero, -spin * y, spin * x, zero])


TRACER = ["IntegrationTime", *PARAVIEW, *POINTS, *VELOCITY]
WITHOUT = {"nothing": slice(None), "positions": slice(10), "times": slice(1, None)}


@pytest.mark.parametrize("without", WITHOUT)
@pytest.mark.parametrize("senses", [(1,), (-1,), (1, -1), (-1, 1)], ids=str)
@pytest.mark.parametrize("by_seed", [True, False])
def test_a_tracer_is_split_where_it_starts_again_and_joined_at_its_seeds(
    read, without, senses, by_seed
):
    random, radii = np.random.default_rng(4), (0.5, 1.0, 1.7)
    times = {
        (radius, sense): sense
        * np.cumsum([0, *random.uniform(0.02, 0.04, random.integers(12, 30))])
        for radius, sense in itertools.product(radii, senses)
    }
    halves = times if by_seed else sorted(times, key=lambda half: senses.index(half[1]))
    rows = np.concatenate([vortex(radius, times[radius, sense]) for radius, sense in halves])
    found = read(TRACER[WITHOUT[without]], rows[:, WITHOUT[without]])
    assert [path.name for path in found.paths] == ["0", "1", "2"] and not warnings(found)
    for radius, path in zip(radii, found.paths, strict=True):
        whole = vortex(radius, np.unique(np.concatenate([times[radius, s] for s in senses])))
        # A chord is shorter than its arc by 1/24 of the angle squared.
        assert path.times == pytest.approx(whole[:, 0], rel=1.1e-3 if without == "times" else 1e-12)
        assert path.gradients.reshape(-1, 9) == pytest.approx(whole[:, 1:10], abs=1e-12)
        if without != "positions":
            assert np.array_equal(path.positions, whole[:, 10:13])


@pytest.mark.parametrize("senses", [(-1,), (1, -1), (-1, 1)], ids=str)
def test_a_backward_trace_with_rising_times_is_told_by_its_velocities(read, senses):
    halves = [sense * np.arange(6) / 20 for sense in senses]
    rows = np.concatenate([vortex(1, times) for times in halves])
    rows[:, 0] = abs(rows[:, 0])
    found = read(TRACER, rows)
    (path,), whole = found.paths, vortex(1, np.unique(halves))
    assert np.array_equal(path.times, whole[:, 0]) and list(warnings(found)) == ["traced backwards"]
    assert path.gradients.reshape(-1, 9) == pytest.approx(whole[:, 1:10], abs=1e-12)


def test_unnamed_lines_whose_clock_runs_on_are_questioned(read):
    rows = np.concatenate([vortex(radius, np.arange(6) / 50) for radius in (1, 2)])
    rows[:, 0] = np.arange(12) / 50
    assert "line 8: the position jumps" in warnings(read(TRACER, rows))["position jumps"]
    # A long step that also takes long is no jump.
    assert not warnings(read(TRACER, vortex(1, np.array([0, 0.01, 0.02, 0.2, 0.21, 0.22]))))


@pytest.mark.parametrize("scale", [1, 1000, 0.01])
def test_positions_in_another_unit_than_the_velocities_are_questioned(read, scale):
    rows = vortex(1, np.arange(20) / 50)
    rows[:, 10:13] *= scale
    found = warnings(read(TRACER[WITHOUT["times"]], rows[:, WITHOUT["times"]]))
    assert list(found) == ["units do not match"] * (scale != 1)
    assert all(f"were {scale} times" in text for text in found.values())


def test_a_seed_on_the_boundary_and_a_last_step_too_short_for_its_digits(read):
    times = np.array([0, 0.1, 0.2, 0.3, 0.30001])
    rows = np.concatenate([vortex(r, t) for t in (times, times[:1]) for r in (1, 2)]).round(3)
    found = read(TRACER, rows)
    assert [path.times.tolist() for path in found.paths] == [[0, 0.1, 0.2, 0.3]] * 2
    assert not warnings(found)


def test_halves_with_one_name_are_joined_and_two_lines_with_one_name_are_not(read):
    times = np.arange(4) / 10
    parts = [(7, 1, times), (8, 2, times), (7, 1, -times), (8, 3, times)]
    rows = [[seed, *row] for seed, radius, own in parts for row in vortex(radius, own)]
    found = read(["SeedIds", *TRACER], rows)
    assert [(path.name, len(path.times)) for path in found.paths] == [("7", 7)]
    assert "Path '8', line 14: the time 0 follows 0.3" in warnings(found)["skipped paths"]


@pytest.mark.parametrize(
    "times", [[0, 1, 2, 0, 4, 5], [0, 1, 3, 2, 4], [-5, -4, -2, -3, -1]], ids=str
)
def test_one_wrong_time_starts_no_path(read, times):
    with pytest.raises(InputError, match="times must increase"):
        read("t,dudy", [[time, 1] for time in times])


def test_an_empty_coordinate_leaves_the_others(read):
    (path,) = read("t,x,y,z,dudy", [[t, t, 2, "", 1] for t in (0, 1)]).paths
    assert path.positions.tolist() == [[0, 2, 0], [1, 2, 0]]


def test_path_none_forbids_a_split(read):
    rows = [[time, 1] for time in (0, 1, 2, 0, 1)]
    assert len(read("t,dudy", rows).paths) == 2
    with pytest.raises(InputError, match="line 5: the time 0 follows 2"):
        read("t,dudy", rows, path="none")


def test_times_from_positions_and_velocities_have_their_units(read):
    """In u = 20 x, a particle takes ln(x/x₀)/20, however far apart the rows are."""
    x = np.array([1, 2, 3, 5, 8.0])
    header = "Time,x [mm],y [mm],u [m/s],v [m/s],dudx,dudy,dvdx,dvdy"
    rows = [[7, each, 0, 0.02 * each, 0, 20, 0, 0, -20] for each in x]
    found = read(header, rows)
    assert found.in_seconds and found.paths[0].position_unit == "mm"
    assert found.paths[0].times == pytest.approx(np.log(x) / 20, rel=1e-12)
    with pytest.raises(InputError, match="positions in mm and velocities in no unit"):
        read(header.replace(" [m/s]", ""), rows)
    with pytest.raises(InputError, match="do not follow the velocity"):
        read(header.replace("x [mm],y [mm]", "y [mm],x [mm]"), rows)


def test_the_probes_of_openfoam(tmp_path):
    rows = [f"{t} (2 -1 0 {300 + t} -2 0 0 0 0) (5 -3 0 {90 - t} -5 0 0 0 0)" for t in (1, 2, 3)]
    head = ["# Probe 0 (0.1 0 0)", "# Probe 1 (0.2 0 0)", "#   Probe   0   1", "#    Time"]
    (tmp_path / "probes").write_text("\n".join(head + rows))
    with pytest.raises(InputError, match="order: duj/dxi"):
        tables.gradients(tables.Source(tmp_path / "probes"))
    paths = tables.gradients(tables.Source(tmp_path / "probes"), order="openfoam").paths
    assert [path.gradients[:, 0, 1].tolist() for path in paths] == [[301, 302, 303], [89, 88, 87]]
    assert [(path.name, path.positions[0, 0]) for path in paths] == [("0", 0.1), ("1", 0.2)]


def test_probes_that_are_listed_for_each_time(read):
    rows = [[t, x, 2, 3, x + t] for t in (0, 0.25, 0.5) for x in (1.5, 1, 4)]
    found = read("time,x_point,y_point,z_point,duxdy", rows)
    rates = [path.gradients[:, 0, 1].tolist() for path in found.paths]
    assert rates == [[x, x + 0.25, x + 0.5] for x in (1.5, 1, 4)]
    assert list(warnings(found)) == ["fixed probes"]
    with pytest.raises(InputError, match="`path`"):  # particles that move cannot be told apart
        read("time,x,y,duxdy", [[t, x + t, 2, rate] for t, x, _, _, rate in rows])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (["b", 1, "", 1, 0, 0], "'dudx' has no number"),
        (["b", 1, 0, 1e300, 0, 0], "'dudy' is above 1e100"),
        (["b", 1, 0, 1], "line 6 is a row with more or fewer cells"),
        (["b", 3, 0, 1, 0, 0], "the time 2 follows 3"),
        (["b", 1, 1, 1, 0, 0], "line 6: the gradient's trace"),
    ],
)
def test_one_unusable_path_is_skipped_with_its_cause(read, row, cause):
    rows = [[name, time, 0, 1, 0, 0] for name in "abc" for time in range(3)]
    rows[4] = row
    found = read("path,t,dudx,dudy,dvdx,dvdy", rows)
    assert [path.name for path in found.paths] == ["a", "c"]
    (warning,) = warnings(found).values()
    assert "skipped 1 of 3 paths ('b')" in warning and cause in warning
    with pytest.raises(InputError, match=r"none of its 2 paths.*Path 'a', line 2.*one row"):
        read("path,t,dudy", [["a", 0, 1], ["b", 0, 1]], path="path")


def test_paths_with_other_names_are_not_halves_just_because_their_gradients_agree(read):
    found = read("path,t,dudy", [["a", 0, 1], ["a", 1, 1], ["b", 0, 1], ["b", -1, 1], ["c", 0, 1]])
    assert [path.times.tolist() for path in found.paths] == [[0, 1], [-1, 0]]
    assert "Path 'c', line 6: there is only one row" in warnings(found)["skipped paths"]


def test_the_trace_is_judged_along_the_whole_path(read):
    rows = vortex(1, np.linspace(0, 1, 101))
    rows[0, 1] += 5
    (path,) = read(TRACER, rows).paths
    assert path.starts_with_trace and abs(np.trace(path.gradients[0])) < 1e-15
    rows[:, 1] += 0.4
    with pytest.raises(InputError, match=r"line 2: .* 9\.\d+ % .*`max_trace`"):
        read(TRACER, rows)
    (path,) = read(TRACER, rows, max_trace=0.1, geometry="planar").paths
    assert not path.gradients[:, 2].any()


def test_noise_on_a_centre_line_is_no_reason_to_skip_it(read):
    rows = [[y, t, 1e-3 * (-1) ** t, 400 * y, 0, 0] for y in (-1, 0, 1) for t in range(4)]
    found = read("path,t,dudx,dudy,dvdx,dvdy", rows)
    assert len(found.paths) == 3 and not warnings(found) and not found.paths[1].starts_with_trace


def pipe(shear):
    """Rows of time, x, r and the plane gradient along a streamline of uniaxial extension."""
    times = np.linspace(0, 0.1, 21)
    return [[t, np.exp(10 * t), np.exp(-5 * t), 10, shear, 0, -5] for t in times]


PIPE = "t,x,y,dudx,dudy,dvdx,dvdy"
UNPLACED = PIPE.replace("x,y", "a,b")


@pytest.mark.parametrize("shear", [0, 1000])
def test_a_trace_that_follows_the_radius_is_asked_about_however_small(read, shear):
    with pytest.raises(InputError, match="geometry: axisymmetric"):
        read(PIPE, pipe(shear))
    found = read(PIPE, pipe(shear), geometry="axisymmetric")
    assert np.array_equal(np.diag(found.paths[0].gradients[7]), np.diag(UNIAXIAL))
    assert not warnings(found)


def test_nine_columns_of_a_two_dimensional_export_lack_the_hoop_strain_too(read):
    header = ["t", *PARAVIEW, *POINTS]
    rows = [[t, a, b, 0, c, d, 0, 0, 0, 0, x, y, 0] for t, x, y, a, b, c, d in pipe(0)]
    with pytest.raises(InputError, match="geometry: axisymmetric"):
        read(header, rows)
    assert np.array_equal(
        read(header, rows, geometry="axisymmetric").paths[0].gradients[0], UNIAXIAL
    )
    rows[0][2:4] = 1, 1
    with pytest.raises(InputError, match="out of the plane"):
        read(header, rows, geometry="axisymmetric")


def test_without_positions_a_trace_that_adds_up_is_asked_about_or_warned_of(read):
    with pytest.raises(InputError, match="geometry: axisymmetric"):
        read(UNPLACED, pipe(0))
    assert "65%" in warnings(read(UNPLACED, pipe(1000)))["taken as planar"]
    assert not warnings(read(UNPLACED, pipe(1000), geometry="planar"))


def test_positions_in_z_and_r_lie_in_the_plane_of_the_gradient(read):
    found = read(PIPE.replace("x,y", "z,r"), pipe(0), geometry="axisymmetric")
    assert found.paths[0].positions[-1] == pytest.approx([np.e, np.exp(-0.5), 0])
    assert list(warnings(found)) == ["positions' axes assumed"]


def test_a_hoop_strain_that_the_positions_deny_is_warned_of(read):
    rows = [[t, x, 1, *gradient] for t, x, _, *gradient in pipe(0)]
    assert "doubtful hoop strain" in warnings(read(PIPE, rows, geometry="axisymmetric"))


@pytest.fixture(scope="module")
def traced():
    """VTK's own gradient and tracer, both ways from two seeds, in u = (2x + 3y, −2y, 0)."""
    from vtkmodules.util.numpy_support import numpy_to_vtk
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkFiltersFlowPaths import vtkStreamTracer
    from vtkmodules.vtkFiltersGeneral import vtkGradientFilter
    from vtkmodules.vtkFiltersSources import vtkLineSource

    grid = vtkImageData()
    grid.SetDimensions(9, 9, 3)
    z, y, x = np.indices((3, 9, 9), float).reshape(3, -1)
    velocity = numpy_to_vtk(np.column_stack([2 * x + 3 * y, -2 * y, 0 * z]), deep=True)
    velocity.SetName("U")
    grid.GetPointData().SetVectors(velocity)
    gradient, seeds, tracer = vtkGradientFilter(), vtkLineSource(), vtkStreamTracer()
    gradient.SetInputData(grid)
    gradient.SetInputArrayToProcess(0, 0, 0, 0, "U")
    seeds.SetPoint1(4, 2, 1)
    seeds.SetPoint2(4, 5, 1)
    tracer.SetInputConnection(gradient.GetOutputPort())
    tracer.SetSourceConnection(seeds.GetOutputPort())
    tracer.SetIntegratorTypeToRungeKutta4()
    tracer.SetInitialIntegrationStep(0.1)
    tracer.SetIntegrationDirectionToBoth()
    tracer.SetMaximumPropagation(50)
    tracer.Update()
    return tracer.GetOutput()


def saved(lines, file):
    from vtkmodules.vtkIOLegacy import vtkPolyDataWriter
    from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

    writer = vtkXMLPolyDataWriter() if file.suffix == ".vtp" else vtkPolyDataWriter()
    writer.SetInputData(lines)
    writer.SetFileName(str(file))
    writer.Write()
    return tables.Source(file)


@pytest.mark.parametrize("name", ["lines.vtp", "lines.vtk", "no times.vtp"])
def test_the_lines_of_vtks_own_tracer(traced, tmp_path, name):
    lines = traced.NewInstance()
    lines.DeepCopy(traced)
    if name == "no times.vtp":
        lines.GetPointData().RemoveArray("IntegrationTime")
        lines.GetCellData().RemoveArray("SeedIds")
    found = tables.gradients(saved(lines, tmp_path / name))
    own_heights = np.array(traced.GetPoints().GetData())[:, 1]
    own_times = np.array(traced.GetPointData().GetArray("IntegrationTime"))
    assert [path.name for path in found.paths] == ["0", "1"] and not warnings(found)
    for path, seed in zip(found.paths, (2, 5), strict=True):
        assert path.times[0] < -0.1 and path.times[-1] > 0.1
        heights = path.positions[:, 1]
        if name == "no times.vtp":
            assert heights == pytest.approx(seed * np.exp(-2 * path.times), rel=2e-3)
        else:  # the tracer's own times are less exact than that, and are kept as they are
            nearest = abs(own_heights - heights[:, None]).argmin(axis=1)
            assert path.times == pytest.approx(own_times[nearest], abs=1e-9)
            assert (np.diff(heights) < 0).all() and seed in heights
        assert abs(path.gradients - [[2, 3, 0], [0, -2, 0], [0, 0, 0]]).max() < 1e-5


@pytest.mark.parametrize("name", ["lines.vtu", "lines.vtk", "steps.vtu", "lines.vtm"])
def test_line_cells_in_any_type_of_vtk_file(traced, tmp_path, name):
    from vtkmodules import vtkFiltersCore, vtkFiltersGeneral, vtkIOLegacy, vtkIOXML

    def through(vtk_filter, data):
        vtk_filter.SetInputDataObject(data)
        vtk_filter.Update()
        return vtk_filter.GetOutputDataObject(0)

    data = traced
    if name == "steps.vtu":  # each step is a cell of its own
        data = through(vtkFiltersCore.vtkTriangleFilter(), data)
        data.GetCellData().RemoveArray("SeedIds")
    data, writer = through(vtkFiltersCore.vtkAppendFilter(), data), None
    if name == "lines.vtm":
        data = through(vtkFiltersGeneral.vtkMultiBlockDataGroupFilter(), data)
        writer = vtkIOXML.vtkXMLMultiBlockDataWriter()
    elif name == "lines.vtk":
        writer = vtkIOLegacy.vtkUnstructuredGridWriter()
    writer = writer or vtkIOXML.vtkXMLUnstructuredGridWriter()
    writer.SetInputData(data)
    writer.SetFileName(str(tmp_path / name))
    writer.Write()
    found = tables.gradients(tables.Source(tmp_path / name))
    expected = tables.gradients(saved(traced, tmp_path / "lines.vtp"))
    assert not warnings(found)
    for path, own in zip(found.paths, expected.paths, strict=True):
        assert path.times == pytest.approx(own.times, abs=1e-9)
        assert path.positions == pytest.approx(own.positions, abs=1e-4)


def test_a_vtk_file_that_cannot_be_read_says_why(traced, tmp_path, monkeypatch, capfd):
    saved(traced, tmp_path / "lines.vtp")
    whole = (tmp_path / "lines.vtp").read_bytes()
    grid = b"# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 3 2\n"
    for cause, content in {"cut short": whole[: len(whole) // 2], "mesh": grid}.items():
        (tmp_path / f"{cause}.vtp").write_bytes(content)
        with pytest.raises(InputError, match=f"{cause}.vtp: .*{cause}"):
            tables.gradients(tables.Source(tmp_path / f"{cause}.vtp"))
    assert not capfd.readouterr().err
    monkeypatch.setitem(sys.modules, "vtkmodules.vtkIOXML", None)
    with pytest.raises(InputError, match="pip install"):
        tables.gradients(tables.Source(tmp_path / "lines.vtp"))
