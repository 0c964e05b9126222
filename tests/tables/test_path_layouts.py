"""Tables of paths in any layout are read as the flow that they hold, unaided or by the card."""

import re

import numpy as np
import pytest
import yaml

import hpcsim
from hpcsim import InputError, tables
from hpcsim.tables import files

TIMES = np.linspace(0, 0.1, 21)
HEIGHTS = (1e-3, 2e-3, 4e-3)
NAMES = ["t", "x", "y", "u", "v", "dudx", "dudy", "dvdx", "dvdy"]


def flow(x, y):
    """Columns of position, velocity and gradient in u = (5x + 2000y², −5y), in SI units."""
    one = np.ones_like(x)
    return np.column_stack([x, y, 5 * x + 2e3 * y**2, -5 * y, 5 * one, 4e3 * y, 0 * x, -5 * one])


def streamline(height, times=TIMES):
    """The rows of `NAMES` for a particle that starts at x = 10 mm."""
    part = 2e3 * height**2 / 15
    x = (0.01 + part) * np.exp(5 * times) - part * np.exp(-10 * times)
    return np.column_stack([times, flow(x, height * np.exp(-5 * times))])


LINES = [streamline(height) for height in HEIGHTS]
ROWS = np.concatenate(LINES)
IN_MM = ROWS * [1, 1e3, 1e3, 1, 1, 1, 1, 1, 1]


def text(rows, separator=","):
    return "".join(separator.join(f"{cell:.10g}" for cell in row) + "\n" for row in rows)


def csv(names, rows):
    return ",".join(names) + "\n" + text(rows)


@pytest.fixture
def read(tmp_path):
    def read(content, **keys):
        file = tmp_path / f"{len(list(tmp_path.iterdir()))}.txt"
        file.write_text(content)
        return tables.gradients(tables.Source(file), **keys)

    return read


def warnings(found):
    return {each.kind: str(each) for each in found.remarks if not isinstance(each, str)}


def assert_is_the_flow(found, metres=1.0):
    assert not warnings(found)
    for path, rows in zip(found.paths, LINES, strict=True):
        assert path.times == pytest.approx(TIMES, rel=1e-3)
        assert path.gradients[:, :2, :2].reshape(-1, 4) == pytest.approx(rows[:, 5:])
        assert metres * path.positions[:, :2] == pytest.approx(rows[:, 1:3])


QUOTED = [f'"{name}"' for name in NAMES[1:]]
ZONE = 'ZONE T="line"\n I=21, J=1\n DT=(' + "SINGLE " * 8 + ")\n"
LAYOUTS = {
    "a common prefix": csv(
        ["Track: Time (s)", "Track: Position[X]", "Track: Position[Y]"]
        + [f"Track: {name} (/s)" for name in NAMES[5:]],
        np.delete(ROWS, [3, 4], axis=1),
    ),
    "a prefix with no space": csv([f"fluid_{name}" for name in NAMES], ROWS),
    "a prefix in capitals, and a column without it": csv(
        [*(f"TRACK: {name.upper()}{' (/S)' * (len(name) > 1)}" for name in NAMES), "Note"],
        np.column_stack([ROWS, ROWS[:, 0]]),
    ),
    "the particle's own": csv(
        ["ParticleResidenceTime", "ParticleXPosition", "ParticleYPosition", *NAMES[3:]], ROWS
    ),
    "two header rows": "t,Position,,Velocity,,du,,dv,\n,x,y,x,y,dx,dy,dx,dy\n" + text(ROWS),
    "a name on each line": "VARIABLES = "
    + "\n".join(QUOTED)
    + "\n"
    + "".join(ZONE + text(rows[:, 1:], " ") for rows in LINES),
    "names on one line": f"variables = {', '.join(QUOTED)}\n"
    + "".join("zone i=21\n" + text(rows[:, 1:]) for rows in LINES),
    "numbered blocks": " ".join(NAMES)
    + "\n"
    + "".join(f"Track {n}\n" + text(rows, " ") for n, rows in enumerate(LINES)),
    "an empty row in the header": "t,Position,,Velocity,,du,,dv,\n,,,,,,,,\n,x,y,x,y,dx,dy,dx,dy\n"
    + text(ROWS),
    "blocks after empty lines": csv(NAMES, []) + "".join(f"\nZone\n{text(rows)}" for rows in LINES),
    "a header above each block": "".join(csv(NAMES[1:], rows[:, 1:]) for rows in LINES),
    "text only between blocks": csv(NAMES, []) + "next\n".join(map(text, LINES)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_many_formats_share_is_read_unaided(read, layout):
    assert_is_the_flow(read(LAYOUTS[layout]))


@pytest.mark.parametrize("layout", ["a common prefix", "a name on each line", "numbered blocks"])
def test_a_file_that_is_read_in_chunks_reads_alike(read, monkeypatch, layout):
    monkeypatch.setattr(files, "_LONG_TEXT", 0)
    monkeypatch.setattr(files, "_CHUNK", 700)
    monkeypatch.setattr(files, "_in_cells", None)
    assert_is_the_flow(read(LAYOUTS[layout], columns={"dvdx": "0"}))


def test_tables_without_positions_or_with_other_units_are_not_joined(read):
    other_unit = csv(["t", "x [mm]", "y [mm]", *NAMES[3:]], LINES[1])
    for content in ("t,dudy\n0,1\n1,2\n" * 2, csv(NAMES, LINES[0]) + other_unit):
        with pytest.raises(InputError, match=r"2 tables fit.*`block`"):
            read(content)


def test_a_label_opens_a_path_although_the_time_runs_on_but_a_bad_row_is_a_gap(read):
    blocks = "0,1.5\n1,2.5\n", "2,5.5\n3,6.5\n"
    assert len(read("t,dudy\nZone a\n" + "Zone b\n".join(blocks)).paths) == 2
    assert len(read("t,dudy\nZone a\n" + "Zone b\n".join(blocks), path="none").paths) == 1
    with pytest.raises(InputError, match="line 4 is a row of text"):
        read("t,dudy\n" + "overload\n".join(blocks))


@pytest.mark.parametrize(("speed", "scale"), [(" (m/s)", 1), ("", 1), ("", 1e3)])
def test_a_unit_of_length_in_the_preamble(read, speed, scale):
    names = ["x", "y", f"u{speed}", f"v{speed}", *NAMES[5:]]
    rows = IN_MM[:, 1:] * [1, 1, scale, scale, 1, 1, 1, 1]
    found = read(f"% Length unit:   mm\n% {'   '.join(names)}\n{text(rows, ' ')}")
    assert_is_the_flow(found, 1e-3)
    assert found.paths[0].position_unit == "mm"


def test_bare_velocities_are_asked_about_where_the_gradient_cannot_tell(read):
    content = "# Length unit: mm\nx,y,u,v,dudy\n0,1,2,0,7\n4,1,2,0,7\n8,1,2,0,7\n"
    assert "units: {velocity: mm/s}" in warnings(read(content))["velocities' unit assumed"]
    found = read(content, units={"velocity": "mm/s"})
    assert found.paths[0].times == pytest.approx([0, 2, 4]) and not warnings(found)


@pytest.mark.parametrize("header", ["a,b,c,d,e,f,g,h\n", ""])
def test_the_card_names_every_column_and_unit(read, header):
    content = header + text(IN_MM[:, 1:] * [1, 2, 1, 1, 60, 60, 60, 60])
    with pytest.raises(InputError, match=r"`columns: \{time: HEADER\}`.*The columns are"):
        read(content)
    columns = dict(zip(NAMES[1:], "abcdefgh" if header else "12345678", strict=True))
    units = {"x": "1 mm", "y": "0.5 mm", "velocity": "m/s", "gradient": "1/min"}
    assert_is_the_flow(read(content, columns=columns, units=units))


def test_one_named_shear_does_not_silence_the_other_components(read):
    content = csv(["t", "ux", "shear", "vx", "vy"], ROWS[:, [0, 5, 6, 7, 8]])
    with pytest.raises(InputError, match="'ux', 'vx', 'vy' were not understood"):
        read(content, columns={"dudy": "shear"})


def test_the_card_names_only_what_the_headers_do_not(read):
    names = ["Zeit", "Ort_x", "Ort_y", "u", "v", "dudx", "shear", "other", "dvdy"]
    columns = {"time": "Zeit", "position": "Ort", "dudy": "shear"}
    with pytest.raises(InputError, match=r"lacks dvdx.*`columns: \{dvdx: HEADER\}`.*'other'"):
        read(csv(names, ROWS), columns=columns)
    assert_is_the_flow(read(csv(names, ROWS), columns=columns | {"dvdx": "0"}, time_unit="s"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": {"dudq": "x"}}, "Did you mean 'dud"),
        ({"columns": "x"}, "Write it like"),
        ({"columns": {"x": "height"}}, "columns.x: no column is called 'height'"),
        ({"columns": {"x": "y", "y": "y"}}, "one column to two"),
        ({"columns": {"time": "t"}, "time": "t"}, "under 'columns' too"),
        ({"columns": {"dudy": "dudy"}, "order": "openfoam"}, "remove `order`"),
        ({"units": {"velocity": "mm"}}, r"does not fit.*`units: \{velocity: m/s\}`"),
        ({"units": {"position": "m"}}, "'mm' by the file"),
        ({"direction": "up"}, "forward, backward"),
    ],
)
def test_mistakes_on_the_card(tmp_path, keys, message):
    (tmp_path / "a.csv").write_text(csv(["t", "x [mm]", *NAMES[2:]], ROWS))
    protocol = {"table": tmp_path / "a.csv", **keys}
    with pytest.raises(InputError, match=message):
        hpcsim.solve({"lambda": 3}, peclet=1, protocol=protocol)


def grid(heights, angle=0.0):
    along, across = (each.ravel() for each in np.meshgrid(np.linspace(0.01, 0.02, 12), heights))
    return flow(along + angle * across, across - angle * along)


def test_a_regular_grid_is_pointed_to_mesh(read):
    rows = grid(np.linspace(1e-3, 2e-3, 5))
    by_columns, masked = rows[np.argsort(rows[:, 0], kind="stable")], np.delete(rows, range(8), 0)
    contents = [csv(NAMES[1:], each) for each in (rows, by_columns, masked)]
    contents += [csv(NAMES[1:5], rows[:, :4]), csv(NAMES, np.column_stack([rows[:, 0], rows]))]
    for content in contents:
        with pytest.raises(InputError, match=r"regular grid.*`mesh"):
            read(content)
    turned = read(csv(NAMES[1:], grid(np.linspace(1e-3, 2e-3, 5), 0.02)))
    assert "`mesh" in warnings(turned)["rows leave the flow"]


def test_straight_streamlines_are_paths_although_they_make_a_grid(read):
    rows = [[x, y, 9 - y * y, 0, -2 * y] for y in (0.5, 1, 2) for x in range(6)]
    found = read(csv(["x", "y", "u", "v", "dudy"], rows))
    assert len(found.paths) == 3 and not warnings(found)


def test_a_backward_trace_without_velocities(read):
    rows = np.delete(streamline(4e-3, -TIMES), [3, 4], axis=1)
    rows[:, 0] = TIMES
    content = csv([*NAMES[:3], *NAMES[5:]], rows)
    found, stated = read(content), read(content, direction="backward")
    assert "`direction: backward`" in warnings(found)["traced backwards"] and not warnings(stated)
    unplaced = read(content, direction="backward", columns={"position": "none"})
    for (path,) in (found.paths, stated.paths, unplaced.paths):
        assert path.times == pytest.approx(-TIMES[::-1])
        assert path.gradients[:, 0, 1] == pytest.approx(rows[::-1, 4])
    forward = read(content, direction="forward")
    assert forward.paths[0].times == pytest.approx(TIMES) and not warnings(forward)


@pytest.mark.parametrize("lacking", [[], [1, 2], [3, 4]])
def test_the_key_for_a_backward_trace_spares_the_forward_half(read, lacking):
    names = np.delete(NAMES, lacking)
    forward, backward = (np.delete(streamline(4e-3, way * TIMES), lacking, 1) for way in (1, -1))
    backward[:, 0] = TIMES
    content = csv(names, [*forward, *backward])
    found, stated = read(content), read(content, direction="backward")
    assert list(warnings(found)) == ["traced backwards"] and not warnings(stated)
    for (path,) in (found.paths, stated.paths):
        assert path.gradients[:, 0, 1] == pytest.approx(16 * np.exp(-5 * path.times))
        assert path.times[[0, -1]] == pytest.approx([-0.1, 0.1])
    assert "direction contradicted" in warnings(read(csv(names, forward), direction="backward"))


def test_a_radial_w_between_discs_is_questioned(read):
    content = csv(["t", "dudr", "dudz", "dwdr", "dwdz"], [[t, 0, 0, -2, 300] for t in TIMES])
    assert "radial velocity assumed" in warnings(read(content))


@pytest.mark.parametrize("axial", [(-400, 0), (0, 10)])
def test_an_axial_u_beside_a_radial_w_is_questioned_and_settled(read, axial):
    rows = [[time, *axial, -axial[1] / 2, 0] for time in TIMES]
    content = csv(["t", "dudr", "dudz", "dwdr", "dwdz"], rows)
    warning = warnings(read(content))["radial velocity assumed"]
    columns = yaml.safe_load(re.search("axial `columns: (.*?)`", warning)[1])
    found = read(content, columns=columns, geometry="axisymmetric")
    strain = axial[1] / 2
    expected = [[-strain, 0, 0], [0, -strain, 0], [axial[0], 0, 2 * strain]]
    assert found.paths[0].gradients[3].tolist() == expected and not warnings(found)
    assert not warnings(read(csv(["t", "dwdr", "dwdz", "dudr", "dudz"], rows)))


@pytest.mark.parametrize("column", [3, 6])
@pytest.mark.parametrize("gap", [np.nan, 1e300])
def test_a_gap_in_one_path_leaves_the_check_of_units_on(read, column, gap):
    rows = IN_MM.copy()
    rows[7, column] = gap
    found = warnings(read(csv(NAMES[1:], rows[:, 1:])))
    assert "were 1000 times" in found["units do not match"] and "skipped paths" in found
