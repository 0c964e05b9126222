"""Samples whose particles have more than one size or shape.

A `Sample` is a mixture of populations. A `Population` has one shape, and each of its sizes is a
number or a distribution. Sizes are full lengths, in metres. A distribution counts particles,
unless it is `by_volume`. `quadrature` chooses the few particles that stand for a sample.
"""

from dataclasses import dataclass
from functools import cached_property

from hpcsim.model.body import Coefficients
from hpcsim.model.shapes import DEFAULT_SHAPE


@dataclass(frozen=True)
class LogNormal:
    """A log-normal distribution, given by the mean and standard deviation of the size itself."""

    mean: float
    std: float
    by_volume: bool = False


@dataclass(frozen=True)
class Schulz:
    """A Schulz (gamma) distribution of a size, given by its mean and standard deviation."""

    mean: float
    std: float
    by_volume: bool = False


@dataclass(frozen=True)
class Measured:
    """The measured values of one size, from a column of a table.

    Columns with the same `source` describe the same particles, row by row.
    """

    values: tuple[float, ...]
    weights: tuple[float, ...]  # ones, or the heights of a histogram
    source: str = ""
    by_volume: bool = False

    @cached_property
    def mean(self) -> float:
        pairs = zip(self.values, self.weights, strict=True)
        return sum(value * weight for value, weight in pairs) / sum(self.weights)

    def __hash__(self) -> int:
        """Hash without going through the values, of which there may be 10⁵.

        Every case and component is looked up by its sample.
        """
        return hash((len(self.values), self.mean))


Size = float | LogNormal | Schulz | Measured


@dataclass(frozen=True)
class Material:
    """What one kind of particle in a mixture does to a beam. For None, the card's value holds."""

    particle_index: tuple[float, float, float] | None = None  # along the short, middle, long axis
    contrast: float | None = None  # of the scattering length density, in 1/m²


@dataclass(frozen=True)
class Population:
    """Particles of one shape, whose `sizes` vary independently unless they come from one table.

    `axes` says which of the sizes each axis has: (0, 1, 1) for a length and a diameter.
    """

    sizes: tuple[Size, ...]
    axes: tuple[int, int, int]
    share: float = 1.0  # of the sample's volume
    shape: str | Coefficients = DEFAULT_SHAPE  # with `Coefficients`, the sizes are only nominal
    material: Material = Material()

    @property
    def mean_semi_axes(self) -> tuple[float, float, float]:
        """The semi-axes of a particle with the mean sizes, in ascending order."""
        means = [size if isinstance(size, float | int) else size.mean for size in self.sizes]
        short, middle, long = sorted(means[index] / 2 for index in self.axes)
        return short, middle, long

    @property
    def mean_ratios(self) -> tuple[float, float]:
        """The ratios λ and κ of the mean sizes."""
        short, middle, long = self.mean_semi_axes
        return long / short, middle / short


@dataclass(frozen=True)
class Sample:
    """A mixture of one or more populations."""

    populations: tuple[Population, ...]
    # Whether each size has its own Stokes–Einstein diffusivities. If not, all have the same
    # tumbling diffusivity, as Folgar and Tucker's C_I gives it.
    is_thermal: bool = True

    @property
    def main(self) -> Population:
        """The population with the largest share of the volume."""
        return max(self.populations, key=lambda population: population.share)

    @property
    def reference(self) -> tuple[float, float, float]:
        """The semi-axes that a case's λ, κ and Pe refer to: the main population's means."""
        return self.main.mean_semi_axes
