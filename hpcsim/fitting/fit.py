"""The outcome of a fit as a user gets it, able to print, draw and save itself."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcsim.fitting import report, saving
from hpcsim.fitting.outcome import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Outcome):
    """The outcome of a fit. Printing it gives the report.

    Attributes:
        parameters: A `Parameter` for each varied key.
        correlations: Their correlation matrix, in the same order.
        reduced_chi_squared: χ² for each degree of freedom.
        degrees_of_freedom: Rows less fitted values.
        warnings: The reasons not to trust the values. Read them.
        notes: How the data were read, and what the model assumes.
        data: A `FittedSeries` for each field of each data set.
        complete: False if the fit was stopped early, with the best values so far.
        warning_kinds: A short fixed name for each warning, for scripts to test.
        alternatives: An `Alternative` for each name in the parameters' `shifts`.
        sizes: A `FittedSize` for each size distribution that was varied, such as "particle.length".
    """

    def __repr__(self) -> str:
        return report.text(self)

    @property
    def card(self) -> dict[str, Any]:
        """The keys with the fitted values, at the first data set's rates: `solve(**fit.card)`."""
        return saving.keywords(self._problem, self._x)

    def plot(self) -> "Figure":
        """A figure of the data, the fit, the residuals and any size distribution."""
        from hpcsim.fitting.figure import figure  # matplotlib is slow to import

        return figure(self)

    def save(self, path: str | os.PathLike[str]) -> list[Path]:
        """Write the fitted card, the report, the rows and the figure, and return their paths.

        Either all are written or none. A stopped fit does not replace a finished one.

        Args:
            path: One of them, by its suffix (.yaml, .json, .csv, .png, .pdf or .svg), or a result
                (.h5). The rest go beside it. Any other name is the start of all their names.
        """
        return saving.save(self, saving.targets(self._problem, path))

    def to_json(self) -> str:
        """Everything but the card, with null for what is not finite."""
        return report.as_json(self)
