"""Tables of sizes: lists of particles and histograms."""

import numpy as np
import pytest

import hpcsim
from hpcsim import InputError, tables


@pytest.fixture
def read(tmp_path):
    def read(text, where=None, **keys):
        (tmp_path / "sizes.csv").write_text(text)
        return tables.sizes(tables.Source(tmp_path / "sizes.csv", where=where), **keys)

    return read


IMAGE_ANALYSIS = """ ,Label,Area,Angle,Length
1,a.tif,30.125,12.500,410.250
2,a.tif,28.000,-3.125,388.000
3,b.tif,41.750,77.000,512.875
4,Mean,33.292,28.792,437.042
5,SD,7.402,42.474,66.610
"""


def test_a_list_of_particles_without_its_statistics(read):
    with pytest.raises(InputError, match=r"'Length' has no unit.*`unit: nm`"):
        read(IMAGE_ANALYSIS)
    found = read(IMAGE_ANALYSIS, unit="nm")
    np.testing.assert_allclose(found.values, [410.25e-9, 388e-9, 512.875e-9])
    assert found.weights.tolist() == [1, 1, 1]
    assert "skipped 2 rows of statistics (lines 5, 6)" in found.remarks[0]
    in_pixels = read(IMAGE_ANALYSIS, where={"Label": "b.tif"}, unit="0.5 nm")
    np.testing.assert_allclose(in_pixels.values, [256.4375e-9])


@pytest.mark.parametrize(
    ("text", "values", "weights", "by_volume"),
    [
        ("Length (µm);Count\n0,1;3\n0,2;0\n0,3;5", [100, 300], [3, 5], False),
        ("Size [nm],Volume (%)\n100,25\n200,75", [100, 200], [25, 75], True),
        ("Length / nm,Frequency\n50-150,1\n150-250,4", [100, 200], [1, 4], None),
        ("index,bin start (nm),count\n0,0,2\n1,100,7\n2,200,1", [50, 150, 250], [2, 7, 1], False),
        ("length_nm,pdf\n100,1\n200,1\n400,1", [100, 200, 400], [100, 150, 200], None),
        ("Number,Length (nm)\n1,100\n2,200\n3,400", [100, 200, 400], [1, 1, 1], None),
        ("LABEL,LENGTH (NM)\na,100\nb,200\nc,400", [100, 200, 400], [1, 1, 1], None),
        ("Length (nm)\n120,5\n80,25\n99", [120.5, 80.25, 99], [1, 1, 1], None),
    ],
)
def test_histograms_and_what_only_looks_like_one(read, text, values, weights, by_volume):
    found = read(text)
    np.testing.assert_allclose(found.values * 1e9, values)
    assert found.weights.tolist() == weights
    assert found.by_volume is by_volume


def test_the_width_of_a_bounding_box_is_questioned(read):
    def warnings(header, rows, **keys):
        text = "\n".join([header, *(",".join(map(str, row)) for row in rows)])
        found = read(text, unit="nm", dimension="width", **keys)
        return [str(remark) for remark in found.remarks if not isinstance(remark, str)]

    boxes = [(240, 180, 300, 18), (120, 160, 200, 20), (250, 30, 251, 17)]
    for header in ("Width,Height,Feret,MinFeret", "Width,Height,Length,Breadth"):
        (warning,) = warnings(header, boxes)
        assert "`column`" in warning and f"'{header.split(',')[-1]}'" in warning
        assert not warnings(header, boxes, column="4")
    rods = [(20, 18, 300), (17, 21, 200), (19, 20, 250)]
    plates = [(290, 5, 300), (195, 6, 200), (240, 4, 250)]
    for particles in (rods, plates):
        assert not warnings("Width,Height,Length", particles)


def test_the_unit_in_a_preamble_serves_where_no_other_is_given(read):
    text = "# Length unit: um\nLength\n2\n1\n3"
    assert read(text).values == pytest.approx([2e-6, 1e-6, 3e-6])
    assert read(text.replace("Length unit:", "All lengths in")).values[0] == pytest.approx(2e-6)
    assert read(text.replace("Length\n", "Length (nm)\n")).values[0] == pytest.approx(2e-9)


def test_two_columns_say_whether_they_describe_the_same_particles(read):
    text = "Length (nm),Width (nm),Height (nm)\n300,20,5\n200,,6\n250,18,4"
    length, width, height = (read(text, column=name) for name in ("Length", "2", "height"))
    assert length.rows == height.rows != width.rows


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("Length (nm),Rods\n100,3\n200,9\n300,4\n400,1", {}, "may be a histogram.*`weights`"),
        ("Length (nm),Intensity\n100,3\n200,9", {"weights": "Intensity"}, "scattered light"),
        ("Length (nm),Count\n100,3\n200,-1", {}, "line 3.*negative"),
        ("Length (nm)\n100\n0\n50", {}, "line 3.*positive"),
        ("Length (px)\n100\n50", {}, "'px'.*`unit: nm`"),
        ("Length (µm)\n1\n2", {"unit": "nm"}, "'µm' by the file"),
        ("Major,Minor\n10,2\n12,3", {"unit": "nm"}, "`column`.*'Major', 'Minor'"),
    ],
)
def test_refusals_name_the_remedy(tmp_path, text, keys, message):
    (tmp_path / "sizes.csv").write_text(text)
    length = {"table": tmp_path / "sizes.csv", **keys}
    with pytest.raises(InputError, match=message):
        hpcsim.solve({"length": length, "diameter": "1 nm"}, peclet=1)
