"""Runs the real command line, under a real mpirun."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import pytest
import yaml

from hpcsim import Particle, simulate

ROOT = Path(__file__).parents[1]
MAIN = ROOT / "main.py"

# Two kinds of tile, and a count of realizations that fills neither.
SMALL = {
    "particle": {"lambda": 5, "kappa": [1, 2]},
    "peclet": [3, 500],
    "realizations": 37,
    "duration": 2e4,
}
# Some seconds of work, in a small file.
LONG = {"particle": {"lambda": 10, "kappa": 2}, "peclet": 3000, "realizations": 40, "duration": 1e7}
# More walkers than keep time blocks, and than make one chunk.
WIDE = {
    "particle": {"lambda": 5, "kappa": 2},
    "peclet": 1,
    "realizations": 20_011,
    "startup": {"until": 5, "every": 0.5},
}
# For a child whose files are limited in size. Python would leave truncated .pyc files behind.
NO_BYTECODE = {"PYTHONDONTWRITEBYTECODE": "1"}


def simulate_card(output, base=SMALL, fresh=False, **changes):
    """A card, run from Python."""
    keys = base | changes
    shape = {
        "lam" if key == "lambda" else key: value for key, value in keys.pop("particle").items()
    }
    return simulate(Particle(**shape), **keys, output=output, fresh=fresh)


def slow(*values):
    """Parameters of a test that are left to `make validate`."""
    return pytest.param(*values, marks=pytest.mark.validation)


def require(present, reason):
    """Skip where something is not installed, except in CI, which installs everything."""
    if not present:
        (pytest.fail if os.environ.get("HPCSIM_REQUIRE_CLUSTER") else pytest.skip)(reason)


@dataclass(frozen=True)
class Install:
    python: Path
    mpirun: tuple
    environment: dict = field(default_factory=dict)

    def start(self, *words, ranks=None, env=None, program=MAIN, **options):
        launcher = [*self.mpirun, "-n", ranks] if ranks else []
        return subprocess.Popen(
            [str(word) for word in (*launcher, self.python, program, *words)],
            env=os.environ | self.environment | (env or {}),
            text=True,
            **{"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            | options,
        )

    def run(self, *words, status=0, **options):
        return finish(self.start(*words, **options), status)


_BIN = Path(sys.executable).parent
HERE = Install(Path(sys.executable), (_BIN / "mpirun" if (_BIN / "mpirun").exists() else "mpirun",))
OPEN_MPI = Install(
    ROOT / ".venv-mpio/bin/python",
    ("mpirun.openmpi", "--oversubscribe"),
    {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_oob_tcp_if_include": "lo",
        "OMPI_MCA_btl_tcp_if_include": "lo",
    },
)


def finish(process, status=0, timeout=120):
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.kill()
        raise
    assert status is None or process.returncode == status, stderr
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def write_card(folder, base=SMALL, name="card", **changes):
    card = base | {"output": str(folder / f"{name}.h5")} | changes
    path = folder / f"{name}.yaml"
    path.write_text(yaml.safe_dump(card))
    return path


def wait_for(condition, timeout=60, every=0.002):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(every)


def descendants(pid):
    try:
        lists = [path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")]
    except OSError:
        return []
    children = [int(child) for text in lists for child in text.split()]
    return children + [grandchild for child in children for grandchild in descendants(child)]


def rank_pids(launcher):
    return [
        pid
        for pid in descendants(launcher.pid)
        if Path(f"/proc/{pid}/comm").read_text().startswith("python")
    ]


def samples_in(path):
    with h5py.File(path, locking=False) as file:
        return file["walkers/samples"][...]


def numbers_in(path):
    """The bytes of everything in a file that a run computed."""
    found = {}

    def note(name, item):
        if isinstance(item, h5py.Dataset) and not name.startswith(("card", "versions")):
            found[name] = item[...].tobytes()

    with h5py.File(path, locking=False) as file:
        file.visititems(note)
    assert found
    return found


def shown(path):
    return json.loads(HERE.run("show", path, "--json").stdout)
