"""Measures the error of long steps in every moment, and fits the bound in walkers/bias.py.

The reference is the solver, or without noise a step 20 times as short. The fit is the lowest
weights whose bound is above every error, less `_SIGMAS` standard errors. Those in use are rounded
from these. They have no margin, since the bound is reported as one error and not as a limit.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linprog

from hpcsim.card import study_from_mapping
from hpcsim.model import Array
from hpcsim.model.moments import Answer, Moments
from hpcsim.model.study import Study
from hpcsim.spectral import method
from hpcsim.walkers import bias
from hpcsim.walkers.plan import make_plan
from tools.flows import ELLIPTIC, SKEW
from tools.markdown import header, row
from tools.production import Production

_SIGMAS = 3.5
_STEPS = 6e7
_TENSORS = {"hydrodynamic": [0], "Brownian": [1], "axes": [2, 3]}
_EULER = {"scheme": "euler-maruyama"}
_TILTED = {"initial": {"phi": 0.4, "theta": 1.0, "psi": 0.3}}


def _card(lam: float, kappa: float, peclet: float, dt: float, **keys: Any) -> dict[str, Any]:
    return {"particle": {"lambda": lam, "kappa": kappa}, "peclet": peclet, "dt": dt} | keys


def _resonant(lam: float, near: float) -> float:
    """The step closest to `near` that divides half a spheroid's period into whole steps."""
    half_period = math.pi * (lam + 1 / lam)
    return half_period / round(half_period / near)


def _startup(until: float, every: float, realizations: int) -> dict[str, Any]:
    return {"startup": {"until": until, "every": every}, "realizations": realizations}


def _oscillation(strain: float) -> dict[str, Any]:
    return {"protocol": {"oscillation": {"strain": strain}}, "realizations": 256, "duration": 5000}


CARDS = [
    # Weak noise.
    *(
        _card(lam, kappa, peclet, _resonant(lam, near))
        for lam, kappa in ((1.4, 1), (2, 1), (3, 1), (5, 1), (10, 1), (3, 3), (10, 10))
        for peclet, near in ((300, 1.5), (5000, 1.25), (5000, 0.9))
    ),
    _card(5, 1, 2e4, _resonant(5, 1.25)),
    _card(5, 1, 2e4, 0.8),
    _card(2, 1, 3000, 1.2),
    _card(30, 1, 300, 1.25),
    _card(100, 1, 30, 1.25),
    _card(30, 30, 100, 1.25),
    _card(3, 2, 200, 1.25),
    _card(5, 2, 100, 1.5),
    _card(10, 2, 30, 1.25),
    _card(10, 5, 30, 1.25),
    # Moderate and strong noise.
    *(
        _card(lam, kappa, peclet, dt)
        for lam, kappa in ((1.4, 1), (3, 1), (10, 10), (5, 2))
        for peclet, dt in ((0.02, 0.04), (0.3, 0.4), (3, 1.0), (30, 1.0))
    ),
    _card(10, 1, 1, 0.8),
    _card(100, 1, 0.05, 0.8),
    # Other flows.
    _card(3, 1, 0.02, 0.03, flow="uniaxial"),
    _card(10, 1, 3, 0.4, flow="uniaxial"),
    _card(5, 5, 3, 0.4, flow="biaxial"),
    _card(4, 2, 0.3, 0.25, flow="planar"),
    _card(4, 2, 2, 0.4, flow="planar"),
    _card(4, 2, 0.5, 0.5, flow=SKEW),
    _card(10, 1, 3, 0.8, flow=SKEW),
    _card(4, 2, 1, 0.8, flow=ELLIPTIC),
    _card(5, 1, 300, 1.25, flow=ELLIPTIC),
    # Curves.
    *(
        _card(lam, kappa, math.inf, dt, flow=flow, **_startup(until, 0.4, 2), **_TILTED, **scheme)
        for lam, kappa in ((2, 1), (10, 1), (30, 1), (10, 10), (3, 2))
        for flow, until in (("shear", 200 if kappa in (1, lam) else 20), ("planar", 8), (SKEW, 8))
        for dt, scheme in ((0.05, {}), (0.4, {}), (0.002, _EULER))
    ),
    _card(5, 1, 300, 1.25, **_startup(100, 1.25, 100_000)),
    _card(3, 1, 0.3, 0.5, **_startup(5, 0.5, 400_000)),
    _card(3, 1, 0.3, 0.1, **_startup(5, 0.5, 200_000), **_EULER),
    _card(3, 1, 0.03, 0.05, **_oscillation(0.3)),
    _card(5, 2, 0.05, 0.1, **_oscillation(3)),
    _card(10, 1, 0.1, 0.1, **_oscillation(8)),
    _card(3, 1, 0.1, 0.05, **_oscillation(1), **_EULER),
    # The paper's scheme in steady flows.
    _card(3, 1, 0.05, 0.03, **_EULER),
    _card(2, 1, 2, 0.1, **_EULER),
    _card(10, 1, 1, 0.08, **_EULER),
    _card(10, 10, 10, 0.05, **_EULER),
    _card(10, 1, 200, 0.016, **_EULER),
    _card(3, 1, 0.05, 0.03, flow="uniaxial", **_EULER),
    _card(4, 2, 0.5, 0.08, flow=SKEW, **_EULER),
    _card(5, 1, 30, 0.02, flow=ELLIPTIC, **_EULER),
    # Runs so quiet that they show what is left at shorter steps.
    *(
        _card(lam, kappa, 2e4, dt, realizations=64, duration=1e7, steps_per_sample=1)
        for lam, kappa, dt in ((3, 1, 0.8), (5, 1, 0.7), (5, 1, 0.9), (10, 1, 0.9), (5, 5, 0.9))
    ),
]


@dataclass(frozen=True)
class Point:
    """The walkers' moments for one card, and their error against the reference."""

    study: Study
    mean: Array
    times: Array | None
    excess: Array  # (..., tensor, component): the error, less what noise may explain

    @property
    def terms(self) -> Array:
        """The bound's terms without their weights, with shape (..., tensor, component, cause)."""
        study, (case,) = self.study, self.study.cases
        found = bias.terms(study, case, make_plan(study, case), self.mean, self.times)
        return np.stack(list(found.values()), axis=-1)


def _moments(answer: Answer) -> tuple[Moments, Array | None]:
    """An answer's curve and its times, or else its steady moments and None."""
    if curve := answer.curves.get("startup") or answer.curves.get("transient"):
        return curve.moments, curve.time
    assert answer.steady
    return answer.steady, None


def _reference(card: dict[str, Any]) -> Answer | None:
    """A far more exact answer for the card, or None if the solver does not converge."""
    if math.isinf(card["peclet"]):
        exact = card | {"dt": 0.0025, "scheme": "rk4-split"}
        return Production(study_from_mapping(exact)).answer()
    study = study_from_mapping(card | {"method": "solver", "solver": {"max_time": 20}})
    ((_, answer),) = method.answer(study, study.cases[0])
    return answer if answer.details["converged"] else None


def measure(card: dict[str, Any]) -> Point | None:
    """Run the walkers on a card and find their error. Returns None if there is no reference."""
    if "realizations" not in card:
        study = study_from_mapping(card)
        wait = 8 * make_plan(study, study.cases[0]).relaxation_time
        duration = wait + _STEPS / 64 * card["dt"]
        card = card | {"realizations": 64, "burn_in": wait, "duration": duration}
        card["steps_per_sample"] = 1
    if (reference := _reference(card)) is None:
        return None
    study = study_from_mapping(card)
    (exact, _), (found, times) = _moments(reference), _moments(Production(study).answer())
    noise = np.linalg.norm(np.concatenate([found.deviations, exact.deviations]), axis=0)
    # A curve has hundreds of values, and so larger ones by chance.
    sigmas = _SIGMAS if times is None else _SIGMAS + 1
    excess = abs(found.mean - exact.mean) - sigmas * noise - 1e-11
    return Point(study, found.mean, times, excess.reshape(*excess.shape[:-1], 4, 6))


def _fitted(points: list[Point], tensors: list[int], in_use: Array) -> tuple[Array, float]:
    """Fit the weights for these tensors.

    Returns the weights, and the largest ratio of an error to the bound with the weights
    `in_use`.
    """
    terms = [point.terms[..., tensors, :, :].reshape(-1, len(in_use)) for point in points]
    units = np.where(in_use > 0, in_use, 1e-6)
    terms = [each * units for each in terms]
    excess = np.concatenate([point.excess[..., tensors, :].ravel() for point in points])
    # Each point counts by its own size, and the unknowns are shares of the weights in use.
    costs = sum((each / (each.sum(axis=1, keepdims=True) + 1e-300)).mean(axis=0) for each in terms)
    shares = np.concatenate(terms)[excess > 0] / excess[excess > 0, None]
    fit = linprog(costs, -shares, -np.ones(len(shares)))
    return fit.x * units, 1 / (shares @ (in_use / units)).min()


def report(points: list[Point]) -> None:
    """Print the fitted weights of each scheme beside those in use."""
    for scheme, weights in bias.WEIGHTS.items():
        print(f"\n{scheme}: the fitted weights, and in brackets those in use.\n")
        header("Tensor", *weights, "Largest error over the bound")
        own = [point for point in points if point.study.scheme == scheme]
        columns = np.array(list(weights.values()), float).T
        for (name, tensors), in_use in zip(_TENSORS.items(), columns, strict=True):
            fitted, worst = _fitted(own, tensors, in_use)
            row(name, *map("{:.2g} ({:.2g})".format, fitted, in_use), f"{worst:.2f}")


def main() -> None:
    points = [point for point in map(measure, CARDS) if point]
    print(f"The solver converged for {len(points)} of {len(CARDS)} cards.")
    report(points)
