"""A long file is read in chunks, and must give what the general reader gives."""

import numpy as np
import pytest

from hpcsim import InputError, tables
from hpcsim.tables import files, selection

ROWS = 400
ACCIDENTS = {
    "nothing": [],
    "a blank line": [""],
    "a comment": ["# 1|2|3|4"],
    "an empty cell": ["b||0.5|1"],
    "a word": ["b|0.5|overflow|1"],
    "infinity": ["b|inf|0.5|1"],
    "a short row": ["b|0.5|0.25"],
    "a long row": ["b|0.5|0.25|1|7"],
    "an invalid row": ["invalid|0.5|0.25|1"],
    "another table": ["", "name|x|y|z"],
}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(files, "_CHUNK", 1000)


def write(path, accident=(), separator=",", mark=".", encoding="utf-8"):
    numbers = np.random.default_rng(0).normal(size=(ROWS, 2))
    rows = [f"p{n // 50}|{a:.6g}|{b:.4e}|{n}" for n, (a, b) in enumerate(numbers)]
    lines = ["Run 1", "path|t|dudy|step", *rows[:250], *accident, *rows[250:], "Mean|0.5|0.5|1"]
    path.write_text("\n".join(lines).replace(".", mark).replace("|", separator), encoding)
    return tables.Source(path)


def contents(found):
    return [
        (table.lines.tolist(), table.all_remarks, [(c.header, c.cells) for c in table.columns])
        for table in found
    ]


@pytest.mark.parametrize("accident", ACCIDENTS)
@pytest.mark.parametrize("style", [(",", "."), (";", ",", "utf-16"), ("  ", ".")])
def test_chunks_give_the_same_table(tmp_path, monkeypatch, accident, style):
    source = write(tmp_path / "a.csv", ACCIDENTS[accident], *style)
    expected = contents(tables.read(source))
    monkeypatch.setattr(files, "_LONG_TEXT", 0)
    if accident != "another table":
        monkeypatch.setattr(files, "MAX_BYTES", 0)  # which rules the general reader out
    assert contents(tables.read(source)) == expected


def test_only_the_needed_columns_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_LONG_TEXT", 0)
    source = tables.Source(write(tmp_path / "a.csv").data, where={"path": "p7"})
    ((found, _),) = selection.pick(source, lambda _: None, lambda table: table.columns[3:])
    assert found.columns[3].cells == list(range(350, 400))
    assert [c.numbers.strides == (0,) for c in found.columns] == [False, True, True, False]


def test_an_irregular_file_beyond_the_general_limit_is_told_where(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_LONG_TEXT", 0)
    monkeypatch.setattr(files, "MAX_BYTES", 0)
    with pytest.raises(InputError, match=r"another table begins.* between lines 2\d\d and 2\d\d"):
        tables.read(write(tmp_path / "a.csv", ACCIDENTS["another table"]))
