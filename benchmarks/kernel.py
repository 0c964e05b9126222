"""The kernel in each width, against the paper's method, against C, and against the core's peak."""

import os
import re
from dataclasses import replace
from unittest.mock import patch

import numpy as np

import hpcsim
from benchmarks import in_c
from benchmarks.timing import (
    KAPPAS,
    LAMBDA,
    PECLET,
    REALIZATIONS,
    Contestant,
    production,
    race,
)
from hpcsim.compiled import codegen
from hpcsim.compiled.processor import host
from hpcsim.model.jeffery import AVERAGED
from hpcsim.walkers.kernel_data import NARROW, REGISTERS_VARIABLE, Variant
from hpcsim.walkers.plan import Plan
from hpcsim.walkers.runner import StepProgram
from tools.markdown import header, row

PAPER_STEP = 1e-4
_REGISTERS = (1, 2, 3, 4)


def _check_baseline(kappa: float, plan: Plan) -> None:
    """Check that the C code takes the same steps as the kernel, so that the race is fair."""
    walkers, samples = in_c.Walkers(kappa, plan, 2), 3
    walkers(samples)
    keys = {"realizations": walkers.width, "duration": samples * plan.interval, "burn_in": 0}
    ours = hpcsim.simulate(hpcsim.Particle(LAMBDA, kappa), PECLET, **keys).cases[0]
    for name, value in (("stresslet_xy", ours["eta"]), ("n3n3_zz", ours["n3n3"][2, 2])):
        np.testing.assert_allclose(walkers.sums[AVERAGED.index(name)].mean() / samples, value, 1e-4)


def _multiplications(variant: Variant, steps: int) -> float:
    """Count the multiplying instructions in the kernel's machine code, per step and walker."""
    text = codegen.assembly(StepProgram(variant), host())
    blocks = re.split(r"^\.?LBB\w+:", text, flags=re.M)
    pattern = r"\b(?:vfn?m(?:add|sub)\d+ps|vmulps)\b|\b(?:fml[as]|fmul)\s+v\d+\.4s"
    counts = [len(re.findall(pattern, block)) for block in blocks]
    # The step is the longest stretch without a branch. The rest runs once for each sample.
    return (max(counts) + (sum(counts) - max(counts)) / steps) * in_c.LANES / variant.width


def _with_registers(contestant: Contestant, registers: int) -> Contestant:
    """Make the contestant run with this many vector registers for each variable."""

    def chosen() -> float:
        with patch.dict(os.environ, {REGISTERS_VARIABLE: str(registers)}):
            return contestant()

    return chosen


def _compare(kappa: float) -> str:
    """Print the rows of one particle, and return a sentence that compares our kernel with C."""
    ours = production(kappa, duration=5e5)  # as on the paper's card
    plan = ours.plan
    _check_baseline(kappa, plan)
    euler = {"scheme": "euler-maruyama", "dt": PAPER_STEP, "precision": "single"}
    runs = {
        "default": ours,
        "Euler–Maruyama, single": production(kappa, duration=40, **euler),
        "double precision": production(kappa, precision="double", duration=1e5),
        "16 walkers on the rank": production(kappa, realizations=NARROW, duration=2e6),
    }
    widths = {f"{REGISTERS_VARIABLE}={n}": _with_registers(ours.time, n) for n in _REGISTERS}
    variants = {f"C, {n} registers": in_c.Walkers(kappa, plan, n) for n in _REGISTERS}
    contestants = {name: run.time for name, run in runs.items()} | widths | variants
    costs = race(contestants | {"fma": in_c.fma_peak()})
    for name in contestants:
        cost, step = costs[name], runs.get(name, ours).plan.dt
        row(
            kappa, name, step, f"{cost * step:.2f}", f"{cost:.4g}", f"{cost / costs['default']:.4g}"
        )

    variant = Variant("rk4-split", "single", shear=True, newton_norm=True)
    variant = replace(variant, width=variant.best_width(host(), REALIZATIONS))
    issued = _multiplications(variant, plan.steps_per_sample)
    peak = issued * costs["fma"]
    share = peak / (costs["default"] * plan.dt)
    row(kappa, f"{issued:.0f} multiply-adds at peak", "", f"{peak:.2f}", "", f"{share:.2f}")

    best, best_c = (min(names, key=costs.__getitem__) for names in (widths, variants))
    return (
        f"κ = {kappa}: the default, of {variant.width // in_c.LANES} registers, takes "
        f"{costs['default'] / costs[best_c]:.3f} times as long as the best C ({best_c}). "
        f"Our best width, {best}, takes {costs[best] / costs[best_c]:.3f} times."
    )


def main() -> None:
    print(f"CPU: {host().name}. Nanoseconds per walker.\n")
    header("κ", "Code", "δt", "per step", "per shear time", "Times the default")
    print("", *[_compare(kappa) for kappa in KAPPAS], sep="\n")
