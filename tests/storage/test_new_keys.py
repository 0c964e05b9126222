"""A key that is added as docs/development.md says is stored, and guarded when a run is resumed.

The keys are added to a copy of the package, and a program then uses that copy.
"""

import ast
import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated

import h5py
import numpy as np
import pytest
from launching import ROOT

from hpcsim import InputError, Particle, load, solve
from hpcsim.card import study_from_mapping
from hpcsim.driver.resume import Continuation
from hpcsim.model import Array
from hpcsim.model.sample import LogNormal, Schulz
from hpcsim.model.study import Resume, Study
from hpcsim.runs import Run
from hpcsim.storage.datasets import Values, get_json, put_json
from hpcsim.storage.schema import Decoder, Encoder, stored_fields
from hpcsim.walkers.plan import Plan

# The lines that are added to each class. Nothing in storage/ or driver/ is changed.
ADDED = {
    "card/schema.py": {
        "Method": [
            'slip: Annotated[float, Key(between(0, 9), "Slip", "float")] = Study.slip',
            'label: Annotated[str, Key(values.text, "A name", "str")] = Study.label',
        ],
        "OpticsKeys": ['tilt: Annotated[float, Key(between(0, 9), "Tilt")] = Optics.tilt'],
    },
    "model/study.py": {
        "Study": ["slip: float = 0.5", 'label: Annotated[str, Resume.FREE] = ""'],
        "Optics": ["tilt: float = 1.5"],
        **{name: ["extra: int = 7"] for name in ("Case", "Times", "Lab", "Bins", "Component")},
    },
    "model/sample.py": {"Population": ["extra: int = 7"]},
    "walkers/plan.py": {"Plan": ["extra: int = 7"]},
}
PROGRAM = """
import contextlib, gzip, io, sys
from pathlib import Path

import hpcsim
from hpcsim.cli import main
from hpcsim.storage.reader import Source

assert Path(hpcsim.__file__).is_relative_to(Path.cwd())
tests = Path(sys.argv[1])


def unpacked(sample):
    path = Path(f"{sample.parent.name}-{sample.name.removesuffix('.gz')}")
    content = sample.read_bytes()
    path.write_bytes(gzip.decompress(content) if sample.suffix == ".gz" else content)
    return path


for sample in tests.glob("format[123]/*.h5*"):
    with Source(path := unpacked(sample)) as source:
        assert (source.run.study.slip, source.run.study.cases[0].extra) == (0.5, 7)
        assert all(each.plan.extra == 7 for each in source.run.ensembles.values())
    assert len(hpcsim.load(path))


def run(version, name, *changes):
    path = f"format{version}-{name}.h5"
    sys.argv[1:] = [str(tests / f"format{version}/{name}.yaml"), "--output", path]
    for change in changes:
        sys.argv += ["--set", change]
    print("STATUS", path, *changes, main(), file=sys.stderr)
    return hpcsim.load(path)[0]["duration"]


for version, name in ((1, "result"), (2, "wide"), (3, "mixture")):
    before = run(version, name, "slip=2")
    longer = f"duration={2 * before}"
    assert run(version, name, longer, "slip=0.5", "label=longer") > 1.9 * before
    run(version, name, longer, "slip=2")
    with Source(Path(f"format{version}-{name}.h5")) as source:
        assert source.has_current_format and source.run.study.label == "longer"
run(3, "mixture", longer, "optics.tilt=2")
"""


def add_fields(path, lines_by_class):
    lines = path.read_text(encoding="utf-8").splitlines()
    classes = [node for node in ast.parse("\n".join(lines)).body if isinstance(node, ast.ClassDef)]
    for node in reversed(classes):
        added = lines_by_class.get(node.name, [])
        lines[node.end_lineno : node.end_lineno] = [f"    {line}" for line in added]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


@pytest.mark.validation
def test_old_files_open_and_resume_with_new_keys_and_refuse_a_change_of_them(tmp_path):
    shutil.copytree(ROOT / "hpcsim", tmp_path / "hpcsim")
    for name, lines_by_class in ADDED.items():
        add_fields(tmp_path / "hpcsim" / name, lines_by_class)
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, ROOT / "tests"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    statuses = [line.split()[-1] for line in done.stderr.splitlines() if line.startswith("STATUS")]
    assert statuses == ["2", "0", "2"] * 3 + ["2"]
    assert done.stderr.count("slip: the card has 2 and the file has 0.5") == 6
    assert "optics.tilt: the card has 2 and the file has 1.5" in done.stderr


@dataclass(frozen=True, eq=False)
class Detector:
    q: Array
    rings: tuple[tuple[float, str], ...] = ()
    blur: float | LogNormal | Schulz = 0.0
    gain: Annotated[float, Resume.FREE] = 1.0


@dataclass(frozen=True)
class WithDetector(Study):
    detector: Detector | None = None


DETECTOR = Detector(np.array([1.0, 2.0]), ((0.5, "inner"),), Schulz(2.0, 0.5))


def study_with(detector):
    study = study_from_mapping({"particle": {"lambda": 5}, "peclet": 1, "method": "solver"})
    return WithDetector(*(getattr(study, each.name) for each in fields(Study)), detector)


def test_a_new_section_is_stored_whole(monkeypatch):
    values = Values()
    keys = json.loads(json.dumps(Encoder(values).study(study_with(DETECTOR))))
    monkeypatch.setattr("hpcsim.storage.schema.Study", WithDetector)
    found = Decoder(values).study(keys, "").detector
    assert (found.q.tolist(), found.rings, found.blur) == ([1, 2], DETECTOR.rings, DETECTOR.blur)


@pytest.mark.parametrize(
    ("key", "detector"),
    [
        ("detector", None),
        ("detector.q", replace(DETECTOR, q=np.array([1.0, 3.0]))),
        ("detector.rings", replace(DETECTOR, rings=((0.5, "outer"),))),
        ("detector.blur", replace(DETECTOR, blur=LogNormal(2.0, 0.5))),
        ("detector.blur.std", replace(DETECTOR, blur=Schulz(2.0, 0.6))),
    ],
)
def test_a_new_section_may_change_only_where_it_says_so(key, detector):
    earlier, path = Run(study_with(DETECTOR)), Path("run.h5")
    Continuation(study_with(replace(DETECTOR, q=DETECTOR.q.copy(), gain=2.0)), earlier, path)
    with pytest.raises(InputError, match=f"^{key}: the card has"):
        Continuation(study_with(detector), earlier, path)


def test_a_key_from_a_later_version_is_not_ignored(tmp_path):
    solve(Particle(2), 1).save(path := tmp_path / "later.h5")
    with h5py.File(path, "r+") as file:
        keys = get_json(file, "card/resolved")
        keys["cases"][0]["slip"] = 2
        del file["card/resolved"]
        put_json(file, "card/resolved", keys)
    with pytest.raises(InputError, match=r"'slip'.*Upgrade"):
        load(path)


def test_a_plan_keeps_the_names_that_released_files_have():
    """Renamed, a field with a default would silently take that in place of the stored value."""
    assert {"defers_spin", "longest_dt", "lead_in", "lead_in_dt"} <= set(stored_fields(Plan))
