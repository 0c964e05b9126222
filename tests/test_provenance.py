"""Where a result came from, in Python and in `show`."""

import gzip
import json
import subprocess
import tomllib
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import yaml
from launching import HERE

import hpcsim
from hpcsim import Particle, version
from hpcsim.output import provenance

ROOT = Path(__file__).parents[1]


def test_a_result_tells_its_origin_and_its_file_the_same(tmp_path):
    result = hpcsim.solve(Particle(3), 2, seed=7)
    found = result.provenance
    assert yaml.safe_load(found["card"])["peclet"] == 2
    assert (found["seed"], found["version"]) == (7, hpcsim.__version__)
    assert found["commit"] == version.commit()
    assert abs(datetime.now(UTC) - datetime.fromisoformat(found["date"])) < timedelta(minutes=5)
    result.save(tmp_path / "a.h5")
    assert hpcsim.load(tmp_path / "a.h5").provenance == found == result[:1].provenance
    assert yaml.safe_load(provenance.as_card(result)) == yaml.safe_load(found["card"])


def test_only_a_job_that_adds_to_a_run_signs_it(tmp_path, monkeypatch):
    def solve(peclet):
        return hpcsim.solve(Particle(3), peclet, output=tmp_path / "a.h5").provenance

    first = solve(1)
    assert len(solve([1, 2])["jobs"]) == 1
    monkeypatch.setattr("hpcsim.driver.checkpoints.__version__", "9.0")
    assert solve([1, 2])["version"] == first["version"]
    assert [job["hpcsim"] for job in solve([1, 2, 3])["jobs"]] == [first["version"], "9.0"]


@pytest.mark.parametrize("folder", ["format1", "format2", "format3"])
def test_an_older_file_gives_what_it_has(folder, tmp_path):
    sample = min((ROOT / "tests" / folder).glob("*.h5*"))
    content = sample.read_bytes()
    (path := tmp_path / "old.h5").write_bytes(
        gzip.decompress(content) if sample.suffix == ".gz" else content
    )
    result = hpcsim.load(path)
    found = result.provenance
    assert (found["version"], found["commit"], found["date"]) == ("1.0.0", None, None)
    assert "particle" in found["card"] and isinstance(found["seed"], int)
    assert "does not record the commit or the date" in provenance.as_card(result)


def test_the_commit_is_that_of_a_checkout_or_of_pips_record(tmp_path):
    def git(*words):
        settings = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        return subprocess.check_output(["git", *settings, *words], cwd=tmp_path, text=True).strip()

    assert version._checked_out(tmp_path) is None and version._installed(tmp_path) is None
    (tmp_path / "a").write_text("1")
    for words in ["init", "-q"], ["add", "a"], ["commit", "-qm", "a"], ["tag", "-am", "v", "v1"]:
        git(*words)
    assert version._checked_out(tmp_path) == git("rev-parse", "HEAD")
    (tmp_path / "a").write_text("22")
    assert version._checked_out(tmp_path) == git("rev-parse", "HEAD") + "-dirty"
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    name = project["name"].replace("-", "_")
    (folder := tmp_path / f"{name}-{hpcsim.__version__}.dist-info").mkdir()
    (folder / "direct_url.json").write_text(json.dumps({"vcs_info": {"commit_id": "abc"}}))
    assert version._installed(tmp_path) == "abc"


@pytest.mark.validation
def test_the_card_that_show_prints_gives_the_same_result(tmp_path):
    first = hpcsim.simulate(
        Particle(3), 2, seed=7, realizations=8, duration=50, output=tmp_path / "a.h5"
    )
    with open(card := tmp_path / "again.yaml", "w") as file:
        HERE.run("show", tmp_path / "a.h5", "--provenance", stdout=file)
    assert f"hpcsim {hpcsim.__version__}" in card.read_text()
    HERE.run(card, "--output", tmp_path / "b.h5")
    assert hpcsim.load(tmp_path / "b.h5")["eta"] == first["eta"]


def test_the_citation_has_the_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == hpcsim.__version__
