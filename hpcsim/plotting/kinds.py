"""The kinds of figure, and the choice among them."""

from collections.abc import Callable, Sequence

from hpcsim.errors import InputError
from hpcsim.observables.result import Result
from hpcsim.physics.flow import Flow
from hpcsim.plotting import comparison, histories, orbits, sections, sweeps, torus
from hpcsim.plotting.data import Data, Unsuited, distinct, sweep_length
from hpcsim.plotting.style import Figures

_DRAWERS: dict[str, Callable[[Data], Figures]] = {
    "kappa": sweeps.kappa,
    "flow-curve": sweeps.flow_curve,
    "shape-map": sweeps.shape_map,
    "convergence": histories.convergence,
    "compare": comparison.compare,
    "startup": histories.startup,
    "trajectories": histories.trajectories,
    "sections": sections.sections,
    "orbits": orbits.orbits,
    "torus": torus.torus,
    "cases": sweeps.cases,
}
KINDS = tuple(_DRAWERS)

# Each costs some seconds.
_MOST_UNASKED_SECTIONS = 4


def _quick_kinds(data: Data) -> list[str]:
    """What the card went out of its way to ask for comes first, then the longest sweep."""
    kinds = ["compare", "startup", "trajectories"]
    if sum(e.case.distribution is not None for e in data.entries) <= _MOST_UNASKED_SECTIONS:
        kinds.append("sections")
    kappas = sweep_length(data.entries, "kappa", "lambda")
    peclets = sweep_length(data.entries, "peclet", "lambda", "kappa")
    lambdas = len(distinct(data.entries, "lambda"))
    lengths = {"shape-map": lambdas * kappas if lambdas > 2 else 0, "kappa": kappas}
    # Two values of Pe check a plateau; they are not a curve, unless they are all there is.
    lengths["flow-curve"] = peclets if peclets > 2 or kappas == 1 else 0
    kinds += sorted((kind for kind in lengths if lengths[kind]), key=lambda kind: -lengths[kind])
    return [*kinds, "convergence"]


def _draw_quick(data: Data) -> Figures:
    figures: Figures = {}
    for kind in _quick_kinds(data):
        try:
            figures |= _DRAWERS[kind](data)
        except Unsuited:
            continue
    return figures or sweeps.cases(data)


def draw(results: Sequence[Result], kind: str | None = None) -> Figures:
    """Figures by file-name suffix: those of one kind, or of every quick kind that suits the data.

    Results in one flow are overlaid. Each further flow gets figures of its own.
    """
    if kind is not None and kind not in KINDS:
        raise InputError(f"unknown kind of figure {kind!r}; choose from {', '.join(KINDS)}")
    by_flow: dict[Flow, list[Result]] = {}
    for result in results:
        if result.cases:
            by_flow.setdefault(Flow.from_gradient(result.gradient), []).append(result)
    if not by_flow:
        raise InputError("there is no case to draw")

    figures: Figures = {}
    lack = None
    for number, (flow, members) in enumerate(by_flow.items(), start=1):
        name = f"flow{number}" if flow.name == "custom" else flow.name
        suffix = f"-{name}" if len(by_flow) > 1 else ""
        try:
            drawn = (_draw_quick if kind is None else _DRAWERS[kind])(Data.of(members))
        except Unsuited as error:
            lack = lack or error
        else:
            figures |= {stem + suffix: figure for stem, figure in drawn.items()}
    if not figures:
        raise InputError(f"the {kind} figure needs {lack}")
    return figures
