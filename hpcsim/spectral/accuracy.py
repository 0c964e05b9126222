"""How wrong a result may be, judged by its change over the last degrees, and what will do."""

from collections.abc import Sequence

import numpy as np

from hpcsim.physics import Array
from hpcsim.physics.flow import Flow
from hpcsim.physics.rheology import rheology
from hpcsim.study import Case

# A result is compared with so many before it. One could agree by accident.
COMPARED = 3
# Weights of those comparisons, oldest first. The oldest only guards against a second accident.
_WEIGHTS = np.array([0.5, 1.0, 1.5])
_BARELY_RESOLVED = 2e-3

# What converges more slowly than the viscosity may be off by these multiples of the tolerance.
MOMENT_SLACK = 10
NORMAL_STRESS_SLACK = 100
DENSITY_SLACK = 100

_MOMENTS = ("n1n1", "n2n2", "n3n3")
_VISCOSITIES = ("eta", "eta_total")
_EPSILON = float(np.finfo(float).eps)


def _change(history: Array) -> Array:
    """The error of history[-1], from results on the first axis."""
    return np.abs((history[:-1] - history[-1]).T * _WEIGHTS).T.max(axis=0)


class Accuracy:
    """The errors of the last of `COMPARED` + 1 sets of averages at rising degrees."""

    def __init__(self, case: Case, flow: Flow, history: Sequence[Array]) -> None:
        quantities = rheology(case.shape, flow, case.peclet, np.array(history))
        self._values = {name: abs(values[-1]) for name, values in quantities.items()}
        self._rounding = _rounding_errors(case, flow, self._values)
        self._viscosities = _VISCOSITIES if flow.strain.any() else ()
        changes = {name: _change(values) for name, values in quantities.items()}
        unrest = self._unrest(changes)
        # While the peak is barely resolved, results creep, and their changes understate the error.
        margin = 1 + min(unrest / _BARELY_RESOLVED, 2)
        self.errors = {
            name: np.maximum(
                margin * np.maximum(change, unrest * self._sensitivity(name)), self._rounding[name]
            )
            for name, change in changes.items()
        }

    def _unrest(self, changes: dict[str, Array]) -> float:
        """The largest change above rounding: relative in `eta`, absolute in the second moments."""
        scales = dict.fromkeys(_MOMENTS, np.array(1.0)) | {"eta": self._values["eta"]}
        return max(
            np.where(changes[name] > self._rounding[name], changes[name] / scale, 0).max()
            for name, scale in scales.items()
        )

    def _sensitivity(self, name: str) -> Array:
        """The least error of a quantity, per unit of unrest.

        One quantity can rest for several degrees at an extremum while the others still move. The
        factors come from comparing random cases with much higher degrees.
        """
        if name in _MOMENTS:
            return np.minimum(3 * self._values[name], 1)
        return (3 if name in ("n1", "n2", "eta_brownian") else 0.2) * self._values[name]

    @property
    def viscosity_error(self) -> float:
        """The larger relative error of `eta` and `eta_total`."""
        ratios = [self.errors[name] / self._values[name] for name in self._viscosities]
        return float(np.max(ratios, initial=0))

    @property
    def moment_error(self) -> float:
        return float(np.max([self.errors[name] for name in _MOMENTS]))

    @property
    def overall_error(self) -> float:
        """A relative error of the result as a whole; infinite if it holds no numbers."""
        error = np.maximum(self.viscosity_error, self.moment_error)
        return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))

    def _targets(self, tolerance: float) -> dict[str, Array]:
        normal = np.maximum(self._values["n1"], self._values["n2"])
        stress = self._values["stress"].max()
        # Symmetry can make both normal stress differences vanish.
        normal = np.maximum(normal, 1e-5 * stress)
        return (
            {name: tolerance * self._values[name] for name in self._viscosities}
            | dict.fromkeys(_MOMENTS, np.array(MOMENT_SLACK * tolerance))
            | dict.fromkeys(("n1", "n2"), NORMAL_STRESS_SLACK * tolerance * normal)
            | {"stress": MOMENT_SLACK * tolerance * stress}
        )

    def is_settled(self, tolerance: float) -> bool:
        """Whether every quantity is within its target, or as good as rounding allows."""
        return all(
            (self.errors[name] <= np.maximum(target, self._rounding[name])).all()
            for name, target in self._targets(tolerance).items()
        )

    def meets(self, tolerance: float) -> bool:
        return (
            self.is_settled(tolerance)
            and self.viscosity_error <= tolerance
            and self.moment_error <= MOMENT_SLACK * tolerance
        )


def _rounding_errors(case: Case, flow: Flow, values: dict[str, Array]) -> dict[str, Array]:
    """Errors that may be the same at every degree, so that no comparison shows them.

    At high Pe, rounding of the flow's terms competes with diffusion. At low Pe, the Brownian
    stress is a small departure of the second moments from 1/3, divided by Pe.
    """
    shape, rate = case.shape, np.linalg.norm(flow.strain)
    stiffness = rate * abs(shape.coupling).max() / shape.diffusivity(case.peclet).min()
    moment = _EPSILON * (32 + stiffness)
    hydrodynamic = (
        moment * values["stress"].max() + 32 * _EPSILON * rate * shape.isotropic_viscosity
    )
    brownian = moment * abs(shape.brownian_weights).sum() / case.peclet
    per_stress = 1 / rate if rate else np.nan
    errors = dict.fromkeys(_MOMENTS, moment)
    errors |= dict.fromkeys(("stress", "n1", "n2"), hydrodynamic + brownian)
    errors["eta"], errors["eta_brownian"] = per_stress * hydrodynamic, per_stress * brownian
    errors["eta_total"] = errors["eta"] + errors["eta_brownian"]
    if flow.trouton_ratio is not None:
        errors["eta_extensional"] = flow.trouton_ratio * errors["eta_total"]
    return errors


def density_error(history: Sequence[Array], weights: Array) -> float:
    """The larger of the misplaced probability and the worst cell's error relative to the peak."""
    errors = _change(np.array(history))
    return float(np.maximum((errors * weights).sum(), errors.max() / history[-1].max()))
