"""What all figures share: colours, labels, panels, footnotes and saving."""

import math
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from hpcsim.plotting.data import Data, Entry

Item = TypeVar("Item")
Figures = dict[str, Figure]
Look = dict[str, Any]  # properties of a line

# Okabe and Ito's palette for colour-blind readers, without its pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "h")
DASHES = ("-", "--", "-.", ":")
GREY = "#666666"
ALARM = "#B00020"
MOST_PANELS = 20

LABELS = {
    "lambda": r"$\lambda$",
    "kappa": r"$\kappa$",
    "peclet": "Pe",
    "time": r"time $st$",
    "eta": r"$\eta$",
    "eta_total": r"$\eta_\mathrm{total}$",
    "n1": r"$N_1\,/\,\phi\mu s$",
    "n2": r"$N_2\,/\,\phi\mu s$",
    "n3n3_xx": r"$\langle n^3_x n^3_x\rangle$",
    "n3n3_zz": r"$\langle n^3_z n^3_z\rangle$",
    "n3n3_xy": r"$\langle n^3_x n^3_y\rangle$",
}
PARAMETERS = ("lambda", "kappa", "peclet")


def setting(name: str, value: float) -> str:
    number = (
        r"$\infty$" if math.isinf(value) else f"{value:.6g}" if value >= 1e3 else f"{value:.4g}"
    )
    return f"{LABELS[name]} = {number}"


def describe(entry: Entry, names: Sequence[str] = PARAMETERS) -> str:
    return ", ".join(setting(name, entry.case[name]) for name in names)


def key(label: str, **properties: Any) -> Line2D:
    """A legend entry; it has no line unless one is asked for."""
    look: Look = {"color": GREY, "linestyle": "none"}
    return Line2D([], [], label=label, **(look | properties))


def label_log_axis(axis: Axis) -> None:
    """Plain numbers on a logarithmic axis whose limits are set, and never too few of them."""
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    axis.set_major_locator(
        LogLocator(subs=(1,) if decades > 3.2 else (1, 3) if decades > 2.2 else (1, 2, 5))
    )
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


class Sheet:
    """A figure in the making, which gathers its legend and the caveats for its footnote."""

    def __init__(self, data: Data | None = None) -> None:
        self.figure = Figure(layout="constrained")
        self._keys: dict[str, Artist] = {}
        self._notes: list[str] = []
        self._data = data

    def panels(
        self, count: int, columns: int = 0, size: tuple[float, float] = (3.5, 2.9), **shared: Any
    ) -> list[Axes]:
        columns = columns or (2 if count == 4 else 4 if count > 12 else min(count, 3))
        rows = math.ceil(count / columns)
        self.figure.set_size_inches(max(size[0] * columns, 4.6), size[1] * rows)
        axes = list(self.figure.subplots(rows, columns, squeeze=False, **shared).flat)
        for unused in axes[count:]:
            unused.remove()
        for panel in axes[:count]:
            panel.tick_params(which="both", direction="in", top=True, right=True)
        return axes[:count]

    def explain(self, handle: Artist) -> None:
        self._keys.setdefault(str(handle.get_label()), handle)

    def note(self, text: str) -> None:
        if text not in self._notes:
            self._notes.append(text)

    def thin(self, items: Sequence[Item], most: int, what: str) -> list[Item]:
        """At most `most` of the items, evenly spread; the footnote owns up to the rest."""
        if len(items) <= most:
            return list(items)
        self.note(f"{most} of {len(items)} {what} shown.")
        return [items[index] for index in np.linspace(0, len(items) - 1, most).round().astype(int)]

    def finish(self, shown: Sequence[Entry] = (), title: str = "") -> Figure:
        figure, data = self.figure, self._data
        width, height = figure.get_size_inches()
        for axes in figure.axes:
            low, high = axes.get_ylim()
            # A sphere's values are constant: do not magnify their rounding.
            if abs(high - low) < 1e-9 * abs(high):
                axes.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
        if missing := sum(not entry.estimated for entry in shown):
            self.note(f"No estimate for {missing} of {len(shown)} cases.")
        if warned := sum(bool(entry.case.get("warnings")) for entry in shown):
            self.note(f"Warnings on {warned} of {len(shown)} cases: see the show command.")
        unfinished = data is not None and not data.complete
        heading = [title] if title else []
        if data is not None and not data.is_shear:
            heading.append(f"flow: {data.flow.name}")
        if unfinished:
            heading.append("UNFINISHED RUN")
        if heading:
            figure.suptitle(";  ".join(heading), size=11, color=ALARM if unfinished else "black")
            height += 0.25

        footnote = textwrap.fill(" ".join(self._notes), int(15.5 * width))
        if self._keys or footnote:
            longest = max(map(_printed_length, self._keys), default=1)
            fitting = max(1, int(width / (0.7 + 0.068 * longest)))
            rows = math.ceil(len(self._keys) / fitting)
            legend = figure.legend(
                handles=list(self._keys.values()),
                loc="outside lower center",
                ncols=math.ceil(len(self._keys) / rows) if rows else 1,
                frameon=False,
                fontsize=9,
                title=footnote or None,
                title_fontsize=8,
            )
            legend.get_title().set_color(GREY)
            height += 0.1 + 0.2 * rows + 0.15 * len(footnote.splitlines())
        figure.set_size_inches(width, height)
        return figure


def _printed_length(label: str) -> int:
    return len(re.sub(r"\\[a-z]+", "x", label).replace("$", ""))


def save(figure: Figure, stem: Path) -> list[Path]:
    """Write `stem`.pdf and `stem`.png, making the folder if need be."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    paths = [stem.with_name(f"{stem.name}.{extension}") for extension in ("pdf", "png")]
    # Journals refuse the default Type 3 fonts.
    with rc_context({"pdf.fonttype": 42}):
        figure.savefig(paths[0], dpi=300, metadata={"CreationDate": None})
    figure.savefig(paths[1], dpi=200)
    return paths
