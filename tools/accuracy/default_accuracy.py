"""The error in η that the walkers' default step causes in shear, against the solver.

Sampling would take hours to resolve so small an error. So it is measured at a longer step, and
scaled back by the square of the step, which is the slowest that it falls; or by the fourth power,
where the drift across orbits sets the step. A step near the longest is measured as it is.
Redraws docs/images/step-error.png.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import hpcsim
from hpcsim.card import study_from_mapping
from hpcsim.model.shapes import ellipsoid
from hpcsim.model.study import Study
from hpcsim.model.timescales import flow_rate
from hpcsim.walkers import accuracy
from hpcsim.walkers.plan import make_plan
from tools.markdown import header, row

IMAGES = Path(__file__).parents[2] / "docs" / "images"
SHAPES = [(2, 1), (10, 1), (100, 1), (1000, 1), (10, 10), (100, 100), (3, 2), (10, 2), (30, 5)]
RATIOS = (0.1, 3, 30, 300, 3e3, 3e4, 3e5)  # γ̇/D
_LONGEST_TURN, _MOST_MAGNIFIED = 1.25, 6
_REALIZATIONS, _FEWEST_STEPS, _MOST_STEPS = 64, 1e7, 5e8
_NOISE_AIM = 1e-4


@dataclass(frozen=True)
class Problem:
    """An ellipsoid in a steady flow, for which the walkers are compared with the solver."""

    lam: float
    kappa: float
    peclet: float
    flow: Any = "shear"
    scheme: str = "rk4-split"

    @property
    def study(self) -> Study:
        card = {"particle": {"lambda": self.lam, "kappa": self.kappa}, "peclet": self.peclet}
        return study_from_mapping(card | {"flow": self.flow, "scheme": self.scheme})

    def solved(self) -> hpcsim.CaseResult | None:
        """The solver's result, or None if it does not converge in 5 s."""
        particle, limits = hpcsim.Particle(self.lam, self.kappa), {"tolerance": 3e-5, "max_time": 5}
        (case,) = hpcsim.solve(particle, self.peclet, flow=self.flow, solver=limits).cases
        return case if case["converged"] else None

    def walked(self, **keys: Any) -> hpcsim.CaseResult:
        """The walkers' result, with `keys` as more keys of the card."""
        particle = hpcsim.Particle(self.lam, self.kappa)
        keys |= {"flow": self.flow, "scheme": self.scheme}
        return hpcsim.simulate(particle, self.peclet, **keys).cases[0]

    def magnified_step(self) -> tuple[float, float]:
        """Choose a step longer than the default, and return it with the least growth of the
        error.
        """
        study = self.study
        (case,) = study.cases
        dt = accuracy.automatic_step(study, case)
        kick = 0.1 / case.body.diffusivity(case.peclet)[1]
        longer = min(_MOST_MAGNIFIED * dt, _LONGEST_TURN / flow_rate(case.flow), kick)
        return (longer, (longer / dt) ** 2) if longer > 1.3 * dt else (dt, 1.0)

    @property
    def is_limited_by_drift(self) -> bool:
        """Whether the drift across Jeffery orbits is the main error of the default step."""
        study = self.study
        (case,) = study.cases
        terms = accuracy.error_terms(study, case, accuracy.automatic_step(study, case))
        weight = accuracy.error_weights(self.scheme, case.flow.is_simple_shear)["drift"]
        return weight * terms["drift"] > accuracy.STEP_ERROR_LIMIT / 2

    def error(self, exact: float, dt: float, noise: float) -> tuple[float, float]:
        """Measure the relative error in η at the step `dt`, and return it with its standard
        error.

        The run is long enough to bring the standard error down to `noise`, if that is
        affordable.
        """
        study = self.study
        wait = 10 * make_plan(study, study.cases[0]).relaxation_time
        keys = {"dt": dt, "realizations": _REALIZATIONS, "steps_per_sample": 2, "burn_in": wait}

        def run(steps: float, seed: int) -> tuple[float, float]:
            case = self.walked(duration=wait + steps / _REALIZATIONS * dt, seed=seed, **keys)
            return case["eta"] / exact - 1, case["eta_std"] / case["realizations"] ** 0.5 / exact

        first = run(_FEWEST_STEPS, 1)
        needed = min(_FEWEST_STEPS * (first[1] / noise) ** 2, _MOST_STEPS)
        return first if needed < _FEWEST_STEPS else run(needed, 2)


def _draw(errors: dict[tuple[float, float], list[tuple[float, float]]]) -> None:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes, limit = figure.subplots(), 100 * accuracy.STEP_ERROR_LIMIT
    axes.axhspan(-limit, limit, color="0.93")
    axes.axhline(0, color="0.6", linewidth=0.8)
    for index, (shape, points) in enumerate(errors.items()):
        error, noise = 100 * np.array(points).T
        shifted = np.array(RATIOS) * 1.17 ** (index - len(errors) / 2)
        lam, kappa = shape
        if kappa == 1:
            marker = "o"
        elif kappa == lam:
            marker = "s"
        else:
            marker = "^"
        axes.errorbar(
            shifted, error, noise, fmt=marker, markersize=4, label="{}, {}".format(*shape)
        )
    axes.set(
        xscale="log", xlabel=r"$\dot\gamma/D$", ylabel=r"step error in $\eta$ (%)", ylim=(-0.2, 0.2)
    )
    figure.legend(title=r"$\lambda$, $\kappa$", loc="outside right center", frameon=False)
    figure.savefig(IMAGES / "step-error.png", dpi=110)


def main() -> None:
    print("In per cent, ± the standard error. A dash: the solver did not converge in 5 s.\n")
    header("λ, κ", *(f"γ̇/D = {ratio:g}" for ratio in RATIOS))
    errors: dict[tuple[float, float], list[tuple[float, float]]] = {}
    for shape in SHAPES:
        points = errors[shape] = [(math.nan, math.nan)] * len(RATIOS)
        for index, ratio in enumerate(RATIOS):
            problem = Problem(*shape, ratio / ellipsoid(*shape).resistance[1])
            if (exact := problem.solved()) is None:
                break
            dt, gain = problem.magnified_step()
            error, noise = problem.error(exact["eta"], dt, _NOISE_AIM * gain)
            if problem.is_limited_by_drift:
                gain **= 2
            points[index] = error / gain, noise / gain
        cells = (f"{100 * error:+.3f} ± {100 * noise:.3f}" for error, noise in points)
        row("{}, {}".format(*shape), *("–" if "nan" in cell else cell for cell in cells))
    _draw(errors)
