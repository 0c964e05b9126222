"""The whole state at the end of a pass, from which the distribution of orientations follows.

Few cases ask for a grid of cells, so what fills one is imported late.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from hpcsim.model import Array
from hpcsim.model.grid import Grid
from hpcsim.spectral.harmonics import Series
from hpcsim.spectral.operators import Operators
from hpcsim.spectral.refinement import Budget, Estimate
from hpcsim.spectral.sphere import Harmonics


@dataclass(frozen=True, eq=False)
class PlainState:
    """The unknowns of some `Operators`."""

    operators: Operators
    state: Array

    def series(self) -> Series:
        return Series.of_state(self.operators, self.state)

    def densities(self, grid: Grid, budget: Budget) -> Iterator[Estimate[Array]]:
        """Yield the cell averages of this state, which are exact."""
        from hpcsim.spectral.steady.wigner import cell_densities

        yield Estimate(cell_densities(self.operators, self.state, grid, budget), 0.0)


@dataclass(frozen=True, eq=False)
class StretchedState:
    """The harmonics of m, for the symmetry axis n = S m/|S m| that has the index `pole`."""

    pole: int
    stretch: Array
    basis: Harmonics
    state: Array

    def series(self) -> Series:
        return Series.of_axis(self.pole, self.stretch, self.basis, self.state)

    def densities(self, grid: Grid, budget: Budget) -> Iterator[Estimate[Array]]:
        """Yield the cell averages of this state, by ever finer quadratures."""
        from hpcsim.spectral.steady.density import axis_densities

        states = itertools.repeat((self.basis, self.state))
        return axis_densities(states, self.stretch, self.pole == 2, grid, budget)
