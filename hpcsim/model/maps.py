"""What the solver answers on a mesh: the moments of each component at each point."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from hpcsim.model import Array
from hpcsim.model.moments import MOMENT_COUNT, Moments, tensor_sizes
from hpcsim.model.study import Component

# The states of a site.
WAITING, OUTSIDE, CONVERGED, NOT_CONVERGED = range(4)
LAYERS = 8  # of a beam, that are kept
# The two normal components and the shear component that are seen along each axis.
SEEN = {"z": (0, 1, 5), "y": (0, 2, 4), "x": (1, 2, 3)}


@dataclass(frozen=True, eq=False)
class Sites:
    """The answers at some of a mesh's `sites`. Every array has a row for each.

    Along a beam they are means through the fluid. A site without an answer has NaN.
    """

    state: np.ndarray
    degree: np.ndarray  # the highest that was needed
    gradient: Array  # (site, 3, 3), in units of the case's rate. A beam has none.
    depth: Array  # of the fluid along a beam, in metres
    moments: Array  # (site, component, 24)
    # (site, component, 24), in single precision: the change since the solver's previous pass, and
    # along a beam also that since the coarser sum.
    changes: np.ndarray
    # (site, layer, component, axis), in single precision: what each layer of a beam adds to the
    # complex anisotropy of the short and the long axis. It shows whether light may be summed.
    layers: np.ndarray
    # With scattering, the `Parts` of each site, which have its orientations. Otherwise None.
    parts: np.ndarray

    @classmethod
    def waiting(cls, count: int, components: int, are_beams: bool = False) -> "Sites":
        """Make so many sites that are still to be solved."""
        shape = (count, components, MOMENT_COUNT)
        return cls(
            state=np.full(count, WAITING, np.uint8),
            degree=np.zeros(count, np.uint16),
            gradient=np.full((count, 3, 3), np.nan),
            depth=np.full(count, np.nan),
            moments=np.full(shape, np.nan),
            changes=np.full(shape, np.nan, np.float32),
            layers=np.zeros((count, LAYERS if are_beams else 0, components, 2), np.complex64),
            parts=np.full(count, None, object),
        )

    @classmethod
    def joined(cls, several: Sequence["Sites"]) -> "Sites":
        """Put the rows of several after each other."""
        names = several[0].arrays
        return cls(**{n: np.concatenate([each.arrays[n] for each in several]) for n in names})

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    def __getitem__(self, rows: slice | np.ndarray) -> "Sites":
        return Sites(**{name: array[rows] for name, array in self.arrays.items()})

    def __setitem__(self, rows: slice | np.ndarray, other: "Sites") -> None:
        for name, array in self.arrays.items():
            array[rows] = getattr(other, name)


@dataclass(frozen=True, eq=False)
class Map:
    """The answer to one case on a mesh, which is filled in block by block."""

    components: tuple[Component, ...]
    tolerances: tuple[float, ...]  # of each component. A rare one may be solved less exactly.
    sites: Sites

    @property
    def is_finished(self) -> bool:
        return not (self.sites.state == WAITING).any()

    def moments(self, rows: slice | np.ndarray) -> list[Moments]:
        """Return the moments (row, 24) of each component at some sites, with their errors.

        Both passes start from the same state, whose trace has faded to about the tolerance. As
        their change cannot show that, it is given as a bias.
        """
        sites, found = self.sites[rows], []
        for index, tolerance in enumerate(self.tolerances):
            mean = sites.moments[:, index]
            bias = tolerance * tensor_sizes(mean).repeat(6, axis=-1)
            bias[mean == 0] = 0  # symmetry holds these at zero
            found.append(Moments(mean, sites.changes[None, :, index].astype(float), bias))
        return found
