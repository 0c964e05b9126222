"""Compute the Stokes coefficients of cylinders, spherocylinders, cuboids and spheroids."""

import argparse

import numpy as np
from threadpoolctl import threadpool_limits

from hpcsim.model.shapes import DATA, body_of
from tools.stokes import tables


def _solve(shape: str, lam: float, kappa: float) -> None:
    """Solve one shape, and print its coefficients with the error of those that hpcsim uses."""
    solved = tables.solve(shape, lam, kappa, fine=True)
    errors = tables.errors(tables.coefficients_of(body_of(shape, lam, kappa)), solved)
    print(f"{'':18}{'short':>15}{'middle':>15}{'long':>15}  hpcsim's error")
    for name, values, error in zip(solved._fields, solved, errors, strict=True):
        print(f"{name:18}" + "".join(f"{value:15.8g}" for value in values) + f"{error:16.1e}")


def _check(names: list[str]) -> None:
    """Print the largest errors of these tables, midway between their nodes."""
    print(f"{'':16}{'shapes':>6}" + "".join(f"{name:>9}" for name in ("K", "r²", "t", "c", "L")))
    for name in names:
        errors = np.array([tables.shipped_errors(*shape) for shape in tables.between_nodes(name)])
        print(f"{name:16}{len(errors):6}" + "".join(f"{e:9.1e}" for e in errors.max(axis=0)))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.stokes", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    one = commands.add_parser("solve", help="solve one shape, with sizes 1 : kappa : lambda")
    one.add_argument("shape", choices=[*tables.OUTLINES, "cuboid"])
    one.add_argument("lam", type=float, metavar="lambda")
    one.add_argument("kappa", type=float, nargs="?", default=1.0)
    for command, purpose in (
        ("tabulate", f"rewrite {DATA.name}"),
        ("check", "compare the tables with finer solutions between their nodes"),
    ):
        many = commands.add_parser(command, help=purpose)
        many.add_argument("--only", choices=tables.NODE_COUNTS, help="one table, not all")
    args = parser.parse_args(argv)
    if args.command == "solve":
        try:
            _solve(args.shape, args.lam, args.kappa)
        except ValueError as error:
            parser.error(str(error))
        return
    names = [args.only] if args.only else list(tables.NODE_COUNTS)
    if args.command == "check":
        _check(names)
    else:
        tables.write(DATA, {name: tables.tabulate(name) for name in names})


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
