"""Draw η against κ, and the same points among the viscosities of the three periodic orbits."""

from collections.abc import Sequence

from common import run
from folder import Folder

from hpcsim import Result


def draw(results: Sequence[Result], folder: Folder) -> None:
    folder.add_figures(results, "kappa")
    folder.add_figures(results, "orbits")


if __name__ == "__main__":
    run(draw, __doc__)
