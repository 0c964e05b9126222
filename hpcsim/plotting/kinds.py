"""The kinds of figure, and `draw`, which chooses those that suit the results.

A kind is a function that takes `Data` and yields named figures, or raises `Unsuited`.
"""

import contextlib
import difflib
import importlib
import itertools
import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from hpcsim.errors import InputError, option
from hpcsim.model.flow import Flow
from hpcsim.observables.fields import canonical, find
from hpcsim.observables.maps import by_point
from hpcsim.observables.results import ResultData
from hpcsim.output.export import BARE_RATES
from hpcsim.plotting import curves, distributions, histories, maps, patterns
from hpcsim.plotting.data import (
    COMPONENTS,
    Data,
    Entry,
    Source,
    Trait,
    Unsuited,
    absence,
    distinct,
    estimates_of,
    shortened,
    sources,
    sweep_length,
)
from hpcsim.plotting.shape_map import shape_map
from hpcsim.plotting.style import COLOURS, Drawn, Figures, Sheet, names


def _with_dynamics(name: str) -> Callable[[Data], Drawn]:
    """Return a kind from `sections`, which is imported only when it is drawn.

    With numba and scipy, that import takes longer than most figures.
    """
    return lambda data: getattr(importlib.import_module("hpcsim.plotting.sections"), name)(data)


_DRAWERS: dict[str, Callable[[Data], Drawn]] = {
    "kappa": curves.kappa,
    "flow-curve": curves.flow_curve,
    "shape-map": shape_map,
    "convergence": histories.convergence,
    "compare": curves.compare,
    "startup": histories.startup,
    "trajectories": histories.trajectories,
    "sections": _with_dynamics("sections"),
    "orbits": _with_dynamics("orbits"),
    "torus": _with_dynamics("torus"),
    "cases": curves.cases,
    "alignment": curves.alignment,
    "angles": distributions.angles,
    "sample": distributions.sample,
    "transient": histories.transient,
    "frequency": curves.frequency,
    "amplitude": curves.amplitude,
    "lissajous": histories.lissajous,
    "map": maps.alignment_map,
    "pattern": patterns.image,
    "rings": patterns.rings,
}
KINDS = tuple(_DRAWERS)

_RATES = (*BARE_RATES, "shear_rate", "angular_frequency", "frequency")
_NOT_STEADY = "; means over a start-up are not steady, so run it longer or use `solve`"
# Each costs some seconds.
_MOST_UNASKED_SECTIONS = 4
_DISK = Trait("lambda", "κ = λ")


def _longest_first(lengths: dict[str, int]) -> list[str]:
    """Name the sweeps that have more than one value, the longest first."""
    return sorted((name for name in lengths if lengths[name] > 1), key=lambda name: -lengths[name])


def _suits_a_map(data: Data) -> bool:
    """Whether there is a mesh, or more paths with positions than colours to tell them apart."""
    if any(entry.mesh for entry in data.entries):
        return True
    return sweep_length(data.with_positions, "path") > len(COLOURS)


def _quick_kinds(data: Data) -> list[str]:
    """List the kinds to try when none is asked for, the most apt first.

    What the card asked for explicitly comes first, and then the longest sweep.
    """
    if all(entry.mesh for entry in data.entries):
        return ["map"]
    kinds = ["compare", "pattern", "rings", "startup"]
    if data.changing or data.with_positions:
        kinds += ["map"] if _suits_a_map(data) else ["transient", "map"]
    cycles = _longest_first(
        {
            "frequency": sweep_length(data.oscillating, "rate"),
            "amplitude": sweep_length(data.oscillating, "strain"),
        }
    )
    kinds += cycles
    if not cycles or any(entry.case["strain"] for entry in data.oscillating):
        kinds.append("lissajous")
    kinds.append("trajectories")
    binned = [entry for entry in data.entries if entry.case.distribution is not None]
    if 0 < len(binned) <= _MOST_UNASKED_SECTIONS and not any(e.asked.sample for e in binned):
        kinds.append("sections")
    kappas = sweep_length(data.steady_particles, "kappa", "rate")
    rates = sweep_length(data.steady, "rate")
    lambdas = len(distinct(data.steady_particles, "lambda"))
    lengths = {"shape-map": lambdas * kappas if lambdas > 2 else 0, "kappa": kappas}
    # Two values of Pe check a plateau; they are not a curve, unless they are all there is.
    lengths["flow-curve"] = lengths["alignment"] = rates if rates > 2 or kappas < 2 else 0
    return [*kinds, *_longest_first(lengths), "angles", "sample", "convergence"]


def _draw_quick(data: Data) -> Drawn:
    """Draw every quick kind that suits, and `cases` if some result is in none of them."""
    for kind in _quick_kinds(data):
        try:
            yield from _DRAWERS[kind](data)
        except Unsuited:
            continue
    if not data.drawn.issuperset(sources(data.entries)):
        yield from curves.cases(data)


def _as_rods_and_disks(entries: list[Entry]) -> list[Entry]:
    """Make the disks of a sweep over λ one series, as its rods are, if it has no other shapes."""
    if any("kappa" not in e.traits or e.asked.kappa not in (1, e.asked.lam) for e in entries):
        return entries
    if len(distinct(entries, "lambda")) < 2:
        return entries
    disk = {"kappa": _DISK}
    return [replace(e, traits=e.traits | disk) if e.asked.kappa > 1 else e for e in entries]


def _draw_along_sweep(data: Data, entries: list[Entry], field: str) -> Drawn:
    """Draw one field along the longest sweep, which may be a map over both λ and κ."""
    entries = _as_rods_and_disks(entries)
    traits = ("rate", "strain", "kappa", "lambda")
    lengths = {trait: sweep_length(entries, trait) for trait in traits}
    lambdas = sweep_length(entries, "lambda", "kappa")
    if lengths["kappa"] > 1 and sweep_length(entries, "kappa", "lambda") > 2:
        # Lines along λ would join only those shapes that happen to share a κ.
        del lengths["lambda"]
        if lambdas > 2:
            lengths["shape-map"] = lambdas * lengths["kappa"]
    elif lambdas > 1 and any(entry.traits.get("kappa") == _DISK for entry in entries):
        del lengths["kappa"]
    swept = _longest_first(lengths)
    if not swept:
        yield from ((field, figure) for _, figure in curves.cases(data, [field]))
    elif swept[0] == "shape-map":
        yield from shape_map(data, [e for e in entries if e.asked.sample is None], field)
    else:
        x = curves.rate_field(data, entries) if swept[0] == "rate" else swept[0]
        yield field, curves.sweep(data, entries, x, swept[:1], [field])


def _draw_field(data: Data, field: str) -> Drawn:
    """Draw one field: as a map of many paths, against time, or else along the longest sweep."""
    if not any(entry.has(field) for entry in data.entries):
        raise Unsuited(f"a result with {field}")
    if _suits_a_map(data):
        with contextlib.suppress(Unsuited):
            yield from maps.alignment_map(data, field)
            return
    for curve, entries in (("transient", data.changing), ("startup", data.entries)):
        with contextlib.suppress(Unsuited):
            sheet = Sheet(data)
            recorded = {
                entry: series
                for entry, series in sheet.recorded(entries, curve, "").items()
                if np.isfinite(entry.read(field, series)).any()
            }
            if recorded:
                yield field, histories.against_time(sheet, data, recorded, [[field]])
                return
    cycling = any(entry.has(field) for entry in data.oscillating)
    yield from _draw_along_sweep(data, data.oscillating if cycling else data.steady, field)


def _scalar_fields(results: Iterable[ResultData]) -> list[str]:
    """List the estimates and the components of tensors that can be drawn by name."""
    found = []
    for case in (result.cases[0] for result in results if result.cases):
        known = estimates_of(case)
        for name in filter(lambda name: f"{name}_err" in known, known):
            is_tensor = np.ndim(known[name]) > 1
            found += [f"{name}_{each}" for each in COMPONENTS] if is_tensor else [name]
    return found


def _drawer(kind: str | None, results: Sequence[ResultData]) -> Callable[[Data], Drawn]:
    """Return the function that draws a kind or a field, or refuse an unknown name."""
    if kind is None or kind in KINDS:
        return _DRAWERS[kind] if kind else _draw_quick
    if kind in (fields := _scalar_fields(results)):
        return partial(_draw_field, field=kind)
    if not isinstance(kind, str):
        raise InputError("the kind of figure is a name, like 'flow-curve'. Give axes as ax=.")
    guess = difflib.get_close_matches(kind, [*KINDS, *fields], n=1)
    if find(kind).needs:
        raise InputError(absence(kind, "these results"))
    raise InputError(
        f"unknown kind of figure {kind!r}. "
        + (f"Did you mean {guess[0]!r}? " if guess else "")
        + f"Choose from {', '.join(KINDS)}, or an estimate such as eta_total."
    )


def _rate(against: str | None) -> str | None:
    """Check the user's choice of a rate axis, and return its field."""
    if against is None:
        return None
    name = str(against).lower().replace("-", "_")
    if (name := canonical(name)) not in _RATES:
        raise InputError(f"{option('against')} takes one of {', '.join(_RATES)}, not {against!r}.")
    return name


def _axes(ax: object) -> tuple[Axes, ...]:
    """Check the user's matplotlib axes, and return them as a flat tuple."""
    given = () if ax is None else tuple(np.ravel(np.array(ax, dtype=object)))
    if ax is not None and not (given and all(isinstance(each, Axes) for each in given)):
        raise InputError("ax must be matplotlib axes, as from plt.subplots(), or several of them.")
    return given


def _sources(
    results: Sequence[ResultData], labels: Sequence[str] | None, files: Sequence[str] | None
) -> list[Source]:
    """Give each result that has cases its name and its label."""
    if labels and len(labels) != len(results):
        raise InputError(
            f"{option('label')} needs one text for each result, in their order: "
            f"it has {len(labels)} for {len(results)}."
        )
    found = []
    for index, result in enumerate(results):
        label = shortened(str(labels[index])) if labels else None
        name = shortened(files[index]) if files else f"result {index + 1}"
        if result.cases:
            found.append(Source(result, label or name, label))
    return found


def _unused_name(stem: str, figures: Figures) -> str:
    """Return the stem, with a number after it if a figure has that name already."""
    name, count = stem, 1
    while name in figures:
        count += 1
        name = f"{stem}-{count}"
    return name


def draw(
    results: Sequence[ResultData],
    kind: str | None = None,
    *,
    ax: object = None,
    labels: Sequence[str] | None = None,
    files: Sequence[str] | None = None,
    against: str | None = None,
    bare: bool = False,
) -> Figures:
    """Draw figures of the results, and return them by the suffix of their file names.

    Results in one flow are overlaid, and each flow gets figures of its own.

    Args:
        results: What to draw.
        kind: One of `KINDS`, or the name of an estimate. By default, every quick kind that suits.
        ax: Axes that take the first figure's leading panel, or several for as many panels.
        labels: A name in the legend for each result, in place of what tells it from the others.
        files: Where each result is from, to name it by when nothing else can.
        against: The field on the rate axis. By default the rate in 1/s if known, or else Pe.
        bare: Whether to leave out titles and footnotes, as for a paper. Their text is logged.
    """
    drawer, against, given = _drawer(kind, results), _rate(against), _axes(ax)
    if kind in ("pattern", "rings"):
        results = [by_point(result) for result in results]
    by_flow: dict[Flow, list[Source]] = {}
    for source in _sources(results, labels, files):
        by_flow.setdefault(Flow.from_gradient(source.result.gradient), []).append(source)
    if not by_flow:
        raise InputError("there is no case to draw")

    figures, left_out, needs = Figures(), [], ""
    for number, (flow, members) in enumerate(by_flow.items(), start=1):
        name = f"flow{number}" if flow.name == "custom" else flow.name
        suffix = f"-{name}" if len(by_flow) > 1 else ""
        data = Data.of(members, against, given, bare)
        most = None
        if given:  # the user's axes take one figure in all
            most = 0 if figures else 1
        try:
            for stem, figure in itertools.islice(drawer(data), most):
                figures[_unused_name(stem + suffix, figures)] = figure
        except Unsuited as error:
            if not needs:
                needs = str(error)
                if any(entry.is_mean_over_startup for entry in data.entries):
                    needs += _NOT_STEADY
        left_out += [source for source in members if source not in data.drawn]
    if not figures:
        raise InputError(f"the {kind or 'cases'} figure needs {needs}")
    if left_out:
        reason = f" The {kind} figure needs {needs}." if needs else ""
        logging.getLogger(__name__).warning("Not in any figure: %s.%s", names(left_out), reason)
    return figures
