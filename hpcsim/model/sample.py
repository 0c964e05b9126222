"""Samples of more than one size or shape. Sizes are full lengths, in metres."""

from dataclasses import dataclass
from functools import cached_property

from hpcsim.model.shapes import DEFAULT_SHAPE


@dataclass(frozen=True)
class LogNormal:
    mean: float
    std: float
    by_volume: bool = False


@dataclass(frozen=True)
class Schulz:
    """A gamma distribution."""

    mean: float
    std: float
    by_volume: bool = False


@dataclass(frozen=True)
class Measured:
    """A column of a table. Those with the same `source` describe the same particles, row by row."""

    values: tuple[float, ...]
    weights: tuple[float, ...]  # ones, or the heights of a histogram
    source: str = ""
    by_volume: bool = False

    @cached_property
    def mean(self) -> float:
        pairs = zip(self.values, self.weights, strict=True)
        return sum(value * weight for value, weight in pairs) / sum(self.weights)

    def __hash__(self) -> int:
        """Every case and component is looked up by its sample, which may have 10⁵ values."""
        return hash((len(self.values), self.mean))


Size = float | LogNormal | Schulz | Measured


@dataclass(frozen=True)
class Population:
    """Particles whose `sizes` vary independently, unless they come from one table.

    `axes` says which of the sizes each axis has: (0, 1, 1) for a length and a diameter.
    """

    sizes: tuple[Size, ...]
    axes: tuple[int, int, int]
    share: float = 1.0  # of the sample's volume
    shape: str = DEFAULT_SHAPE

    @property
    def mean_semi_axes(self) -> tuple[float, float, float]:
        """Ascending."""
        means = [size if isinstance(size, float | int) else size.mean for size in self.sizes]
        short, middle, long = sorted(means[index] / 2 for index in self.axes)
        return short, middle, long

    @property
    def mean_ratios(self) -> tuple[float, float]:
        """λ and κ of the mean sizes."""
        short, middle, long = self.mean_semi_axes
        return long / short, middle / short


@dataclass(frozen=True)
class Sample:
    populations: tuple[Population, ...]
    # If not, every size has the same tumbling diffusivity, as Folgar and Tucker's C_I gives it.
    is_thermal: bool = True

    @property
    def main(self) -> Population:
        return max(self.populations, key=lambda population: population.share)

    @property
    def reference(self) -> tuple[float, float, float]:
        """The semi-axes that a case's λ, κ and Pe refer to: the main population's means."""
        return self.main.mean_semi_axes
