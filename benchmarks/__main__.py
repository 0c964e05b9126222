"""Runs the named scripts, or else the usual timings. Keep the machine otherwise idle."""

import argparse
import importlib
import logging
import os
import subprocess
import sys

from benchmarks import released

DEFAULT = (
    *("kernel", "flows", "against_diffrax", "whole_runs", "wide", "many_ranks", "solver"),
    *("transient", "long_tables", "reading", "paths", "meshes", "fits", "pricing", "uneven"),
    *("patterns", "pattern_fits"),
)
# The scripts of each package.
SCRIPTS = {
    "benchmarks": (*DEFAULT, "routes", "solver_routes", "sizes"),
    "tools.accuracy": (
        *("step_error", "default_accuracy", "orbit_drift", "cross_check", "solver_errors"),
        *("transient_errors", "sample_errors", "fit_coverage", "islands"),
    ),
    "tools.constants": (
        *("fit_runge_kutta", "fit_step_rule", "fit_step_bias", "fit_relaxation", "fit_prices"),
        "solver_stretch",
    ),
}
# Scripts that today's code has no use for, and the last release that has each. They run there.
RETIRED = {"solver_triaxial": "f5dcdd1"}


def main() -> None:
    modules = {name: f"{package}.{name}" for package, names in SCRIPTS.items() for name in names}
    listing = [f"In {package}: {', '.join(names)}." for package, names in SCRIPTS.items()]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=" ".join(listing))
    names = parser.parse_args().names or DEFAULT
    if unknown := set(names) - {*modules, *RETIRED}:
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    logging.disable()  # some runs are too short on purpose
    for name in names:
        if name in RETIRED:
            print(f"\n{name} runs with the code of release {RETIRED[name]}.", flush=True)
            command = [sys.executable, "-m", "benchmarks", name]
            subprocess.run(command, cwd=released.checkout(RETIRED[name]), check=True)
        else:
            module = importlib.import_module(modules[name])
            print(f"\n## {(module.__doc__ or name).splitlines()[0]}\n", flush=True)
            module.main()


if __name__ == "__main__":
    main()
