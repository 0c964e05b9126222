"""Solve the shapes that hpcsim names, write their tables, and measure the tables' error."""

import json
import re
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from hpcsim.model.body import Body
from hpcsim.model.shapes import LARGEST_RATIO, Nodes, body_of
from tools.stokes import cuboid, outlines, revolution
from tools.stokes.coefficients import Array, Coefficients

NODE_COUNTS = {"rod": 21, "disk": 21, "spherocylinder": 21, "cuboid": 15}
DECIMALS = 9
OUTLINES = {
    "ellipsoid": outlines.spheroid,
    "cylinder": outlines.cylinder,
    "spherocylinder": outlines.spherocylinder,
}


def solve(shape: str, lam: float, kappa: float, *, fine: bool = False) -> Coefficients:
    """Compute a shape's coefficients about its short, middle and long axis.

    `fine` takes a larger basis.
    """
    if not 1 <= kappa <= lam:
        raise ValueError("the sizes must have 1 ≤ kappa ≤ lambda")
    if shape == "cuboid":
        halves = np.array([1.0, kappa, lam])
        return cuboid.solve(halves, 1e-5, 3.3) if fine else cuboid.solve(halves)
    order = 10 if fine else 8
    if kappa == 1:
        return revolution.solve(OUTLINES[shape](lam), order)
    if kappa != lam or shape == "spherocylinder":
        raise ValueError(f"no {shape} of revolution has lambda = {lam:g} and kappa = {kappa:g}")
    return Coefficients(*np.roll(revolution.solve(OUTLINES[shape](1 / lam), order), 1, axis=1))


def coefficients_of(body: Body) -> Coefficients:
    aspect = np.sqrt(body.ellipses[:, 0] / body.ellipses[:, 1])
    return Coefficients(
        body.resistance, aspect, body.shear_stresslet, body.normal_stresslet, body.depolarisation
    )


def errors(found: Coefficients, exact: Coefficients) -> Array:
    """Return the largest relative errors of K, r², t, c and L.

    That of r² bounds that of 1 − |B|.
    """
    ratios = np.array(found) / np.array(exact)
    ratios[1] **= 2
    return abs(ratios - 1).max(axis=1)


def _revolution_row(outline: outlines.Outline) -> Array:
    """Solve a body of revolution, and return its row of a table."""
    k, r, t, c, optical = revolution.solve(outline)
    return np.log([k[2], k[1], r[1], t[1], c[2], c[1], optical[2] / optical[1]])


def _with_equal_sides(logarithms: Array, first: int, second: int) -> Array:
    """Remove the rounding that tells two equal sides apart. Swapping them inverts every r."""
    order = np.arange(3)
    order[[first, second]] = second, first
    swapped = logarithms[..., order]
    swapped[..., Coefficients._fields.index("aspect"), :] *= -1
    return (logarithms + swapped) / 2


def symmetrised(table: Array) -> Array:
    """Make the cuboids' logarithms [κ, λ/κ, coefficient, axis] exactly symmetric on the edges."""
    table = table.copy()
    table[0, 0] = table[0, 0].mean(axis=1, keepdims=True)
    table[0] = _with_equal_sides(table[0], 0, 1)
    table[:, 0] = _with_equal_sides(table[:, 0], 1, 2)
    return table.reshape(*table.shape[:2], -1)


def tabulate(name: str) -> Array:
    """Compute one of the tables that `hpcsim.model.shapes` reads."""
    ratios = Nodes(NODE_COUNTS[name]).ratios
    if name == "cuboid":
        return symmetrised(np.log([[solve(name, k * m, k) for m in ratios] for k in ratios]))
    outline = outlines.spherocylinder if name == "spherocylinder" else outlines.cylinder
    return np.array(
        [_revolution_row(outline(p)) for p in (1 / ratios if name == "disk" else ratios)]
    )


def write(path: Path, tables: dict[str, Array]) -> None:
    """Replace these tables in the file, with a line for each shape."""
    kept = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    kept |= {name: (table.round(DECIMALS) + 0.0).tolist() for name, table in tables.items()}
    text = re.sub(r"(\[[^][]*\])", r"\n\1", json.dumps(kept, separators=(",", ":")))
    path.write_text(text.replace(',"', ',\n"') + "\n", encoding="utf-8")


def between_nodes(name: str) -> Iterator[tuple[str, float, float]]:
    """Yield the shape, λ and κ midway between a table's nodes, where its error is largest."""
    ratios = Nodes(2 * NODE_COUNTS[name] - 1).ratios[1::2].tolist()
    if name == "cuboid":
        for kappa, rest in product([1.0, *ratios], repeat=2):
            if kappa * rest <= LARGEST_RATIO:
                yield name, kappa * rest, kappa
    else:
        shape = name if name == "spherocylinder" else "cylinder"
        yield from ((shape, lam, lam if name == "disk" else 1.0) for lam in ratios)


def shipped_errors(shape: str, lam: float, kappa: float) -> Array:
    """Measure the `errors` of what hpcsim uses, against a finer solution than its tables hold."""
    return errors(coefficients_of(body_of(shape, lam, kappa)), solve(shape, lam, kappa, fine=True))
