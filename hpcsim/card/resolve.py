"""From a card whose keys are each valid to a study: the rules that join several keys."""

import math
from dataclasses import replace

from hpcsim.card.mistake import Mistake
from hpcsim.card.schema import MAX_ASPECT_RATIO, PECLET_RANGE, Card
from hpcsim.card.sweeps import MAX_CASES, TOO_MANY_CASES, Listed, Sweep, rounded
from hpcsim.observables.lab import peclet_number
from hpcsim.physics.ellipsoid import Ellipsoid
from hpcsim.study import (
    ENOUGH_REALIZATIONS,
    MAX_RECORDED_TIMES,
    Bins,
    Case,
    Lab,
    SolverLimits,
    Study,
    Times,
)

MAX_BINS = 2**24


def resolve(card: Card) -> Study:
    lab = _lab(card)
    cases = _cases(card) if lab is None else _lab_cases(lab, card.shear_rate)
    _check_times(card)
    _check_noise(card, noiseless=any(case.peclet == math.inf for case in cases))
    times = Times(card.duration, card.burn_in, card.dt, *_recording(card))
    ordered = sorted(cases, key=lambda case: (case.lam, case.kappa, case.peclet))
    return Study(
        cases=tuple(replace(case, flow=card.flow, times=times) for case in ordered),
        flow=card.flow,
        realizations=card.realizations,
        scheme=card.scheme,
        precision=None if card.precision == "auto" else card.precision,
        steps_per_sample=card.steps_per_sample,
        seed=card.seed,
        target_error=card.target_error,
        initial=card.initial,
        startup=bool(card.startup),
        trajectories=card.trajectories.count if card.trajectories else 0,
        distribution=_bins(card),
        solver=SolverLimits(**dict(card.solver or {})),
        lab=lab,
        output=card.output,
        checkpoint_every=card.checkpoint.every if card.checkpoint else Study.checkpoint_every,
        stop_after=card.checkpoint.stop_after if card.checkpoint else None,
    )


def _lab(card: Card) -> Lab | None:
    """The experiment if the card is in lab units. Either form must be whole, and alone."""
    plain = {("particle", "lambda"): card.particle.lam, ("peclet",): card.peclet}
    lab = {
        ("particle", "semi_axes"): card.particle.semi_axes,
        ("viscosity",): card.viscosity,
        ("temperature",): card.temperature,
        ("shear_rate",): card.shear_rate,
    }
    plain_keys, lab_keys = (
        [path for path, value in form.items() if value is not None]
        for form in (
            plain | {("particle", "kappa"): card.particle.kappa},
            lab | {("volume_fraction",): card.volume_fraction},
        )
    )
    forms = (
        "Give particle.lambda and peclet or, in lab units, "
        "particle.semi_axes, viscosity, temperature and shear_rate."
    )
    if plain_keys and lab_keys:
        stray, main = sorted((lab_keys, plain_keys), key=len)
        raise Mistake(f"this cannot be mixed with {'.'.join(main[0])}. {forms}", *stray[0])
    for path, value in (lab if lab_keys else plain).items():
        if value is None:
            raise Mistake(f"the key is missing. {forms}", *path)
    if card.viscosity is None or card.temperature is None:
        return None
    short, middle, long = sorted(card.particle.semi_axes)
    return Lab((short, middle, long), card.viscosity, card.temperature, card.volume_fraction)


def _values(sweep: Sweep, *path: str, lam: float = math.nan) -> list[float]:
    try:
        return sweep.values(lam)
    except Mistake as mistake:
        raise mistake.under(*path) from None


def _cases(card: Card) -> set[Case]:
    lambdas = sorted(_values(card.particle.lam, "particle", "lambda"))
    peclets = _values(card.peclet, "peclet")
    cases: set[Case] = set()
    size = 0
    for lam in lambdas:
        kappas = _values(card.particle.kappa or Listed((1.0,)), "particle", "kappa", lam=lam)
        size += len(kappas) * len(peclets)
        if size > MAX_CASES:
            longest = "peclet" if len(peclets) >= max(len(lambdas), len(kappas)) else "particle"
            raise Mistake(TOO_MANY_CASES, longest)
        if (kappa := max(kappas)) > lam:
            raise Mistake(
                f"{kappa:.15g} exceeds lambda = {lam:.15g}, but the axes 1 : kappa : lambda must "
                f"ascend. For that shape write lambda: {kappa:.15g} and kappa: {lam:.15g}; in a "
                "sweep, let kappa follow lambda with kappa: {from: 1, to: lambda, points: 5}.",
                "particle",
                "kappa",
            )
        cases.update(Case(lam, kappa, peclet) for kappa in kappas for peclet in peclets)
    return cases


def _ratios(semi_axes: tuple[float, float, float]) -> tuple[float, float]:
    short, middle, long = sorted(semi_axes)
    lam, kappa = rounded(long / short), rounded(middle / short)
    if lam > MAX_ASPECT_RATIO:
        message = f"the aspect ratio {lam:g} is above {MAX_ASPECT_RATIO}. Check the units."
        raise Mistake(message, "particle", "semi_axes")
    return lam, kappa


def shapes(card: Card) -> list[Ellipsoid]:
    """The particles of a card, whichever form they are given in."""
    particle = card.particle
    if particle.semi_axes and not (particle.lam or particle.kappa):
        return [Ellipsoid(*_ratios(particle.semi_axes))]
    return [case.shape for case in resolve(card).cases]


def _lab_cases(lab: Lab, shear_rates: Sweep) -> set[Case]:
    lam, kappa = _ratios(lab.semi_axes)
    rates = _values(shear_rates, "shear_rate")
    if len(rates) > MAX_CASES:
        raise Mistake(TOO_MANY_CASES, "shear_rate")
    cases = set()
    low, high = PECLET_RANGE
    for rate in rates:
        peclet = rounded(peclet_number(lab, rate))
        if not low <= peclet <= high:
            raise Mistake(
                f"{rate:g} 1/s gives Pe = {peclet:.3g}, outside {low:g} to {high:g}. "
                "Change the rate, or check the units of the particle and the viscosity.",
                "shear_rate",
            )
        cases.add(Case(lam, kappa, peclet, rate=rate))
    return cases


def _check_times(card: Card) -> None:
    if card.duration is None:
        return
    if card.burn_in is not None and card.burn_in >= card.duration:
        raise Mistake(
            f"{card.burn_in:g} leaves nothing of the duration, {card.duration:g}, which includes "
            "it. Shorten burn_in or lengthen duration.",
            "burn_in",
        )
    _check_order(card.dt, card.duration, "duration", "dt")


def _check_order(time: float | None, bound: float | None, bound_name: str, *path: str) -> None:
    if time is not None and bound is not None and time > bound:
        message = f"{time:g} exceeds {bound_name} = {bound:g}. Lower it, or raise {bound_name}."
        raise Mistake(message, *path)


def _check_noise(card: Card, noiseless: bool) -> None:
    if noiseless and not card.flow.gradient.any():
        raise Mistake("with inf and no flow, nothing moves. Give a finite value.", "peclet")
    if card.target_error is None:
        return
    if card.realizations < ENOUGH_REALIZATIONS:
        problem = (
            f"{card.realizations} realizations are too few to judge the error. "
            f"Use at least {ENOUGH_REALIZATIONS}."
        )
    elif not card.flow.strain.any():
        problem = "a flow without strain has no viscosity to aim at. Give a duration instead."
    elif noiseless:
        problem = "with peclet: inf a longer run does not lower the error. Give a duration instead."
    else:
        return
    raise Mistake(problem, "target_error")


def _recording(card: Card) -> tuple[float | None, float | None]:
    sections = {name: keys for name in ("startup", "trajectories") if (keys := getattr(card, name))}
    if not sections:
        return None, None
    if card.trajectories and card.trajectories.count > card.realizations:
        raise Mistake(
            f"{card.trajectories.count} is more than the {card.realizations} realizations. "
            "Lower it, or raise realizations.",
            "trajectories",
        )

    def shared(key: str) -> tuple[float | None, tuple[str, ...]]:
        """The time under that key in either section, and its path."""
        given = {getattr(keys, key): (name, key) for name, keys in sections.items()}
        given.pop(None, None)
        if len(given) > 1:
            message = f"this differs from startup.{key}, but one grid serves both. Remove one."
            raise Mistake(message, "trajectories", key)
        return next(iter(given.items()), (None, ()))

    (until, until_path), (every, every_path) = shared("until"), shared("every")
    _check_order(until, card.duration, "duration", *until_path)
    _check_order(every, until, "until", *every_path)
    _check_order(every, card.duration, "duration", *every_path)
    if until and every and rounded(until / every) > MAX_RECORDED_TIMES:
        raise Mistake(
            f"this gives {until / every:,.0f} points, more than {MAX_RECORDED_TIMES:,}. "
            "Raise it, or lower until.",
            *every_path,
        )
    return until, every


def _bins(card: Card) -> Bins | None:
    if card.distribution is None:
        return None
    bins = Bins(**dict(card.distribution))
    if (cells := bins.phi * bins.cos_theta * bins.psi) > MAX_BINS:
        raise Mistake(f"{cells:,} bins are more than {MAX_BINS:,}. Use fewer.", "distribution")
    return bins
