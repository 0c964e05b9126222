"""Figures with one value for each case: walkers as points with error bars, the solver as lines.

`Curves` draws such values into a panel. The kinds of figure that follow it show them against the
rate, the frequency or the strain, case by case, and against the particle's shape. The last,
`compare`, sets the walkers beside the solver or beside another run.
"""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcsim.errors import InputError
from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.shapes import SHAPES, body_of, family
from hpcsim.observables.fields import find
from hpcsim.observables.warnings import NOISE_REMEDY, is_mostly_noise
from hpcsim.output.export import BARE_RATES
from hpcsim.plotting.data import (
    PAPERS_ETA,
    SIZES,
    Data,
    Entry,
    Layer,
    Quantity,
    Unsuited,
    columns,
    distinct,
    group,
    label,
    number,
    plain,
    sources,
    sweep_length,
    symbol,
)
from hpcsim.plotting.style import (
    ALARM,
    COLOURS,
    DASHES,
    GREY,
    MARKERS,
    MOST_PANELS,
    Drawn,
    Look,
    Palette,
    Sheet,
    captions,
    fit_scale,
    key,
)

WALKERS_ERROR = "the larger of the standard error and a bound on the step's bias"
UNCONVERGED: Look = {"marker": "x", "color": ALARM, "linestyle": "none", "zorder": 5}
_NOISY: Look = UNCONVERGED | {"marker": "o", "fillstyle": "none", "markersize": 11}
_ROUNDING = 1e-9
WRAP = 60  # degrees between neighbours, beyond which a line would cross angles never taken


def is_noisy(entry: Entry, quantity: Quantity, curve: dict[str, Array] | None = None) -> Array:
    """Whether a quantity is mostly noise, in an entry or at each time of its curve."""
    quantity = find(quantity).particles_share or quantity
    return entry.layer.has_noise & is_mostly_noise(quantity, *entry.read(quantity, curve))


def note_noise(sheet: Sheet) -> None:
    sheet.note(f"What is mostly noise is marked. {NOISE_REMEDY}")


def mark_unreliable(
    sheet: Sheet, axes: Axes, x: Array, y: Array, entries: Sequence[Entry], quantity: Quantity
) -> None:
    """Cross out the points that did not converge, and ring those that are mostly noise."""
    failed = np.isfinite(y) & [not entry.converged for entry in entries]
    noisy = np.array([is_noisy(entry, quantity) for entry in entries], dtype=bool)
    for chosen, look, text in (
        (failed, UNCONVERGED, "solver, not converged"),
        (noisy, _NOISY, "mostly noise"),
    ):
        if chosen.any():
            axes.plot(x[chosen], y[chosen], **look)
            sheet.explain(key(text, **look))
    if noisy.any():
        note_noise(sheet)


def break_at_wraps(quantity: Quantity, x: Array, *ys: Array) -> list[Array]:
    """Insert a gap into a curve wherever an angle jumps between 90° and −90°."""
    jumps = np.flatnonzero(find(quantity).is_angle & (abs(np.diff(ys[0])) > WRAP)) + 1
    return [np.insert(np.asarray(each, float), jumps, np.nan) for each in (x, *ys)]


def rounding(quantity: Quantity, values: Array) -> float:
    """Return the size below which values of a quantity are zero but for rounding."""
    largest = float(abs(values).max(initial=0))
    if find(quantity).unit or quantity.startswith("particle_"):
        return _ROUNDING * largest
    # All of a sphere's normal stresses may be rounding.
    return max(_ROUNDING * largest, 1e-14)


def fit_ordinate(axes: Axes, quantity: Quantity, series: Sequence[Array], whole: bool) -> None:
    """Choose a linear or a logarithmic y axis for these series of values and errors.

    The peak of each series must show, or all its values if `whole`.
    """
    if find(quantity).is_always_linear or quantity.startswith("axis_") or not series:
        return
    sure = [abs(values[abs(values) > 2 * np.nan_to_num(errors)]) for values, errors in series]
    sizes = np.concatenate(sure) if whole else np.array([each.max(initial=0) for each in sure])
    telling = sizes[sizes > rounding(quantity, sizes)]
    fit_scale(axes, "y", np.concatenate([values for values, _ in series]), telling)


def _draw_values(
    sheet: Sheet, axes: Axes, x: Array, entries: Sequence[Entry], quantity: Quantity, look: Look
) -> None:
    """Draw the values of entries of one layer. Those that did not converge break the line."""
    values, errors = columns(entries, quantity)
    trusted = np.where([entry.converged for entry in entries], values, np.nan)
    walkers = entries[0].layer.has_noise
    barred = walkers and np.isfinite(errors).any()
    across, up, bars = break_at_wraps(quantity, x, trusted, errors)
    axes.errorbar(across, up, bars if barred else None, elinewidth=1, capsize=2, **look)
    if barred:
        sheet.note(f"Bars are {WALKERS_ERROR}.")
    if walkers and (np.isfinite(values) & np.isnan(errors)).any():
        sheet.note("Points without a bar have no error estimate.")
    mark_unreliable(sheet, axes, x, values, entries, quantity)


def _look(layer: Layer, place: int = 0, count: int = 1) -> Look:
    """Return the look of a layer, for one of the `count` quantities that share a panel."""
    variant = layer.repeat * count + place
    if not layer.has_noise:
        return {"linestyle": DASHES[variant % len(DASHES)], "linewidth": 1.2}
    fill = ("none", "full", "left", "right", "top", "bottom")[variant % 6]
    size = 3.5 if fill == "full" else 6
    return {"linestyle": "none", "marker": "o", "fillstyle": fill, "markersize": size}


class Curves:
    """Draws values against a parameter, with each series alike in all panels.

    `spent` names the traits that an axis or a panel already shows, as for a `Palette`.
    """

    def __init__(
        self, sheet: Sheet, data: Data, entries: Sequence[Entry], spent: Sequence[str]
    ) -> None:
        self._sheet = sheet
        self._palette = palette = Palette(sheet, data, entries, spent)
        self.entries = palette.entries
        if palette.count < palette.total:
            sheet.note(f"{palette.count} of {palette.total} series shown.")
        self._layers = list(group(self.entries, lambda entry: entry.layer))
        self._has_points = any(layer.has_noise for layer in self._layers)
        look: Look = {"fillstyle": "none"} if self._has_points else {"linestyle": "-", "ms": 3}
        palette.explain(**look)

    def draw(self, axes: Axes, entries: Sequence[Entry], x: str, *quantities: Quantity) -> None:
        """Draw the quantities against the field `x` in one panel, whose axes are left unscaled."""
        series = group(entries, lambda entry: (self._palette.series(entry), entry.layer))
        for place, quantity in enumerate(quantities):
            for (_, layer), members in series.items():
                members.sort(key=lambda entry: entry.position(x))
                look = _look(layer, place, len(quantities))
                words = []
                if len(quantities) > 1:
                    words.append(symbol(quantity))
                if len(self._layers) > 1:
                    words.append(plain(str(layer)))
                if words:
                    self._sheet.explain(key(", ".join(words), **look))
                if not layer.has_noise:
                    # A line alone would hide a value that has no converged neighbour.
                    look["markersize"] = 1.5 if self._has_points else 3
                if x == "kappa" and "triaxial" not in family(members[0].asked.shape).forms:
                    look["linestyle"] = "none"  # there is nothing between its rod and its disk
                positions = np.array([entry.position(x) for entry in members])
                look |= self._palette.look(members[0])
                _draw_values(self._sheet, axes, positions, members, quantity, look)
            self._sheet.define(quantity, entries)
        axes.set(xlabel=label(x), ylabel=label(*quantities))

    def colour(self, entry: Entry) -> str:
        return self._palette.look(entry)["color"]

    def fit_ordinate(self, axes: Axes, *quantities: Quantity) -> None:
        series = group(self.entries, self._palette.series).values()
        pairs = [np.array(columns(members, name)) for members in series for name in quantities]
        fit_ordinate(axes, quantities[0], pairs, whole=True)


# One quantity, or two that share the panel.
Panel = Quantity | tuple[Quantity, Quantity]

_IN_PASCALS = ("suspension_viscosity", "suspension_n1", "suspension_n2")
_ALIGNMENT = (
    "order_parameter",
    "alignment_angle",
    "anisotropy",
    "birefringence",
    "extinction_angle",
    "transmission",
)
_HARMONICS = (
    ("storage_modulus", "loss_modulus"),
    ("eta_prime", "eta_double_prime"),
    ("eta_prime_3", "eta_double_prime_3"),
)
_FREQUENCY_LABELS = {"peclet": r"Pe = $\mu V\omega/kT$", "shear_over_diffusion": r"$\omega/D$"}


def viscosities(entries: Sequence[Entry]) -> list[Quantity]:
    """Choose the viscosities to draw: `eta`, after `eta_total` if that differs visibly."""
    totals, parts = (columns(entries, name)[0] for name in ("eta_total", "eta"))
    return ["eta_total", "eta"] if (abs(totals - parts) > 5e-3 * abs(parts)).any() else ["eta"]


def rate_field(data: Data, entries: Sequence[Entry]) -> str:
    """Choose the field for the rate axis.

    It is the user's choice, or else the rate in 1/s unless that would leave out a result.
    """
    in_lab = "shear_rate"
    if "strain" in entries[0].case:
        in_lab = "frequency" if data.against == "frequency" else "angular_frequency"
    if data.against is None:
        return in_lab if all(entry.has(in_lab) for entry in entries) else "peclet"
    return data.against if data.against in BARE_RATES else in_lab


def _has_values(entries: Sequence[Entry], quantity: Quantity) -> bool:
    if quantity.endswith("_3"):  # a linear response has no third harmonic
        entries = [entry for entry in entries if entry.case.get("strain")]
    return bool(np.isfinite(columns(entries, quantity)[0]).any())


def sweep(
    data: Data, entries: Sequence[Entry], x: str, spent: Sequence[str], wanted: Sequence[Panel]
) -> Figure:
    """Draw a panel against the field `x` for each of the `wanted` that some entry has."""
    sheet = Sheet(data)
    placed = [entry for entry in entries if entry.has(x) and math.isfinite(entry.case[x])]
    if not placed:
        raise InputError(f"to be drawn against {x}, a result needs a card in lab units.")
    sheet.define(x, entries)
    if any(entry.has(x) and math.isinf(entry.case[x]) for entry in entries):
        sheet.note("Pe = ∞ is not shown.")
    panels = [(each,) if isinstance(each, str) else each for each in wanted]
    panels = [each for each in panels if _has_values(placed, each[0])][: sheet.room()]
    if not panels:
        raise Unsuited("a case with an estimate: let the run go on past its burn-in")
    for quantities in panels:
        sheet.define(quantities[0], placed)
    placed = [entry for entry in placed if any(entry.has(each[0]) for each in panels)]
    curves = Curves(sheet, data, placed, spent)
    x_label = label(x)
    if "strain" in placed[0].case:
        x_label = _FREQUENCY_LABELS.get(x, x_label)
    if x == "shear_rate" and not data.is_shear:
        x_label = "rate of the flow (1/s)"
    for axes, quantities in zip(sheet.panels(len(panels)), panels, strict=True):
        sheet.claim(axes, x_label)
        curves.draw(axes, curves.entries, x, *quantities)
        axes.set_xlabel(x_label)
        fit_scale(axes, "x", [e.position(x) for e in curves.entries if e.has(quantities[0])])
        curves.fit_ordinate(axes, *quantities)
    return sheet.finish(curves.entries)


def _rate_sweep(data: Data) -> list[Entry]:
    """Return the steady entries, which must have several rates for one particle."""
    finite = [entry for entry in data.steady if math.isfinite(entry.case["peclet"])]
    if sweep_length(finite, "rate") < 2:
        raise Unsuited("two or more finite values of `peclet` or `shear_rate` for one particle")
    return data.steady


def flow_curve(data: Data) -> Drawn:
    """Draw the viscosity and the normal stress differences against the rate, also in SI units."""
    entries = _rate_sweep(data)
    wanted = ["eta_total", *viscosities(entries)[1:], "n1", "n2"]
    yield "flow-curve", sweep(data, entries, rate_field(data, entries), ["rate"], wanted)
    if in_lab := [entry for entry in entries if entry.has(_IN_PASCALS[0]) and entry.estimated]:
        yield "flow-curve-si", sweep(data, entries, rate_field(data, in_lab), ["rate"], _IN_PASCALS)


def alignment(data: Data) -> Drawn:
    """Draw the alignment and the optics against the rate."""
    entries = _rate_sweep(data)
    yield "alignment", sweep(data, entries, rate_field(data, entries), ["rate"], _ALIGNMENT)


def _oscillations(data: Data, trait: str, keys: str) -> list[Entry]:
    """Return the oscillating entries, which must sweep the trait that the card's `keys` set."""
    if sweep_length(data.oscillating, trait) < 2:
        raise Unsuited(f"`protocol.oscillation` with two or more values of {keys}")
    data.require(data.oscillating, "eta_prime")
    return data.oscillating


def frequency(data: Data) -> Drawn:
    """Draw the moduli and the harmonics of the viscosity against the frequency."""
    entries = _oscillations(data, "rate", "`peclet` or `frequency`")
    yield "frequency", sweep(data, entries, rate_field(data, entries), ["rate"], _HARMONICS)


def amplitude(data: Data) -> Drawn:
    """Draw the moduli and the harmonics of the viscosity against the strain amplitude."""
    entries = _oscillations(data, "strain", "`strain`")
    yield "amplitude", sweep(data, entries, "strain", ["strain"], _HARMONICS)


def cases(data: Data, quantities: Sequence[Quantity] = ()) -> Drawn:
    """Draw the cases side by side, which is the one figure that every result can give."""
    sheet = Sheet(data)
    rows = sheet.thin(data.entries, 30, "cases")
    usual = ["n1", "order_parameter", "axis_xx"]
    if data.flow.strain.any():
        usual.insert(0, "eta_total")
    chosen = [name for name in quantities or usual if any(entry.has(name) for entry in rows)][:3]
    chosen = chosen[: sheet.room()]
    panels = sheet.panels(len(chosen), 1, (max(5.0, 1.5 + 0.3 * len(rows)), 2.2), sharex=True)
    palette = Palette(sheet, data, rows, ["rate", "strain", "path"])
    for axes, quantity in zip(panels, chosen, strict=True):
        for position, entry in enumerate(rows):
            colour = palette.look(entry)["color"]
            look: Look = {"marker": "o", "linestyle": "none", "color": colour, "markersize": 4}
            _draw_values(sheet, axes, np.array([position]), [entry], quantity, look)
        sheet.define(quantity, rows)
        fit_ordinate(axes, quantity, [np.array(columns(rows, quantity))], whole=True)
        axes.set(ylabel=label(quantity), xlim=(-0.7, len(rows) - 0.3))
    texts = [plain(text) for text in captions(sheet, rows)]
    upright = sum(map(len, texts)) > 50
    panels[-1].set_xticks(range(len(rows)), texts, rotation=90 if upright else 0, size=8)
    if upright:
        sheet.grow(0.06 * max(map(len, texts)))
    if any(entry.asked.protocol for entry in rows):
        sheet.note("Values are those at the end of a protocol, or the means over a cycle.")
    if any(entry.is_mean_over_startup for entry in rows):
        sheet.note("Values of the walkers are means over the start-up, and not steady.")
    yield "cases", sheet.finish(rows)


_LIMIT: Look = {"marker": "*", "color": "black", "linestyle": "none", "markersize": 6, "zorder": 4}


def _by_lambda(entries: Sequence[Entry]) -> dict[float, list[Entry]]:
    """Group the entries by ascending λ, leaving out the sphere."""
    groups = group(entries, lambda entry: entry.case["lambda"])
    return {lam: groups[lam] for lam in sorted(groups) if lam > 1}


def most_kappas(entries: Sequence[Entry]) -> int:
    return max((len(distinct(each, "kappa")) for each in _by_lambda(entries).values()), default=0)


def rod_and_disk(shape: str, lam: float) -> dict[float, Body]:
    """Return the shape's rod and disk by their κ, as far as it has those forms."""
    ends = {"rod": 1.0, "disk": lam}
    return {
        ends[form]: body_of(shape, lam, ends[form]) for form in ends if form in SHAPES[shape].forms
    }


def _draw_limits(sheet: Sheet, axes: Axes, curves: Curves, entries: Sequence[Entry]) -> None:
    """Mark the viscosities of the rod and the disk as Pe → ∞."""
    from hpcsim.dynamics.weak_noise import weak_noise_limit  # scipy is slow to import

    by_shape = group(entries, lambda entry: str(entry.asked.shape))
    for shape, (first, *_) in by_shape.items():
        bodies = rod_and_disk(shape, first.asked.lam)
        look = _LIMIT | {"color": curves.colour(first)} if len(by_shape) > 1 else _LIMIT
        axes.plot(list(bodies), [weak_noise_limit(body).eta for body in bodies.values()], **look)
    sheet.explain(key("rod and disk, Pe → ∞", **_LIMIT))


def kappa(data: Data) -> Drawn:
    """Draw the viscosity against κ, with a column for each λ.

    Above the paper's η there is a row for the total, where that differs.
    """
    entries = data.steady_particles
    if most_kappas(entries) < 2:
        raise Unsuited("two or more values of `particle.kappa` at one lambda")
    data.require(entries, "eta")
    sheet = Sheet(data)
    curves = Curves(sheet, data, entries, SIZES)
    groups, quantities = _by_lambda(curves.entries), viscosities(curves.entries)
    lambdas = sheet.thin(list(groups), sheet.room(MOST_PANELS // len(quantities)), "values of λ")
    quantities = quantities[: sheet.room() // len(lambdas)]
    places = [(quantity, lam) for quantity in quantities for lam in lambdas]
    across = 0 if len(quantities) == 1 or len(lambdas) == 1 else min(len(lambdas), 5)
    for axes, (quantity, lam) in zip(sheet.panels(len(places), across), places, strict=True):
        curves.draw(axes, groups[lam], "kappa", quantity)
        if data.is_shear:
            _draw_limits(sheet, axes, curves, groups[lam])
        fit_scale(axes, "x", distinct(groups[lam], "kappa"))
        fit_scale(axes, "y", columns(groups[lam], quantity)[0])
        if quantities == ["eta"]:
            axes.set_ylabel(PAPERS_ETA)
        axes.set_title(f"λ = {number(lam)}", size=10)
    yield "kappa", sheet.finish(curves.entries)


_COMPARED = ("eta", "eta_total", "n1", "n2", "axis_xx")


def _z_scores(walkers: list[Entry], references: list[Entry], quantity: Quantity) -> Array:
    """Return the walkers' differences from their references, over their combined error.

    A score is NaN without convergence or without sampling noise.
    """
    sampled, sampling_error = columns(walkers, quantity)
    expected, other_error = columns(references, quantity)
    if not references[0].layer.has_noise:  # a closed form has no error
        other_error = np.nan_to_num(other_error)
    usable = np.array([entry.converged for entry in references]) & (sampling_error > 1e-12)
    return (sampled - expected) / np.where(usable, np.hypot(sampling_error, other_error), np.nan)


def _with_references(data: Data) -> tuple[list[Entry], list[Entry]]:
    """Pair entries of the walkers with a reference for the same case.

    That is the solver's answer, or if it shares no case, the first run that has the case.
    """
    entries = [e for e in data.entries if e.estimated and not e.is_mean_over_startup]
    sampled = [entry for entry in entries if entry.layer.has_noise]
    solved = sorted((e for e in entries if not e.layer.has_noise), key=lambda e: e.converged)
    for candidates in (solved, sampled[::-1]):
        known = {entry.key: entry for entry in candidates}  # the last one stays
        if walkers := [e for e in sampled if known.get(e.key, e).source is not e.source]:
            return walkers, [known[entry.key] for entry in walkers]
    raise Unsuited("two results that share a case: a run and a `solve`, or two runs")


def _run_name(entries: Sequence[Entry], otherwise: str) -> str:
    """Name the one run that the entries are from, or return `otherwise` if there are several."""
    source, *others = sources(entries)
    if others:
        return otherwise
    return plain(source.label or entries[0].layer.remark or source.name)


def _share_their_noise(first: Entry, second: Entry) -> bool:
    """Whether two runs of a case took the same steps with the same random numbers."""
    one, other = (entry.source.result._study for entry in (first, second))
    if one is None or other is None or not second.layer.has_noise:
        return False
    return one.seed == other.seed and first.case.get("dt") == second.case.get("dt")


def compare(data: Data) -> Drawn:
    """Draw the walkers beside the solver, or beside an earlier run, with their z-scores."""
    walkers, references = _with_references(data)
    name, reference, difference = "walkers", "solver", "walkers − solver"
    if references[0].layer.has_noise:
        name, reference = _run_name(walkers, "later runs"), _run_name(references, "first run")
        difference = "later − first run"

    sheet = Sheet(data)
    values, corner, scores, counts = sheet.panels(4, 2, (4, 3), width_ratios=[5, 1])
    corner.set_visible(False)
    positions = np.arange(1.0, len(walkers) + 1)
    size = 5 if len(walkers) <= 60 else 2.5

    headline = (
        viscosities(walkers)[0] if np.isfinite(columns(walkers, "eta")[0]).any() else "axis_xx"
    )
    # Two sets of error bars stand side by side, while the solver's dash lies behind its point.
    shift, mark, width = (0.12, "s", 1.0) if references[0].layer.has_noise else (0.0, "_", 2.5)
    for members, text, marker, scale, places in (
        (references, reference, mark, width, positions - shift),
        (walkers, name, "o", 1.0, positions + shift),
    ):
        look: Look = {
            "marker": marker,
            "markersize": scale * size,
            "color": "black",
            "fillstyle": "none",
        }
        _draw_values(sheet, values, places, members, headline, look | {"linestyle": "none"})
        sheet.explain(key(text, **look))
    values.set_ylabel(label(headline))
    fit_ordinate(values, headline, [np.array(columns(references, headline))], whole=True)
    sheet.define(headline, walkers)
    values.sharex(scores)
    values.tick_params(labelbottom=False)

    pooled: list[float] = []
    for index, quantity in enumerate(_COMPARED):
        z = _z_scores(walkers, references, quantity)
        if np.isfinite(z).any():
            look = {"marker": MARKERS[index], "color": COLOURS[index], "markersize": 0.8 * size}
            scores.plot(positions + 0.1 * (index - 2), z, linestyle="none", **look)
            sheet.explain(key(label(quantity), **look))
            pooled.extend(z[np.isfinite(z)])
    reach = max(3.5, 1.1 * max(map(abs, pooled), default=0))
    scores.axhspan(-2, 2, color="0.92", zorder=0)
    scores.axhline(0, color=GREY, linewidth=0.6)
    scores.set(ylim=(-reach, reach), ylabel=f"z = ({difference}) / error")
    scores.set_xlim(0.4, len(walkers) + 0.6)
    texts = [plain(text) for text in captions(sheet, walkers)]
    if len(walkers) <= 32:
        upright = sum(map(len, texts)) > 70
        scores.set_xticks(positions, texts, rotation=90 if upright else 0, size=8)
    else:
        scores.xaxis.set_major_locator(MaxNLocator(integer=True))
        scores.set_xlabel("shared case, in the order of the walkers' results")

    counts.sharey(scores)
    counts.tick_params(labelleft=False)
    counts.set_xlabel("density")
    heights = np.linspace(-reach, reach, 401)
    counts.plot(np.exp(-(heights**2) / 2) / np.sqrt(2 * np.pi), heights, color="black", linewidth=1)
    sheet.explain(key("standard normal", color="black", linestyle="-", linewidth=1))
    if pooled:
        counts.hist(
            pooled, 15, range=(-reach, reach), density=True, orientation="horizontal", color="0.7"
        )
        spread = np.sqrt(np.mean(np.square(pooled)))
        sheet.note(f"Root mean square of {len(pooled)} z-scores: {spread:.2f}.")
        sheet.note("Those of one case are correlated.")
    if any(map(_share_their_noise, walkers, references)):
        sheet.note("Runs with one seed and one step share their noise, so z is too small.")
    yield "compare", sheet.finish(walkers + references)
