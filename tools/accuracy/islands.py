"""How weak noise fills the islands round P1 and P2, for the ellipsoid with λ = 10 and κ = 5.

An island is all that lies inside the outermost regular orbit that encircles its periodic orbit.
Each recorded orientation of each walker is carried without noise to a section, where it is
inside that curve or not. The walkers are independent, so their scatter gives the errors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

import hpcsim
from hpcsim import noise_free
from hpcsim.model import Array
from tools.markdown import header, row

PARTICLE = hpcsim.Particle(10, 5)
WALKERS, RECORDS = 256, 100
DURATIONS = {1e3: 4e5, 1e4: 3e6, 1e5: 2e7}  # by Pe
# Recording trajectories would shorten the automatic step tenfold, to keep their phases. Only their
# statistics count here, so this is just below the shortest automatic step without them, 0.555.
STEP = 0.5
ORBITS = 100  # for the viscosity within an island


@dataclass(frozen=True)
class Island:
    """The island round the point (ψ, 0) of a section, whose edge is between two values of cos θ."""

    phi: float
    psi: float
    bracket: tuple[float, float]

    def _polar(self, found: noise_free.Sections) -> tuple[Array, Array]:
        """Return the angle and the distance of crossings from the centre, as [orbit, crossing].

        The angle is modulo π, since the mirror image of an orbit is an orbit too.
        """
        across = (found.psi[0] - self.psi + np.pi / 2) % np.pi - np.pi / 2
        return np.arctan2(found.cos_theta[0], across) % np.pi, np.hypot(found.cos_theta[0], across)

    @cached_property
    def edge(self) -> tuple[Array, Array]:
        """The outermost orbit that is regular and goes all round, in polar coordinates."""
        outside, inside = self.bracket
        for height in np.linspace(outside, inside, 17):
            start = (self.phi, height, self.psi)
            found = noise_free.sections(PARTICLE, start, angles=self.phi, crossings=1000)
            (angle,), (distance,) = self._polar(found)
            # The orbits of a chain of smaller islands leave gaps.
            gap = np.diff(np.sort(angle), append=angle.min() + np.pi).max()
            if not found.chaotic[0] and gap < 0.1:
                if height == outside:
                    break
                return angle, distance
        raise RuntimeError("the island's edge is not in its bracket")

    def holds(self, starts: Array) -> np.ndarray:
        """Whether each orientation is in the island."""
        angle, distance = self._polar(
            noise_free.sections(PARTICLE, starts, angles=self.phi, crossings=1)
        )
        return distance[:, 0] < np.interp(angle[:, 0], *self.edge, period=np.pi)


ISLANDS = {
    "P2": Island(np.pi, 0, (0.81, 0.73)),
    "P1": Island(np.pi / 2, np.pi / 2, (0.195, 0.147)),
}


def _mean(independent: Array, digits: int) -> str:
    """Format the mean of independent values, with its standard error."""
    error = independent.std(ddof=1) / np.sqrt(len(independent))
    return f"{independent.mean():.{digits}f} ± {error:.{digits}f}"


def main() -> None:
    columns = ("share (%)", "its late less early half", "its η")
    header("Pe", "η", *(f"{name}: {each}" for name in ISLANDS for each in columns), "η elsewhere")
    generator = np.random.default_rng(1)
    for seed, (peclet, duration) in enumerate(DURATIONS.items()):
        (case,) = hpcsim.simulate(
            PARTICLE,
            peclet,
            realizations=WALKERS,
            dt=STEP,
            duration=duration,
            burn_in=duration / 5,
            trajectories={"count": WALKERS, "every": duration / RECORDS, "until": duration},
            seed=seed,
        ).cases
        paths = case.trajectories
        assert paths is not None
        settled = np.flatnonzero(paths["time"] > case["burn_in"])
        axes = paths["axes"][:, settled]  # [walker, record, axis, 3]
        cells = [f"{case['eta']:.3f} ± {case['eta_err']:.3f}"]
        other_share, other_eta = 1.0, case["eta"]
        for island in ISLANDS.values():
            inside = island.holds(axes.reshape(-1, 3, 3)).reshape(axes.shape[:2])
            early, late = (half.mean(axis=1) for half in np.array_split(inside, 2, axis=1))
            starts = generator.choice(axes[inside], ORBITS, replace=False)
            etas = noise_free.sections(PARTICLE, starts, angles=island.phi, crossings=100).eta
            cells += [_mean(100 * inside.mean(axis=1), 2), _mean(100 * (late - early), 2)]
            cells.append(_mean(etas, 3))
            other_share -= inside.mean()
            other_eta -= inside.mean() * etas.mean()
        row(f"{peclet:g}", *cells, f"{other_eta / other_share:.3f}")
