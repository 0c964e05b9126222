import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

from hpcsim import cli
from hpcsim.card import read_card

CARDS = sorted((Path(__file__).parents[2] / "inputs").glob("*.yaml"))


@pytest.mark.parametrize("card", CARDS, ids=lambda card: card.stem)
def test_an_example_is_commented_and_valid_in_an_empty_folder(card, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["example", card.stem]) == 0
    assert Path(card.name).read_text("utf-8").startswith("# ")
    copy, original = read_card(card.name), read_card(card)
    if copy.mesh:
        copy = replace(copy, mesh=replace(copy.mesh, file=original.mesh.file))
    assert copy == original


def test_the_list_names_every_example(capsys):
    assert cli.main(["example"]) == 0
    names = {line.split()[0] for line in capsys.readouterr().out.splitlines()}
    assert names == {card.stem for card in CARDS}
    assert cli.main(["example", "celulose"]) == 2
    assert "Did you mean 'cellulose'" in capsys.readouterr().err


@pytest.mark.parametrize("mine", ["mine.yaml", "streamline.csv"])
def test_nothing_is_overwritten(tmp_path, capsys, mine):
    (tmp_path / mine).write_text("mine")
    assert cli.main(["example", "streamline", "--output", str(tmp_path / "mine.yaml")]) == 2
    assert "exists already" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_every_package_is_installed():
    root = CARDS[0].parents[1]
    listed = tomllib.loads((root / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent.relative_to(root) for path in root.glob("hpcsim/**/__init__.py")}
    assert set(listed) == {".".join(folder.parts) for folder in folders} | {"hpcsim.examples"}
