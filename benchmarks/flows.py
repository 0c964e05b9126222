"""The cost of a walker's step in each kind of flow, on this CPU and compiled for AVX2."""

import os
import platform
import subprocess
import sys
from typing import Any

import numpy as np

from benchmarks.timing import production, race
from hpcsim.compiled.processor import host
from tools.flows import SKEW
from tools.markdown import header, row

_TURNED_SHEAR = [[0, 0, 0], [1, 0, 0], [0, 0, 0]]
_SHORT = {"duration": 2e4}
_FINE = {"dt": 0.05, "steps_per_sample": 16, "duration": 800, "precision": "double"}
_EULER = {"scheme": "euler-maruyama", "dt": 1e-3}


def _there_and_back(flow: Any, duration: float) -> dict[str, Any]:
    """The keys of a protocol that reverses the flow halfway."""
    steps = [{"duration": duration / 2, "rate": rate} for rate in (1, -1)]
    return {"flow": flow, "protocol": {"steps": steps}}


def random_table(rows: int, spacing: float) -> dict[str, Any]:
    """A protocol whose gradient varies smoothly, at uneven times that are `spacing` apart on
    average.
    """
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.uniform(0.5, 1.5, rows)) * spacing
    gradients = 0.3 * np.sin(times[:, None, None] * rng.uniform(0.2, 1, (3, 3)) + np.eye(3))
    gradients -= np.eye(3) * np.trace(gradients, axis1=1, axis2=2)[:, None, None] / 3
    columns = {
        f"d{u}d{x}": gradients[:, i, j] for i, u in enumerate("uvw") for j, x in enumerate("xyz")
    }
    return {"table": {"t": times} | columns}


# Name: the card's keys, and the entry that it is compared with.
STEADY = {
    "Shear, single": (_SHORT, "Shear, single"),
    "General, single": (_SHORT | {"flow": _TURNED_SHEAR}, "Shear, single"),
    "Shear": (_FINE, "Shear"),
    "General": (_FINE | {"flow": SKEW}, "Shear"),
}
_CYCLES = {"protocol": {"oscillation": {"strain": 20}}, "burn_in": 0, "duration": 50}
CHANGING_GENERAL = {
    "Steps, general": (_there_and_back(SKEW, 500), "General"),
    "A table, one step a row": ({"protocol": random_table(10_000, 0.02)}, "General"),
    "A table, some ten steps a row": ({"protocol": random_table(2000, 0.4)}, "General"),
    "An oscillation, general": (_CYCLES | {"flow": SKEW}, "General"),
}
CHANGING_SHEAR = {
    "Steps in shear": (_there_and_back("shear", 800), "Shear"),
    "An oscillation, sampled at every step": (
        _CYCLES | {"protocol": {"oscillation": {"strain": 0.5}}, "duration": 500},
        "Shear",
    ),
}
OTHERS = {
    "Shear with a start-up curve": ({"startup": {"until": 800}}, "Shear"),
    "Shear with a distribution": (_FINE | {"distribution": True, "burn_in": 0}, "Shear"),
    "Shear at Pe = 0.01": ({"peclet": 0.01}, "Shear, single"),
    "Euler, shear": (_EULER | {"duration": 50}, "Shear"),
    "Euler, general": (_EULER | {"duration": 50, "flow": SKEW}, "Euler, shear"),
    "Euler, steps, general": (_EULER | _there_and_back(SKEW, 50), "Euler, general"),
}


def table(entries: dict[str, tuple[dict[str, Any], str]]) -> None:
    """Time a step in each of the flows, and print a table of the costs."""
    runs = {name: production(2, **keys) for name, (keys, _) in entries.items()}
    costs = race({name: run.steps for name, run in runs.items()}, rounds=9)
    print(f"\nCPU: {host().name}. Double precision unless it says single.\n")
    header("Flow", "ns per step", "Times", "that of", "Over `cost_per_sample`")
    for name, (_, other) in entries.items():
        ratio = (f"{costs[name] / costs[other]:.2f}", other) if other != name else ("", "")
        row(name, f"{costs[name]:.1f}", *ratio, f"{costs[name] / runs[name].estimate:.2f}")


def main() -> None:
    table(STEADY | CHANGING_GENERAL | CHANGING_SHEAR | OTHERS)
    if platform.machine() == "x86_64" and "+avx512f" in host().features:
        # numba reads the name of the CPU when it is imported, so AVX2 needs a new process.
        script = "from benchmarks.flows import *; table(STEADY | CHANGING_GENERAL)"
        environment = os.environ | {"NUMBA_CPU_NAME": "haswell"}
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)
