"""What all figures share: panels, the legend and its footnote, colours, scales and saving.

A `Sheet` is a figure in the making. A `Palette` gives each of its series a colour, a marker and
a name, and `fit_scale` makes an axis linear or logarithmic as its numbers need.
"""

import base64
import html
import io
import itertools
import logging
import math
import re
import textwrap
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, NullFormatter
from numpy.typing import ArrayLike

from hpcsim import errors, whole_files
from hpcsim.observables.case_result import Series
from hpcsim.observables.fields import find
from hpcsim.output.report import about_view
from hpcsim.plotting.data import (
    SIZES,
    Data,
    Entry,
    Quantity,
    Source,
    Unsuited,
    absence,
    describe,
    differing,
    group,
    meaning,
    plain,
    sources,
)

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

# The label of each panel's x axis so far: a user may draw one result after another into it.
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
    """A figure that a notebook can show, even if pyplot has not set up its backend."""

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
    """Make an entry for a legend. It has no line unless one is asked for."""
    look: Look = {"color": GREY, "linestyle": "none"}
    return Line2D([], [], label=label, **(look | properties))


def names(several: Iterable[Source]) -> str:
    """List the names of results, or count them if they are many."""
    listed = [source.name for source in several]
    return ", ".join(listed) if len(listed) < 6 else f"{listed[0]} and {len(listed) - 1} more"


def _usual_columns(panels: int) -> int:
    if panels == 4:
        return 2
    return 4 if panels > 12 else min(panels, 3)


class Sheet:
    """A figure in the making, which gathers its legend and the caveats for its footnote.

    If the data come with axes of the user's, those are its panels.
    """

    def __init__(self, data: Data | None = None, *, bare: bool = False) -> None:
        self._data = data
        self._is_bare = data.is_bare if data else bare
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
        """Return how many panels there may be: the number of the user's axes, or else `most`."""
        return len(self.given) or most

    def panels(
        self, count: int, columns: int = 0, size: tuple[float, float] = (3.5, 2.9), **shared: Any
    ) -> list[Axes]:
        """Make so many panels, each of that size in inches, or take them from the user's axes.

        `shared` are options of matplotlib's `subplots`.
        """
        if self.given:
            if count > len(self.given):
                raise Unsuited(f"{count} axes, one for each panel, or no `ax`")
            self._panels = list(self.given[:count])
            return self._panels
        columns = columns or _usual_columns(count)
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
        """Record what a panel's x axis shows, and refuse to mix Pe and 1/s, or the like, on it."""
        earlier = _ABSCISSAE.get(axes)
        if earlier not in (None, abscissa) and axes.has_data():
            raise errors.InputError(
                f"these axes have a result against '{earlier}', and this one would be against "
                f"'{abscissa}'. Use other axes, or for rates the same against= for both."
            )
        _ABSCISSAE[axes] = abscissa

    def grow(self, inches: float) -> None:
        """Make the figure taller, unless it is the user's."""
        if not self.given:
            self.figure.set_figheight(self.figure.get_figheight() + inches)

    def explain(self, handle: Artist) -> None:
        """Add an entry to the legend, unless it has one with that label."""
        self._keys.setdefault(str(handle.get_label()), handle)

    def note(self, text: str) -> None:
        """Add a sentence to the footnote, unless it is there already."""
        if text and text not in self._notes:
            self._notes.append(text)

    def define(self, quantity: Quantity, entries: Sequence[Entry]) -> None:
        """Say what a quantity is, and which results lack it."""
        self.note(meaning(quantity))
        if quantity.startswith("axis_") or find(quantity).is_of_own_axis:
            axes = {entry.case.get("alignment_axis", "long") for entry in entries}
            self.note(f"Alignment is that of {_AXES.get(' '.join(axes), _AXES['both'])}.")
            if any("cell" in entry.case for entry in entries):
                self.note("In a slit it is the mean across the gap.")
        if find(quantity).is_viewed:
            for entry in entries:
                self.note(about_view(entry.case.get("view", "z")) + ".")
        lacking = sources(entry for entry in entries if not entry.has(quantity))
        self._lacking.update(lacking)
        if lacking and (text := absence(quantity, names(lacking))) not in self._notes:
            self.note(text)
            logging.getLogger(__name__).warning("%s", text)

    def thin(self, items: Sequence[Item], most: int, what: str) -> list[Item]:
        """Keep at most `most` of the items, evenly spread, and say so in the footnote."""
        if len(items) > most:
            self.note(f"{most} of {len(items)} {what} shown.")
        return _spread(items, most)

    def recorded(self, entries: Iterable[Entry], curve: str, needs: str) -> dict[Entry, Series]:
        """Return the named curve of as many of the entries as can be drawn.

        If none has it, raise `Unsuited` with what the figure `needs`.
        """
        chosen = self.thin([e for e in entries if e.case._has(curve)], MOST_CURVES, "cases")
        pairs = [(entry, getattr(entry.case, curve)) for entry in chosen]
        if not (found := {entry: series for entry, series in pairs if len(series["time"])}):
            raise Unsuited(needs)
        return found

    def finish(self, shown: Sequence[Entry] = (), title: str = "", alarm: str = "") -> Figure:
        """Add the title, the legend and the footnote, and return the figure.

        `shown` are the entries that were drawn. An `alarm` turns the title red.
        """
        for axes in self._panels:
            low, high = axes.get_ylim()
            # A sphere's values are constant: do not magnify their rounding.
            if abs(high - low) < 1e-9 * abs(high):
                axes.set_ylim(low - 0.05 * abs(low), high + 0.05 * abs(high))
        self._note_omissions(shown)
        heading = [title, self.subtitle]
        if self._data and not (self._data.is_shear or any(entry.mesh for entry in shown)):
            heading.append(f"flow: {self._data.flow.name}")
        alarms = [alarm]
        if any(not entry.source.result.complete for entry in shown):
            alarms.append("UNFINISHED RUN")
        if self._is_bare:
            self._log_caption(heading)
            heading, self._notes = [], []  # an alarm stays
        if self.given:
            self._add_to_legend(" ".join(filter(None, [*alarms, *self._notes])))
        else:
            self._frame(";  ".join(filter(None, heading + alarms)), any(alarms))
        return self.figure

    def _log_caption(self, heading: list[str]) -> None:
        """Log the title and the footnote, which the author's own caption may have to repeat."""
        if len(self._panels) == 1:  # the titles of several panels tell them apart
            heading = [self._panels[0].get_title(), *heading]
            self._panels[0].set_title("")
        title = "; ".join(filter(None, heading))
        caption = " ".join([f"{title}.", *self._notes] if title else self._notes)
        if caption:
            logging.getLogger(__name__).info("For the caption: %s", caption)

    def _note_omissions(self, shown: Sequence[Entry]) -> None:
        """Note the cases that have warnings or no estimate, and what was left out."""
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
        """Put the keys and the footnote into the legend of the user's axes.

        The keys become empty lines, so that any later legend of these axes has them too.
        """
        axes = self._panels[0]
        known = axes.get_legend_handles_labels()[1]
        for text, handle in self._keys.items():
            if text not in known and isinstance(handle, Line2D):
                axes.add_line(handle)
        legend = axes.get_legend()
        earlier = legend.get_title().get_text().replace("\n", " ") if legend else ""
        sentences = re.split(r"(?<=\.) ", f"{earlier} {plain(footnote)}".strip())
        title = textwrap.fill(" ".join(dict.fromkeys(sentences)), 50, break_on_hyphens=False)
        handles = axes.get_legend_handles_labels()[0]
        if handles or title:
            legend = axes.legend(handles=handles, fontsize=8, title=title, title_fontsize=7)
            legend.get_title().set_color(GREY)

    def _frame(self, heading: str, is_alarming: bool) -> None:
        """Put the heading above the panels and the legend below, and grow the figure to fit."""
        figure = self.figure
        width, height = figure.get_size_inches()
        if heading:
            lines = textwrap.fill(heading, int(11 * width))
            figure.suptitle(plain(lines), size=11, color=ALARM if is_alarming else "k")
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
                title=plain(footnote) or None,
                title_fontsize=8,
            )
            legend.get_title().set_color(GREY)
            height += 0.1 + 0.2 * rows + 0.15 * len(footnote.splitlines())
        figure.set_size_inches(width, height)


def _spread(items: Sequence[Item], most: int) -> list[Item]:
    """Pick at most `most` of the items, evenly spread from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[index] for index in places.round().astype(int)]


def _printed_length(label: str) -> int:
    """Estimate how many characters a label takes once its mathtext is set."""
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


def svg(figure: Figure) -> bytes:
    """Return the contents of an SVG file, which are the same each time."""
    with rc_context({"svg.hashsalt": "hpcsim"}):
        return image(figure, "svg", dpi=300, metadata={"Date": None})


def save(figure: Figure, stem: Path) -> list[Path]:
    """Write `stem`.pdf and `stem`.png, making the folder if need be."""
    files = rendered(figure, stem)
    whole_files.write(files)
    return list(files)


_MOST_SHADES = 5
_PALEST = 0.6


def _free_colours_first(sheet: Sheet) -> list[str]:
    """Order the colours so that those which the user's axes already have come last."""
    used = {to_hex(line.get_color()) for axes in sheet.given for line in axes.lines}
    return sorted(COLOURS, key=lambda colour: colour.lower() in used)


def _shade(colour: str, rank: int, count: int) -> str:
    """Return a colour made paler according to its rank among `count` shades."""
    white = _PALEST * rank / max(count - 1, 2)
    return to_hex(tuple(white + (1 - white) * np.array(to_rgb(colour)))) if rank else colour


def captions(
    sheet: Sheet, entries: Sequence[Entry], spent: Sequence[str] = (), with_layers: bool = True
) -> list[str]:
    """Name each entry by what tells it from the others. The sheet's title gets what they share."""
    every = [
        {name: trait for name, trait in entry.all_traits.items() if name not in spent}
        for entry in entries
    ]
    varying = differing(every)
    sheet.subtitle = describe(
        every[0], (name for name in every[0] if name not in [*varying, "label"])
    )
    if sheet.given:  # which get no title
        varying += entries[0].traits
    layered = with_layers and len({entry.layer for entry in entries}) > 1
    texts = []
    for entry, traits in zip(entries, every, strict=True):
        names = [name for name in traits if name in varying]
        if label := traits.get("label"):
            names = ["label", *differing(other for other in every if other.get("label") == label)]
        texts.append(_joined(describe(traits, names), str(entry.layer) if layered else ""))
    counts = Counter(texts)
    return [
        _joined(text, entry.source.name)
        if counts[text] > 1 or (len(texts) > 1 and not text)
        else text
        for entry, text in zip(entries, texts, strict=True)
    ]


def _joined(*texts: str) -> str:
    return ", ".join(filter(None, texts))


class Palette:
    """The colour, marker and name of each series of a figure.

    A series is the entries that differ only in the `spent` traits: those on an axis or a panel.
    The series of one experiment get a colour each. Among several, a colour belongs to an
    experiment, whichever of them a figure shows, and its series are shades of that.
    """

    def __init__(
        self, sheet: Sheet, data: Data, entries: Sequence[Entry], spent: Sequence[str] = ()
    ) -> None:
        self._sheet, self._spent = sheet, spent
        self._subjects = data.subjects(by_size=not set(spent) & set(SIZES))
        firsts = [members[0] for members in group(entries, self.series).values()]
        by_subject = group(firsts, lambda entry: self._subjects[entry.source])
        alone = not any(self._subjects.values())
        most = len(COLOURS) if alone else min(_MOST_SHADES, max(1, 14 // len(by_subject)))
        colours = _free_colours_first(sheet)
        self._looks: dict[Hashable, Look] = {}
        self._firsts: list[Entry] = []
        for subject, members in by_subject.items():
            kept = _spread(members, most)
            laps, hue = divmod(subject, len(colours))
            for rank, entry in enumerate(kept):
                colour = colours[rank] if alone else _shade(colours[hue], rank, len(kept))
                marker = MARKERS[(hue + laps + rank) % len(MARKERS)]
                self._looks[self.series(entry)] = {"color": colour, "marker": marker}
            self._firsts += kept
        self.total, self.count = len(firsts), len(self._firsts)
        self.entries = [entry for entry in entries if self.series(entry) in self._looks]

    def series(self, entry: Entry) -> Hashable:
        """Return a key that is equal for the entries of one series."""
        return self._subjects[entry.source], entry.identity(*self._spent)

    def look(self, entry: Entry) -> Look:
        return self._looks.get(self.series(entry), {"color": GREY})

    def explain(self, **look: object) -> None:
        """Add each series to the legend."""
        texts = captions(self._sheet, self._firsts, self._spent, with_layers=False)
        for entry, text in zip(self._firsts, texts, strict=True):
            if text:
                name = self._unused(plain(text), entry)
                self._sheet.explain(key(name, **(self.look(entry) | look)))

    def _unused(self, text: str, entry: Entry) -> str:
        """Extend a series' name until the user's axes have no line of that name."""
        taken = {line.get_label() for axes in self._sheet.given for line in axes.lines}
        fuller = f"{text}, {entry.layer}"
        numbered = (f"{fuller} {count}" for count in itertools.count(2))
        return next(name for name in itertools.chain((text, fuller), numbered) if name not in taken)


_WIDE = 30  # values that span more than this factor get a logarithmic axis
_MOST_TICKS = 7
# What each axis has to show so far: a user may draw one result after another into it.
_FITTED: WeakKeyDictionary[Axis, tuple[ArrayLike, ArrayLike]] = WeakKeyDictionary()


def is_geometric(values: Sequence[float]) -> bool:
    """Whether a logarithmic axis would spread these sorted values better than a linear one."""
    if values[-1] > _WIDE * values[0]:
        return True
    if len(values) < 3 or values[-1] <= 10 * values[0]:
        return False
    linear, logarithmic = np.diff(values), np.diff(np.log(values))
    return bool(logarithmic.max() / logarithmic.sum() < linear.max() / linear.sum())


def label_log_axis(axis: Axis) -> None:
    """Put plain numbers on a logarithmic axis whose limits are set, and never too few."""
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    if decades > 3.2:
        multiples = [1]
    elif decades > 2.2:
        multiples = [1, 3]
    else:
        multiples = [1, 2, 5]
    axis.set_major_locator(LogLocator(subs=multiples))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def use_log_scale(axes: Axes, which: str) -> None:
    """Make the axis "x" or "y" logarithmic, once everything is drawn."""
    axes.set(**{f"{which}scale": "log"})
    axes.autoscale_view()
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    if 1e-3 < low < high < min(1e4, 1e3 * low):
        label_log_axis(axis)


def fit_scale(axes: Axes, which: str, values: ArrayLike, telling: ArrayLike | None = None) -> None:
    """Make the axis "x" or "y" logarithmic if its values need that, once everything is drawn.

    `telling` are those that must be told apart, if not all. To keep zero and negative values, the
    axis is then linear below the least of them, and mirrored.
    """
    axis = axes.xaxis if which == "x" else axes.yaxis
    earlier = _FITTED.get(axis, ((), ()))
    drawn = np.append(earlier[0], values).astype(float)
    sizes = np.unique(np.append(earlier[1], np.abs(drawn if telling is None else telling)))
    drawn, sizes = drawn[np.isfinite(drawn)], sizes[np.isfinite(sizes) & (sizes > 0)]
    _FITTED[axis] = drawn, sizes
    if not sizes.size:
        return
    if not (is_geometric(sizes.tolist()) if which == "x" else sizes[-1] > _WIDE * sizes[0]):
        return
    if drawn.min() > sizes[0] / 100:
        use_log_scale(axes, which)
        return
    first, last = math.floor(math.log10(sizes[0])), math.ceil(math.log10(sizes[-1]))
    signs = [sign for sign in (-1, 1) if (sign * drawn).max() > 0.1 * sizes[0]]
    stride = math.ceil(len(signs) * (last - first + 1) / _MOST_TICKS)
    set_scale = axes.set_xscale if which == "x" else axes.set_yscale
    set_scale("symlog", linthresh=10.0**first, linscale=0.9 * stride)
    ticks = [sign * 10.0**power for sign in signs for power in range(first, last + 1, stride)]
    axis.set_major_locator(FixedLocator([0, *ticks]))
    axes.autoscale_view()
    if len(signs) == 1 and drawn.max() > -sizes[0] / 100:  # unless all are well below zero
        # One error bar across zero would otherwise double the axis.
        beyond = -signs[0] * max(0.3 * 10.0**first, 2 * (-signs[0] * drawn).max())
        set_limits = axes.set_xlim if which == "x" else axes.set_ylim
        limits = (beyond, None) if signs[0] > 0 else (None, beyond)
        set_limits(*limits, auto=None)
