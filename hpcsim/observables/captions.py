"""The sentences above and below a table, which say what its numbers are."""

from collections.abc import Sequence

from hpcsim.observables import caveats
from hpcsim.observables.columns import Column
from hpcsim.observables.field_table import OF_OWN_AXIS, find
from hpcsim.observables.listings import Listing
from hpcsim.observables.result import ResultData
from hpcsim.observables.text import wrapped

_BRIEF_DEFINITIONS = {
    "eta_total": "eta_total is the intrinsic viscosity",
    "eta_extensional": "eta_extensional is the intrinsic extensional viscosity",
    "eta_prime": "eta_prime and eta_double_prime are the intrinsic viscosities in phase with the "
    "rate and with the strain",
}


def has_steps(result: ResultData) -> bool:
    """Whether the flow changes in time, other than by oscillating."""
    case = result._study and result._study.cases[0]
    return bool(case and case.protocol and not case.is_periodic)


def follows_paths(result: ResultData) -> bool:
    """Whether the flow is that along streamlines, as opposed to that in a rheometer."""
    case = result._study and result._study.cases[0]
    protocol = case and case.protocol
    return "path" in result.cases[0] or bool(protocol and protocol.positions is not None)


def about_view(view: str) -> str:
    start, end = (axis for axis in "xyz" if axis != view)
    return f"The view is along {view}, and angles run from {start} towards {end}"


def _constant(result: ResultData, column: Column) -> str:
    amount = f"{column.cells[0]} {column.unit}".strip()
    if column.name == "shear_rate" and has_steps(result):
        return f"the unit of rate is {amount}"
    return f"{column.name} = {amount}"


def _errors(result: ResultData, listing: Listing) -> str:
    noisy = [case._has_noise for case in result]
    if "angle" in listing.within:
        noise = ", and an upper estimate of the noise" * any(noisy)
        return f"± is the error of the cells{noise}"
    if not any(noisy):
        return "± is the truncation error, left out where five digits hold"
    return "± is the standard error" + ", or the solver's truncation error" * (not all(noisy))


def heading(
    result: ResultData,
    listing: Listing,
    constants: Sequence[Column],
    shown: Sequence[Column],
    is_brief: bool = False,
) -> str:
    """`constants` are the keys that all rows share. A brief one explains only what is `shown`."""
    first, names = result.cases[0], [each.name for each in shown]
    flow = (
        "changes in time"
        if has_steps(result)
        else result.flow + ", oscillating" * ("strain" in first)
    )
    if is_brief and has_steps(result) and (listing.unit("time") or "time" not in listing.within):
        # The unit of rate scales only stresses and times, and a brief table has none in that unit.
        constants = [each for each in constants if each.name != "shear_rate"]
    title = "; ".join([f"Flow: {flow}", *(_constant(result, each) for each in constants)])
    sentences = []
    if (sizes_by := first.get("sizes_by")) and "component" not in listing.within:
        printed = [*names, *(each.name for each in constants)]
        ratios = "lambda, kappa and peclet" if "peclet" in printed else "lambda and kappa"
        sentences.append(f"{ratios} are those of the mean sizes by {sizes_by}")
        sentences += ["The estimates are weighted by volume"] * (not is_brief)
    if is_brief:
        sentences += [text for name, text in _BRIEF_DEFINITIONS.items() if name in names]
    elif any(name.startswith("eta") for name in names):
        sentences.append(result.viscosity_definition)
    if "time" in listing.within:
        sentences += ["Time is in units of the inverse rate"] * (not listing.unit("time"))
    elif has_steps(result) and any(each.cells for each in shown):
        sentences.append("Values are those at the end of the protocol")
    elif any(caveats.is_mean_over_startup(case) for case in result):
        sentences.append("The walkers' values are means over the start-up, and not steady")
    view = first.get("view", "z")
    if any(find(name).is_viewed for name in names) and not (is_brief and view == "z"):
        sentences.append(about_view(view))
    if any("±" in cell for each in shown for cell in each.cells):
        sentences.append(_errors(result, listing))
    explanation = " ".join(f"{sentence}." for sentence in sentences)
    title = "UNFINISHED. " * (not result.complete) + f"{title}."
    return f"{wrapped(title)}\n{wrapped(explanation)}".strip()


def legend(result: ResultData, shown: Sequence[Column]) -> list[str]:
    lines = []
    if noisy := dict.fromkeys(each.name for each in shown if each.is_noisy):
        remedy = caveats.noise_remedy(result._study, noisy)
        lines.append(f"? marks values of {', '.join(noisy)} that are mostly noise. {remedy}")
    if follows_paths(result) and any(each.name == "eta_total" for each in shown):
        lines.append("eta_total grows without bound where the strain rate vanishes.")
    has_disks = any("short" in case.get("alignment_axis", "") for case in result)
    if has_disks and any(each.name in OF_OWN_AXIS for each in shown):
        lines.append("The alignment of a disk is that of its normal.")
    return list(map(wrapped, lines))
