"""What all figures share: colours, panels, the legend and its footnote, and saving."""

import base64
import html
import io
import logging
import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hpcsim import errors, whole_files
from hpcsim.observables.captions import about_view
from hpcsim.observables.case_result import Series
from hpcsim.observables.field_table import OF_OWN_AXIS, find
from hpcsim.plotting import labels
from hpcsim.plotting.data import Data, Entry, Quantity, Source, Unsuited, sources

Item = TypeVar("Item")
Look = dict[str, Any]  # properties of a line
# A kind's figures with their names, each drawn only when it is asked for.
Drawn = Iterator[tuple[str, Figure]]

# Okabe and Ito's palette for colour-blind readers, without its pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "h")
DASHES = ("-", "--", "-.", ":")
GREY = "#666666"
ALARM = "#B00020"
MOST_PANELS = 20
MOST_CURVES = 200

_ABSCISSAE: WeakKeyDictionary[Axes, str] = WeakKeyDictionary()
_AXES = {
    "long": "the long axis",
    "short": "the disk's normal",
    "both": "the long axis, and of the normal for disks",
}


def image(figure: Figure, kind: str, **options: Any) -> bytes:
    """Return the bytes of a file of that kind, such as "png". The options are `savefig`'s."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, **options)
    return buffer.getvalue()


def _png(figure: Figure) -> bytes:
    return image(figure, "png", dpi=100)


class _NotebookFigure(Figure):
    """A notebook shows a plain figure only once pyplot has set up its backend."""

    def _repr_png_(self) -> bytes:
        return _png(self)


class Figures(dict[str, Figure]):
    """Figures by name, the most apt first. A notebook shows them all."""

    def _repr_html_(self) -> str | None:
        # A figure of the user's own is shown by whatever made it.
        images = [
            f'<img alt="{html.escape(name)}" style="display: block" '
            f'src="data:image/png;base64,{base64.b64encode(_png(figure)).decode()}">'
            for name, figure in self.items()
            if isinstance(figure, _NotebookFigure)
        ]
        return "".join(images) or None


def key(label: str, **properties: Any) -> Line2D:
    """A legend entry; it has no line unless one is asked for."""
    look: Look = {"color": GREY, "linestyle": "none"}
    return Line2D([], [], label=label, **(look | properties))


def names(several: Iterable[Source]) -> str:
    listed = [source.name for source in several]
    return ", ".join(listed) if len(listed) < 6 else f"{listed[0]} and {len(listed) - 1} more"


class Sheet:
    """A figure in the making, which gathers its legend and the caveats for its footnote.

    If the data come with axes of the user's, those are its panels.
    """

    def __init__(self, data: Data | None = None) -> None:
        self._data = data
        self.given = data.axes if data else ()
        self.figure: Figure = (
            cast(Figure, self.given[0].figure.figure)
            if self.given
            else _NotebookFigure(layout="constrained")
        )
        self.subtitle = ""  # what all its cases have in common
        self._keys: dict[str, Artist] = {}
        self._notes: list[str] = []
        self._panels: list[Axes] = []
        self._lacking: set[Source] = set()

    def room(self, most: int = MOST_PANELS) -> int:
        """How many panels there may be."""
        return len(self.given) or most

    def panels(
        self, count: int, columns: int = 0, size: tuple[float, float] = (3.5, 2.9), **shared: Any
    ) -> list[Axes]:
        if self.given:
            if count > len(self.given):
                raise Unsuited(f"{count} axes, one for each panel, or no `ax`")
            self._panels = list(self.given[:count])
            return self._panels
        columns = columns or (2 if count == 4 else 4 if count > 12 else min(count, 3))
        rows = math.ceil(count / columns)
        self.figure.set_size_inches(max(size[0] * columns, 4.6), size[1] * rows)
        axes = list(self.figure.subplots(rows, columns, squeeze=False, **shared).flat)
        for unused in axes[count:]:
            unused.remove()
        self._panels = axes[:count]
        for panel in self._panels:
            panel.tick_params(which="both", direction="in", top=True, right=True)
        return self._panels

    def claim(self, axes: Axes, abscissa: str) -> None:
        """Refuse to put Pe and 1/s, or the like, on one axis of the user's."""
        earlier = _ABSCISSAE.get(axes)
        if earlier not in (None, abscissa) and axes.has_data():
            raise errors.InputError(
                f"these axes have a result against '{earlier}', and this one would be against "
                f"'{abscissa}'. Use other axes, or for rates the same against= for both."
            )
        _ABSCISSAE[axes] = abscissa

    def grow(self, inches: float) -> None:
        if not self.given:
            self.figure.set_figheight(self.figure.get_figheight() + inches)

    def explain(self, handle: Artist) -> None:
        self._keys.setdefault(str(handle.get_label()), handle)

    def note(self, text: str) -> None:
        if text and text not in self._notes:
            self._notes.append(text)

    def define(self, quantity: Quantity, entries: Sequence[Entry]) -> None:
        """Say what a quantity is, and which results lack it."""
        self.note(labels.meaning(quantity))
        if quantity.startswith("axis_") or quantity in OF_OWN_AXIS:
            axes = {entry.case.get("alignment_axis", "long") for entry in entries}
            self.note(f"Alignment is that of {_AXES.get(' '.join(axes), _AXES['both'])}.")
        for entry in entries if find(quantity).is_viewed else ():
            self.note(about_view(entry.case.get("view", "z")) + ".")
        lacking = sources(entry for entry in entries if not entry.has(quantity))
        self._lacking.update(lacking)
        if lacking and (text := labels.absence(quantity, names(lacking))) not in self._notes:
            self.note(text)
            logging.getLogger(__name__).warning("%s", text)

    def thin(self, items: Sequence[Item], most: int, what: str) -> list[Item]:
        """At most `most` of the items, evenly spread; the footnote says how many."""
        if len(items) > most:
            self.note(f"{most} of {len(items)} {what} shown.")
        return spread(items, most)

    def recorded(self, entries: Iterable[Entry], curve: str, needs: str) -> dict[Entry, Series]:
        """The named curve against time, for as many of the entries as can be drawn."""
        chosen = self.thin([e for e in entries if e.case._has(curve)], MOST_CURVES, "cases")
        pairs = [(entry, getattr(entry.case, curve)) for entry in chosen]
        if not (found := {entry: series for entry, series in pairs if len(series["time"])}):
            raise Unsuited(needs)
        return found

    def finish(self, shown: Sequence[Entry] = (), title: str = "", alarm: str = "") -> Figure:
        for axes in self._panels:
            low, high = axes.get_ylim()
            # A sphere's values are constant: do not magnify their rounding.
            if abs(high - low) < 1e-9 * abs(high):
                axes.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
        self._note_omissions(shown)
        heading = [title, self.subtitle]
        if self._data and not self._data.is_shear:
            heading.append(f"flow: {self._data.flow.name}")
        alarms = [alarm, "UNFINISHED RUN" * any(not e.source.result.complete for e in shown)]
        if self.given:
            self._add_to_legend(" ".join(filter(None, [*alarms, *self._notes])))
        else:
            self._frame(";  ".join(filter(None, heading + alarms)), any(alarms))
        return self.figure

    def _note_omissions(self, shown: Sequence[Entry]) -> None:
        if missing := sum(not entry.estimated for entry in shown):
            self.note(f"No estimate for {missing} of {len(shown)} cases.")
        if len(shown) == 1:
            self._notes += shown[0].case["warnings"]
        elif warned := sum(bool(entry.case.get("warnings")) for entry in shown):
            where = "the show command" if errors.on_command_line else "Result.warnings()"
            self.note(f"Warnings on {warned} of {len(shown)} cases: see {where}.")
        if self._data and shown:
            if unsteady := {e for e in self._data.entries if e.is_mean_over_startup} - set(shown):
                self.note(f"Left out, as not yet steady: {errors.counted(len(unsteady), 'case')}.")
            present = sources(shown)
            self._data.drawn.update(present)
            known = self._lacking.union(present)
            if absent := [each for each in sources(self._data.entries) if each not in known]:
                self.note(f"Not in this figure: {names(absent)}.")

    def _add_to_legend(self, footnote: str) -> None:
        """The keys become empty lines, so that any later legend of these axes has them too."""
        axes = self._panels[0]
        known = axes.get_legend_handles_labels()[1]
        for text, handle in self._keys.items():
            if text not in known and isinstance(handle, Line2D):
                axes.add_line(handle)
        earlier = (legend := axes.get_legend()) and legend.get_title().get_text().replace("\n", " ")
        sentences = re.split(r"(?<=\.) ", f"{earlier or ''} {labels.plain(footnote)}".strip())
        title = textwrap.fill(" ".join(dict.fromkeys(sentences)), 50, break_on_hyphens=False)
        handles = axes.get_legend_handles_labels()[0]
        if handles or title:
            legend = axes.legend(handles=handles, fontsize=8, title=title, title_fontsize=7)
            legend.get_title().set_color(GREY)

    def _frame(self, heading: str, is_alarming: bool) -> None:
        figure = self.figure
        width, height = figure.get_size_inches()
        if heading:
            lines = textwrap.fill(heading, int(11 * width))
            figure.suptitle(labels.plain(lines), size=11, color=ALARM if is_alarming else "k")
            height += 0.25 * len(lines.splitlines())
        footnote = textwrap.fill(" ".join(self._notes), int(15.5 * width))
        if self._keys or footnote:
            longest = 0.7 + 0.068 * max(map(_printed_length, self._keys), default=1)
            width = max(width, longest + 0.3)
            rows = math.ceil(len(self._keys) / int(width / longest))
            legend = figure.legend(
                handles=list(self._keys.values()),
                loc="outside lower center",
                ncols=math.ceil(len(self._keys) / rows) if rows else 1,
                frameon=False,
                fontsize=9,
                title=labels.plain(footnote) or None,
                title_fontsize=8,
            )
            legend.get_title().set_color(GREY)
            height += 0.1 + 0.2 * rows + 0.15 * len(footnote.splitlines())
        figure.set_size_inches(width, height)


def spread(items: Sequence[Item], most: int) -> list[Item]:
    places = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[index] for index in places.round().astype(int)]


def _printed_length(label: str) -> int:
    return len(re.sub(r"\\[a-z]+", "x", label).replace("$", ""))


def rendered(figure: Figure, stem: Path) -> dict[Path, bytes]:
    """Return the contents of `stem`.pdf and `stem`.png."""
    png = image(figure, "png", dpi=200)
    # The layout takes longer than the drawing, and is the same for both. With any engine, even
    # the one named "none", matplotlib would also draw the figure twice.
    engine = figure.get_layout_engine()
    settings: dict[Any, Any] = {
        "figure.autolayout": False,
        "figure.constrained_layout.use": False,
        "pdf.fonttype": 42,  # journals refuse the default Type 3 fonts
    }
    with rc_context(settings):
        figure.set_layout_engine(None)
        try:
            pdf = image(figure, "pdf", dpi=300, metadata={"CreationDate": None})
        finally:
            figure.set_layout_engine(engine)
    return {stem.with_name(f"{stem.name}.pdf"): pdf, stem.with_name(f"{stem.name}.png"): png}


def save(figure: Figure, stem: Path) -> list[Path]:
    """Write `stem`.pdf and `stem`.png, making the folder if need be."""
    files = rendered(figure, stem)
    whole_files.write(files)
    return list(files)
