"""The Python interface. docs/api.md has examples."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcsim.driver.job import run_job
from hpcsim.driver.ranks import World
from hpcsim.driver.signals import StopSignals
from hpcsim.errors import InputError
from hpcsim.observables.result import Result
from hpcsim.observables.summary import summarise
from hpcsim.physics import Array
from hpcsim.physics.ellipsoid import Ellipsoid
from hpcsim.study import Study


@dataclass(frozen=True)
class Particle:
    """An ellipsoid with semi-axes in the ratio 1 : kappa : lam, or with the given `semi_axes`.

    `lam` and `kappa` take what a card's keys take, so a list or a range describes several shapes.
    `semi_axes` are three lengths with units, in any order.
    """

    lam: Any = None
    kappa: Any = None
    semi_axes: Any = None

    def __post_init__(self) -> None:
        self._shapes()

    def _keys(self) -> dict[str, Any]:
        return {"lambda": self.lam, "kappa": self.kappa, "semi_axes": self.semi_axes}

    def _shapes(self) -> list[Ellipsoid]:
        from hpcsim.card import Document

        particles = Document.from_mapping({"particle": self._keys()}).particles()
        return [Ellipsoid(*shape) for shape in dict.fromkeys(particles.shapes)]

    def _shape(self) -> Ellipsoid:
        shapes = self._shapes()
        if len(shapes) > 1:
            raise InputError("this Particle describes several shapes. Make one for each.")
        return shapes[0]

    @property
    def resistance(self) -> Array:
        """K₁, K₂, K₃, about the short, middle and long axis. A diffusivity is s/(Pe K_i)."""
        return self._shape().resistance

    @property
    def zero_shear_viscosity(self) -> float:
        """The total intrinsic viscosity as Pe → 0, in closed form."""
        return self._shape().zero_shear_viscosity


def _compute(
    method: str, particle: Particle, keys: dict[str, Any], comm: Any, fresh: bool
) -> Result:
    def read() -> tuple[Study, Path | None]:
        from hpcsim.card import study_from_mapping
        from hpcsim.storage.output import locate

        if not isinstance(particle, Particle):
            raise InputError("the first argument must be a Particle, like Particle(10, 2).")
        study = study_from_mapping({"particle": particle._keys()} | keys)
        return study, locate(study.output) if study.output else None

    started, world = time.monotonic(), World(comm)
    with world.abort_on_crash():
        study, path = world.on_root(read)
        with StopSignals() as signals:
            outcome = run_job(method, study, path, world, signals, started, fresh)
        if signals.received:
            # The checkpoint is safe. Now let the signal do what the program meant it to do.
            signal.raise_signal(signals.received)
        result = world.on_root(lambda: summarise(outcome.state) if outcome.state else None)
    assert result is not None
    return result


def simulate(
    particle: Particle, peclet: Any = None, *, comm: Any = None, fresh: bool = False, **keys: Any
) -> Result:
    """Run the walkers. `keys` are those of a run card, such as `duration`, `flow` or `output`.

    Nothing is written without `output`; with it, an earlier run in that file is continued unless
    `fresh`. With an mpi4py communicator, all of its ranks call this, share the work, and get the
    result. Bad input raises `InputError`.
    """
    return _compute("walkers", particle, {"peclet": peclet} | keys, comm, fresh)


def solve(
    particle: Particle, peclet: Any = None, *, comm: Any = None, fresh: bool = False, **keys: Any
) -> Result:
    """Find the steady state with the spectral solver. The arguments are those of `simulate`."""
    return _compute("solver", particle, {"peclet": peclet} | keys, comm, fresh)


def load(path: str | os.PathLike[str]) -> Result:
    """The result in a file, finished or not."""
    from hpcsim.storage.reader import read_newest

    return summarise(read_newest(path)[0])
