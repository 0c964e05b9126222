"""Print, as Markdown, the numbers behind each statement of the paper that can be checked."""

import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np
from common import load, parser, script

from hpcsim import CaseResult, Result
from hpcsim.dynamics import periodic_orbits, weak_noise
from hpcsim.dynamics.orbits import stability_ranges, standard_sections
from hpcsim.dynamics.weak_noise import weak_noise_limit
from hpcsim.model.body import Body
from hpcsim.model.grid import SECTION_ANGLES, Distribution
from hpcsim.model.jeffery import matrix_from_euler
from hpcsim.model.shapes import body_of, ellipsoid
from hpcsim.observables.warnings import is_mean_over_startup
from hpcsim.plotting.data import density_converged

Row = dict[str, str]
Cases = Sequence[CaseResult]
Binned = Sequence[tuple[CaseResult, Body, Distribution]]

TUBE = math.radians(20)  # an orientation this close to a periodic orbit counts as near it


def show(statement: str, rows: Iterable[Row]) -> None:
    """Print a statement as a heading, with its rows as a table."""
    table = list(rows)
    print(f"## {statement}\n")
    if not table:
        print("These results have no case that bears on it.\n")
        return
    for cells in (table[0], ["---"] * len(table[0]), *(row.values() for row in table)):
        print("|", " | ".join(cells), "|")
    print()


def named(case: CaseResult, *names: str) -> Row:
    """Return the cells that name a case: its λ, κ and Pe, or those of them that are asked for."""
    symbols = {"lambda": "λ", "kappa": "κ", "peclet": "Pe"}
    return {symbols[name]: f"{case[name]:g}" for name in names or symbols}


def grouped(cases: Cases, *names: str) -> Iterator[list[CaseResult]]:
    """Yield groups of cases that agree in `names`, each in the order of λ, κ and Pe."""
    order = (*names, "lambda", "kappa", "peclet")
    ordered = sorted(cases, key=lambda case: [case[name] for name in order])
    for _, members in groupby(ordered, lambda case: [case[name] for name in names]):
        yield list(members)


def estimate(case: CaseResult) -> str:
    return f"{case['eta']:.4f} ± {case['eta_err']:.4f}"


def change(before: CaseResult, after: CaseResult) -> str:
    """Format the relative change of η between two cases, with its error."""
    ratio = after["eta"] / before["eta"]
    error = ratio * math.hypot(*(case["eta_err"] / case["eta"] for case in (before, after)))
    return f"{100 * (ratio - 1):+.2f} ± {100 * error:.2f} %"


def plateau(cases: Cases) -> Iterator[Row]:
    """Tabulate how η changes from each Pe to the next."""
    for members in grouped(cases, "lambda", "kappa"):
        for low, high in pairwise(members):
            yield named(low, "lambda", "kappa") | {
                "Pe": f"{low['peclet']:g} → {high['peclet']:g}",
                "η before": estimate(low),
                "η after": estimate(high),
                "change": change(low, high),
            }


def spheroid_limits(cases: Cases) -> Iterator[Row]:
    """Tabulate each spheroid's η beside its limit at weak noise."""
    for case in cases:
        if case["kappa"] in (1, case["lambda"]):
            limit = weak_noise_limit(ellipsoid(case["lambda"], case["kappa"])).eta
            yield named(case) | {"η": estimate(case), "Pe → ∞": f"{limit:.4f}"}


def below_spheroids(cases: Cases) -> Iterator[Row]:
    """Tabulate the range of η of triaxial shapes against the rod and disk of the same λ."""
    for rod, *triaxial, disk in (m for m in grouped(cases, "lambda", "peclet") if len(m) > 2):
        if (rod["kappa"], disk["kappa"]) == (1, disk["lambda"]):
            lowest = min(triaxial, key=lambda case: case["eta"])
            highest = max(triaxial, key=lambda case: case["eta"])
            above = [f"{case['kappa']:g}" for case in triaxial if case["eta"] > disk["eta"]]
            yield named(rod, "lambda", "peclet") | {
                "lowest triaxial η": f"{estimate(lowest)} at κ = {lowest['kappa']:g}",
                "highest": f"{estimate(highest)} at κ = {highest['kappa']:g}",
                "highest against rod": change(rod, highest),
                "against disk": change(disk, highest),
                "κ above the disk": ", ".join(above) or "none",
            }


def first_drop(cases: Cases) -> Iterator[Row]:
    """Tabulate how η changes from κ = 1 to κ = 2."""
    for members in grouped(cases, "lambda", "peclet"):
        by_kappa = {case["kappa"]: case for case in members}
        if {1, 2} <= by_kappa.keys():
            yield named(members[0], "lambda", "peclet") | {
                "η, κ = 1": estimate(by_kappa[1]),
                "η, κ = 2": estimate(by_kappa[2]),
                "change": change(by_kappa[1], by_kappa[2]),
            }


def stability(lambdas: Iterable[float]) -> Iterator[Row]:
    """Tabulate, for each periodic orbit, where in κ it has the largest η and where it is stable."""
    for lam in lambdas:
        bodies = [ellipsoid(lam, kappa) for kappa in np.geomspace(1, lam, 52)[1:-1]]
        etas = np.array([[orbit.eta for orbit in periodic_orbits(body)] for body in bodies])
        for axis in range(3):
            ranges = stability_ranges(lam, axis)
            yield {
                "λ": f"{lam:g}",
                "orbit": f"P{axis + 1}",
                "largest η": f"at {(etas.argmax(axis=1) == axis).sum()} of {len(bodies)} κ",
                "stability": "; ".join(
                    f"{state} for κ = {a:.4g} to {b:.4g}" for a, b, state in ranges
                ),
            }


def orbit_probabilities(binned: Binned) -> Iterator[Row]:
    """Tabulate the probability of being near each periodic orbit."""
    for case, body, distribution in binned:
        chances = weak_noise.probabilities_near_orbits(distribution, TUBE)
        for orbit, chance in zip(periodic_orbits(body), chances, strict=True):
            yield named(case) | {
                "orbit": orbit.name,
                "η": f"{orbit.eta:.4f}",
                "stability": orbit.stability,
                "larger multiplier": f"{orbit.multipliers[0]:.3f}",
                f"within {math.degrees(TUBE):g}°": f"{chance:.4f}",
                "over uniform": f"{chance / (1 - math.cos(TUBE)):.2f}",
            }


def peaks(binned: Binned) -> Iterator[Row]:
    """Tabulate where the density peaks in each section, and where the motion is slowest."""
    for case, body, distribution in binned:
        for phi in SECTION_ANGLES:
            peak = weak_noise.section_peak(distribution, phi)
            slowest = weak_noise.slowest_place(body, distribution.grid, phi)
            short_axis = matrix_from_euler(phi, math.acos(peak.cos_theta), peak.psi)[0]
            yield named(case) | {
                "φ/π": f"{phi / np.pi:g}",
                "mean P": f"{distribution.section(phi).mean():.3g}",
                "largest P": f"{peak.value:.3g}",
                "at (cos θ, ψ/π)": f"({peak.cos_theta:.2f}, {peak.psi / np.pi:.2f})",
                "n¹ from gradient": f"{math.degrees(math.acos(min(1, abs(short_axis[1])))):.0f}°",
                "slowest at": f"({slowest.cos_theta:.2f}, {slowest.psi / np.pi:.2f})",
            }


def aligned_stress(binned: Binned) -> Iterator[Row]:
    """Tabulate S₁₂ and its curvatures at the orientation that is aligned with the flow."""
    aligned = matrix_from_euler(np.pi / 2, np.pi / 2, 0.0)
    for case, body, _ in binned:
        curvatures = weak_noise.stress_curvatures(body, aligned)
        yield named(case, "lambda", "kappa") | {
            "S₁₂ on P2 at φ = π/2": f"{weak_noise.shear_stress(body, aligned):.4f}",
            "curvature about n¹, n², n³": ", ".join(f"{value:.3g}" for value in curvatures),
        }


def integrals(binned: Binned) -> Iterator[Row]:
    """Tabulate ∫ P S₁₂ beside η, and the shares that come from near the flow direction."""
    for case, body, distribution in binned:
        grid = distribution.grid
        viscosity = weak_noise.viscosity_by_layer(body, distribution)
        probability = (distribution.density * grid.weights).sum(axis=(1, 2))
        shares = [weak_noise.share_near_flow(grid, x, np.pi / 8) for x in (probability, viscosity)]
        yield named(case) | {
            "η": estimate(case),
            "∫ P S₁₂": f"{viscosity.sum():.4f}",
            "share of P with φ = π/2 ± π/8": f"{shares[0]:.3f}",
            "share of η": f"{shares[1]:.3f}",
        }


def chaos(binned: Binned) -> Iterator[Row]:
    """Tabulate the number of regular and of chaotic orbits, with their Lyapunov exponents."""
    for case, body, _ in binned:
        orbits = standard_sections(body)
        for name, chosen in (("regular", ~orbits.chaotic), ("chaotic", orbits.chaotic)):
            if chosen.any():
                exponents = orbits.lyapunov[chosen]
                yield named(case, "lambda", "kappa") | {
                    "orbits": f"{chosen.sum()} {name}",
                    "Lyapunov exponent": f"{exponents.min():.2g} to {exponents.max():.2g}",
                }


def report(cases: Cases) -> None:
    """Print each statement of the paper with its table."""
    # `body_of` gives the very bodies of the figures, whose orbits are remembered.
    binned = [
        (case, body_of(case["shape"], case["lambda"], case["kappa"]), case.distribution)
        for case in cases
        if case.distribution is not None
        and np.isfinite(case.distribution.density).all()
        and density_converged(case)
    ]
    sweeps = [case for case in cases if case.distribution is None] or cases
    show("η has reached a plateau in Pe", plateau(sweeps))
    show("Spheroids agree with their weak-noise limits", spheroid_limits(sweeps))
    show("Triaxial shapes lie below axisymmetric ones, and above 5/2", below_spheroids(sweeps))
    show("At λ = 10, η drops by 10 % from κ = 1 to 2", first_drop(sweeps))
    lambdas = sorted({case["lambda"] for case in cases} - {1})
    show("P1 is the most dissipative orbit, and unstable", stability(lambdas))
    show("P2 is the most probable orbit, and P1 is improbable", orbit_probabilities(binned))
    show("P peaks where the motion is slowest, at (1, −1/4) for φ = 3π/4", peaks(binned))
    show("The most probable orientation is a local minimum of S₁₂", aligned_stress(binned))
    show("P S₁₂ integrates to η, most of it from the flow direction", integrals(binned))
    show("Regular and chaotic orbits coexist", chaos(binned))


def print_statements(results: Sequence[Result]) -> None:
    """Print the report for those cases of the results that bear on the paper."""
    usable = {
        (case["lambda"], case["kappa"], case["peclet"], case.distribution is None): case
        for result in results
        for case in result.cases
        if result.flow == "shear"
        and case["shape"] == "ellipsoid"
        and not is_mean_over_startup(case)
        and case.get("converged", True)
        and math.isfinite(case["eta"])
        and math.isfinite(case["peclet"])
    }
    if left_out := sum(len(result.cases) for result in results) - len(usable):
        reasons = "not ellipsoids in steady shear with noise, unconverged, unfinished or repeated"
        print(f"warning: left out {left_out} cases ({reasons})", file=sys.stderr)
    if not all(result.complete for result in results):
        print("**From an unfinished run.**\n")
    report(list(usable.values()))


if __name__ == "__main__":
    with script():
        print_statements(load(parser(__doc__).parse_args().results))
