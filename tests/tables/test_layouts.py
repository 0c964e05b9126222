"""Look-alikes of the files that instruments write, and the ways in which people save them again."""

import json
import zipfile

import numpy as np
import openpyxl
import pytest
import xlwt

from hpcsim import InputError, cli, tables
from hpcsim.tables import selection, table

RATES, VISCOSITIES = [0.125, 1.5, 20, 1250.5], [0.0451, 0.0432, 0.0375, 0.0212]
CURVE = [("Shear rate", "1/s", RATES), ("Viscosity", "Pa·s", VISCOSITIES)]


def rows(separator, mark=".", before="", after="", order=1):
    pairs = list(zip(RATES, VISCOSITIES, strict=True))[::order]
    return "".join(
        before + separator.join(str(cell).replace(".", mark) for cell in pair) + after + "\n"
        for pair in pairs
    )


@pytest.fixture
def read(tmp_path):
    def read(content, encoding="utf-8", **keys):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return tables.read(tables.Source(path, **keys))

    return read


def contents(found):
    return [(column.name, column.unit, column.cells) for column in found.columns]


TAB = "\t"
SAME_CURVE = {
    "units in brackets": "Shear rate [1/s],Viscosity [Pa·s]\n" + rows(","),
    "units glued on": "Shear rate(1/s);Viscosity(Pa·s)\n" + rows(";", ","),
    "units after a slash": "Shear rate / 1/s\tViscosity / Pa·s\n" + rows(TAB, ","),
    "units in words": "Shear rate in 1/s|Viscosity in Pa·s\n" + rows("|"),
    "units in French words": "Shear rate en 1/s;Viscosity en Pa·s\n" + rows(";"),
    "a row of units": "Shear rate;Viscosity\n[1/s];[Pa·s]\n" + rows(";", ","),
    "units twice": "Shear rate [1/s];Viscosity [Pa·s]\n1/s;-\n" + rows(";", ","),
    "full-width brackets": "Shear rate （1/s）,Viscosity【Pa·s】\n" + rows(","),
    "a row of comments": "Shear rate\tViscosity\n1/s\tPa·s\nfirst run\tsample A\n" + rows(TAB),
    "titles": "Rods, batch 7\n2024-03-01, 25 °C\n\nShear rate,Viscosity\n1/s,Pa·s\n" + rows(","),
    "padded by a spreadsheet": "Rods;;;\n;;;\n;Shear rate;Viscosity;\n;1/s;Pa·s;\n"
    + rows(";", ",", ";", ";")
    + ";;;\n",
    "settings": "Operator,anonymous\nGap,0.5\nPoints,4\nShear rate (1/s),Viscosity (Pa·s)\n"
    + rows(","),
    "comments": "# made on 1 May\n# Shear rate (1/s)  Viscosity (Pa·s)\n" + rows(" ") + "# end 4\n",
    "aligned": "  Shear rate    Viscosity\n  [1/s]  [Pa·s]\n  ------  ----\n"
    + rows("    ", ",", " "),
    "quoted": '"Shear rate (1/s)","Viscosity (Pa·s)"\n' + rows('","', ",", '"', '"'),
    "a line break in a header": '"Shear rate\n(1/s)","Viscosity\n(Pa·s)"\n' + rows(","),
    "declared separator": "sep=;\nShear rate [1/s];Viscosity [Pa·s]\n" + rows(";"),
    "empty lines": "\n\nShear rate [1/s], Viscosity [Pa·s]\n\n" + rows(", ", after="\n"),
    "grouped digits": "Shear rate [1/s];Viscosity [Pa·s]\n"
    + rows(";", ",").replace("1250", "1.250"),
    "a footer": "Shear rate [1/s],Viscosity [Pa·s]\n" + rows(",") + "\nExported 3 May 2024\n",
    "names in the preamble": 'TITLE = "a"\nVARIABLES = "Shear rate [1/s]"\n"Viscosity [Pa·s]"\n'
    "I=4, J=1\n" + rows(" "),
    "names after a key": "# Columns: Shear rate (1/s), Viscosity (Pa·s)\n# Run 4\n" + rows(" "),
    "a line for each name": "# Column 1: Shear rate (1/s)\n# Column 2: Viscosity (Pa·s)\n"
    + rows(TAB),
    "labelled rows": "[Header]\nName\tunknown\nCone angle\t2.0\n[Parameters]\nInertia\t21.5\n"
    "Friction\t0.3\n[Step]\nStep name\tFlow sweep\nNumber of points\t4\n"
    "Variables\tShear rate\tViscosity\nUnits\t1/s\tPa·s\n" + rows(TAB, before="Data point\t"),
}


@pytest.mark.parametrize("layout", SAME_CURVE)
def test_each_layout_reads_as_the_clean_file(read, layout):
    (found,) = read(SAME_CURVE[layout])
    assert contents(found) == CURVE
    assert not found.unusable


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"]
)
def test_encodings_and_line_ends(read, encoding, ending):
    (found,) = read(SAME_CURVE["titles"].replace("\n", ending), encoding)
    assert contents(found) == CURVE


def test_a_code_page_of_another_script_is_found_or_stated(read, tmp_path):
    header = "Скорость сдвига в образце;Вязкость исследуемой суспензии\n"
    (found,) = read(header + rows(";", ","), "cp1251")
    assert found.columns[1].name == "Вязкость исследуемой суспензии"
    assert "`encoding`" in found.remarks[0]
    (stated,) = tables.read(tables.Source(tmp_path / "data.csv", encoding="cp1251"))
    assert contents(stated) == contents(found)
    assert not stated.remarks


def interval(number, order=1):
    head = (
        f"Abschnitt und Messpunkte:\t{number}\t5\n"
        "Abschnittsdaten:\tPunkt Nr.\tScherrate\tViskosität\tFaktor\tStatus\n\t\t\t\t\t\n"
        "\t\t[1/s]\t[mPa·s]\t[1]\t\n"
    )
    lines = rows(TAB, ",", order=order).splitlines()
    body = "".join(f"\t{n}\t{line}\t\tDy_auto\n" for n, line in enumerate(lines, 1))
    return head + body + "\t5\t3000\t-7,5\t\tUngültiger Punkt\n"


def test_results_with_intervals(read, tmp_path):
    text = "Projekt:\tStäbchen\n\nVersuch:\t7\n\nErgebnis:\tFließkurve\n\n" + interval(1)
    text += interval(2, -1) + "\nErgebnis:\tWiederholung\n\n" + interval(1)
    found = read(text, "utf-16")
    assert [each.name for each in found] == ["Fließkurve", "Fließkurve", "Wiederholung"]
    assert [(c.name, c.unit) for c in found[1].columns] == [
        ("Punkt Nr.", None),
        ("Scherrate", "1/s"),
        ("Viskosität", "mPa·s"),
        ("Faktor", "1"),
        ("Status", None),
    ]
    assert found[1].columns[1].cells == [*RATES[::-1], 3000]
    keep, remarks = selection.usable(found[1], found[1].columns[1:3])
    assert keep.tolist() == [True] * 4 + [False]
    assert remarks == ["skipped 1 row marked invalid (line 24)."]

    def pick(block):
        source = tables.Source(tmp_path / "data.csv", block)
        return [each.number for each, _ in selection.pick(source, lambda _: None)]

    assert (pick("Wiederholung"), pick(["2", "1"]), pick("all")) == ([3], [2, 1], [1, 2, 3])
    for block in (None, "Fließkurve"):
        with pytest.raises(table.TableError, match=r"tables fit: 1 'Fließkurve' \(5 rows.*`block`"):
            pick(block)


def test_steps_after_a_long_header(read):
    text = "".join(f"Setting {n}\t{n / 8 if n % 3 else 'off'}\n" for n in range(60))
    for title, order in (("Flow sweep - 1", 1), ("Flow sweep - 2", -1)):
        text += f"[step]\n{title}\nShear rate\tViscosity\n1/s\tPa·s\n{rows(TAB, order=order)}\n"
    up, down = read(text)
    assert (up.name, down.name) == ("Flow sweep - 1", "Flow sweep - 2")
    assert contents(up) == CURVE
    assert down.columns[0].cells == RATES[::-1]


def test_a_title_alone_opens_a_table_with_the_same_header(read):
    first, second = read(SAME_CURVE["units in brackets"] + "\nSecond run\n" + rows(","))
    assert second.name == "Second run"
    assert contents(first) == contents(second) == CURVE


def test_several_sweeps_in_one_table_are_picked_by_a_column(read, tmp_path):
    text = "Action;Shear rate(s-¹);Time (action)(s);Frequency(Hz)\n"
    text += "Up;1,000E-001;1,000;\nUp;2,5;2,000;\nDown;2,5;1,000;\nSweep;;3,000;0,01000\n"
    (found,) = read(text)
    assert contents(found)[1:3] == [
        ("Shear rate", "s-¹", [0.1, 2.5, 2.5, None]),
        ("Time (action)", "s", [1, 2, 1, 3]),
    ]

    def lines(**where):
        source = tables.Source(tmp_path / "data.csv", where=where)
        return selection.pick(source, lambda _: None)[0][0].lines.tolist()

    assert lines(Action="up") == [2, 3]
    assert lines(Action=["Down", "Sweep"]) == [4, 5]
    assert lines(**{"shear_rate": {"min": "60 1/min"}, "Time (action)": "1"}) == [4]
    with pytest.raises(table.TableError, match="holds 'Up', 'Down', 'Sweep'"):
        lines(Action="Rest")


def test_rows_are_picked_by_the_segment_in_their_label(tmp_path):
    (tmp_path / "a.csv").write_text("Index;t in s\n1|2;2.5\n2|1;4\n2|2;6\n21|1;8\n")
    for wanted, times in (("2", [4, 6]), ("2|2", [6])):
        source = tables.Source(tmp_path / "a.csv", where={"Index": wanted})
        assert selection.pick(source, lambda _: None)[0][0].columns[1].cells == times


def test_quoted_commas_among_decimal_points_stay_labels(read):
    (found,) = read('file,mix,rate,S2\n"a_1,3.dat","1,3",0.0,0.015\n"a_2,3.dat","2,3",0.1,-0.25\n')
    assert [column.cells for column in found.columns[1:]] == [
        ["1,3", "2,3"],
        [0, 0.1],
        [0.015, -0.25],
    ]


@pytest.mark.parametrize("suffix", [".xlsx", ".xls"])
def test_workbooks_with_a_sheet_for_each_step(tmp_path, suffix):
    up = [["Flow sweep"], ["Shear rate", "Viscosity"], ["1/s", "Pa·s"]]
    up += [list(pair) for pair in zip(RATES, VISCOSITIES, strict=True)]
    as_text = [[str(cell).replace(".", ",") for cell in row[::-1]] for row in up]
    sheets = {
        "Details": [["Operator", "none"], ["Gap", 0.5]],
        "Up": up,
        "Again": as_text,
        "Bare": [],
    }
    book = openpyxl.Workbook() if suffix == ".xlsx" else xlwt.Workbook()
    for name, content in sheets.items():
        sheet = book.create_sheet(name) if suffix == ".xlsx" else book.add_sheet(name)
        for i, row in enumerate(content):
            for j, cell in enumerate(row):
                sheet.cell(i + 3, j + 2, cell) if suffix == ".xlsx" else sheet.write(i + 2, j, cell)
    book.save(tmp_path / f"a{suffix}")
    first, second = tables.read(tables.Source(tmp_path / f"a{suffix}"))
    assert (first.name, second.name, first.place(0)) == ("Up", "Again", "row 6")
    assert contents(first) == contents(second)[::-1] == CURVE


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("a\tb\n1,234\t5\n2,500\t7\n", "comma", [1.234, 2.5]),
        ("a\tb\n1,234\t5\n2,500\t7\n", "point", [1234, 2500]),
        ("a;b\n500;5\n2.500;7\n", "comma", [500, 2500]),
        ("1,5\n2,25\n", "comma", [1.5, 2.25]),
        ("1,5\n2,25\n", "point", [1, 2]),
    ],
)
def test_a_decimal_mark_that_no_number_settles_is_asked_for(read, text, decimal, expected):
    with pytest.raises(InputError, match=r"may be .*`decimal: comma`.*`decimal: point`"):
        read(text)
    assert read(text, decimal=decimal)[0].columns[0].cells == expected


@pytest.mark.parametrize(
    ("line", "remark"),
    [
        ("overload", "1 row of text (line 3)"),
        ("error,error", "1 row of text (line 3)"),
        ("2,5,0,3", "1 row with more or fewer cells than the rest (line 3)"),
        ("2", "1 row with more or fewer cells than the rest (line 3)"),
        ("2,O.3", "1 row with no number in 'b', such as 'O.3' (line 3)"),
        ("2,#DIV/0!", "1 row with no number in 'b' (line 3)"),
        ('2,"', "1 row with no number in 'b' (line 3)"),
        ("2,1_0", "1 row with no number in 'b', such as '1_0' (line 3)"),
    ],
)
def test_a_bad_row_is_counted_aloud_and_takes_no_other_with_it(read, line, remark):
    (found,) = read(f'a,b\n1,0.5\n{line}\n3,"0.25"\n4,0.125\n')
    keep, remarks = selection.usable(found, found.columns)
    assert found.columns[1].numbers[keep].tolist() == [0.5, 0.25, 0.125]
    assert remarks == [f"skipped {remark}."]


@pytest.mark.parametrize("cell", ["#DIV/0!", "inf", "about 3"])
def test_a_bad_cell_at_the_start_does_not_pass_for_a_comment_or_a_header(read, cell):
    (found,) = read(f"a,b\n{cell},0.5\n2,0.25\n3,0.125\n")
    assert found.columns[1].cells == [0.5, 0.25, 0.125]


def test_short_names_under_a_setting_are_no_units(read):
    (found,) = read("Sample,Rods\nt,h\n1,0.5\n2,0.25\n")
    assert [(column.name, column.unit) for column in found.columns] == [("t", None), ("h", None)]


def test_several_header_rows_tell_columns_apart(read):
    (found,) = read("t,Position,,Velocity,\n,x,y,x,y\ns,mm,mm,m/s,m/s\n1,2,3,4,5\n6,7,8,9,10\n")
    assert [(column.name, column.unit) for column in found.columns] == [
        ("t", "s"),
        *((f"Position {axis}", "mm") for axis in "xy"),
        *((f"Velocity {axis}", "m/s") for axis in "xy"),
    ]


def test_a_preamble_above_an_empty_row_is_not_joined_to_the_names(read):
    header = "Sample,A,,,,\n,,,,,\n,,Position,,Velocity,\n,,x,y,x,y\n"
    (found,) = read(header + "1,2,3,4,5,6\n7,8,9,10,11,12\n")
    assert [column.name for column in found.columns[:4]] == ["", "", "Position x", "Position y"]


def test_a_panel_of_results_beside_the_header_is_no_data(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Results", None, None, "Size", "Frequency", "Frequency", "Undersize"],
        ["Mean", 251.3, None, None, "Intensity", "Volume", "Volume"],
        ["Index", 14.2, None, "[nm]", "[%]", "[%]", "[%]"],
        ["Baseline", 1.001, None, 100, 10, 30, 30],
        [None, None, None, 200, 30, 50, 80],
        [None, None, None, 300, 60, 20, 100],
    ):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    found = tables.sizes(tables.Source(tmp_path / "a.xlsx"), edge="middle")
    assert found.values == pytest.approx([1e-7, 2e-7, 3e-7]) and found.by_volume
    assert found.weights.tolist() == [30, 50, 20] and len(found.remarks) == 1
    with pytest.raises(InputError, match="scattered light"):
        tables.sizes(tables.Source(tmp_path / "a.xlsx"), weights="Intensity")


def test_names_are_not_matched_to_rows_that_are_wider(read):
    (found,) = read("rate,S\n1,10,0.5\n2,20,0.75\n")
    assert [column.name for column in found.columns] == ["", "", ""]
    assert "fewer cells" in found.remarks[0]


def test_what_is_no_table_is_refused_by_its_cause(read, tmp_path):
    for content, cause in (
        (b"", "no table"),
        (b"only words\nand more\n", "no table"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "binary"),
        (b"PK\x03\x04 broken", "damaged"),
        (b"\x89HDF\r\n\x1a\n broken", "HDF5"),
    ):
        with pytest.raises(InputError, match=cause):
            read(content)
    np.savez(tmp_path / "a.npz", x=np.array([{}, {}]))
    for name, cause in (("a.npz", "pickled"), ("absent", "No such file"), (".", "directory")):
        with pytest.raises(InputError, match=cause):
            tables.read(tables.Source(tmp_path / name))


def test_limits_on_size(read, tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(table.MAX_BYTES + 1)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "sparse.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "claims.npz", "w") as archive,
        archive.open("x.npy", "w") as own,
    ):
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
        np.lib.format.write_array_header_1_0(own, header)
    for name, cause in (
        ("huge.csv", "100 MB"),
        ("sparse.xlsx", "row 1,048,576 and column 16,384"),
        ("claims.npz", "damaged"),
    ):
        with pytest.raises(InputError, match=cause):
            tables.read(tables.Source(tmp_path / name))
    with pytest.raises(InputError, match="columns"):
        read("1," * 3000)


def test_the_read_command(tmp_path, capsys):
    path = tmp_path / "data.csv"
    path.write_text("Flow\n,Rate [1/s],Note\n1,0.5,=1+1\n2,,\x1b[2J\n")
    assert cli.main(["read", str(path), "--json"]) == 0
    (found,) = json.loads(capsys.readouterr().out)["tables"]
    assert (found["name"], found["columns"][1]) == (
        "Flow",
        {"name": "Rate", "unit": "1/s", "values": [0.5, None]},
    )
    assert cli.main(["read", str(path)]) == 0
    printed = capsys.readouterr().out
    assert "0.5 (1 empty)" in printed
    assert "\x1b" not in printed
