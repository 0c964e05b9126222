"""Runs the named benchmarks, or all those of speed and memory. Keep the machine otherwise idle."""

import argparse
import importlib
import logging
import os

DEFAULT = (
    *("kernel", "flows", "against_diffrax", "whole_runs", "wide", "many_ranks", "solver"),
    *("transient", "long_tables", "reading", "paths", "fits", "pricing", "uneven"),
)
# Studies of accuracy, and the scripts behind fitted constants.
ON_REQUEST = (
    *("step_error", "default_accuracy", "orbit_drift", "cross_check", "solver_errors"),
    *("solver_stretch", "solver_triaxial", "transient_errors", "sample_errors", "fit_coverage"),
    *("fit_runge_kutta", "fit_step_rule", "fit_relaxation", "routes", "solver_routes", "sizes"),
    *("fit_step_bias", "fit_prices"),
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(DEFAULT + ON_REQUEST))
    names = parser.parse_args().names or DEFAULT
    if unknown := set(names) - {*DEFAULT, *ON_REQUEST}:
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    logging.disable()  # some runs are too short on purpose
    for name in names:
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"\n## {(module.__doc__ or name).splitlines()[0]}\n", flush=True)
        module.main()
