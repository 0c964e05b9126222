"""The keys under `coefficients`, which give a body in place of a shape and its sizes.

Any numbers are taken with which every motion dissipates energy. The rate of dissipation is

    Σ_i K_i (ω_i − Ω_i − B_i E_jk)² + 2 Σ_i t_i E_jk² + 3 Σ_i c_i E_ii²,

so the K_i and t_i must be positive, and the last sum too for every strain without a trace. One
of the c_i may be negative, and nothing bounds the B_i (Bretherton 1962).
"""

import math
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np

from hpcsim.card import values
from hpcsim.card.section import Key, Section, three
from hpcsim.card.tree import Mistake, shown
from hpcsim.model.body import Coefficients, Triple

# The limits are far beyond any body's, and keep products of coefficients from overflowing.
_SMALLEST, _LARGEST = 1e-12, 1e15
_MOST_BRETHERTON = 100
_TWO_DECIMALS = 0.0151  # by how much three factors that are rounded so may miss their sum
_THREE = "three numbers, about the axes n¹, n² and n³"


def _positive(value: Any) -> float:
    number = values.real(value)
    if number <= 0:
        raise Mistake(
            f"{shown(value)} is not positive, so some motion of this body would dissipate no "
            "energy. No body has that. Check the sign convention of the source."
        )
    values.within(number, _SMALLEST, _LARGEST, value)
    return number


def _normal_stresslet(value: Any) -> tuple[float, ...]:
    c1, c2, c3 = found = three(values.between(-_LARGEST, _LARGEST), _THREE)(value)
    if not (c1 + c2 + c3 > 0 and c1 * c2 + c2 * c3 + c3 * c1 > 0):
        raise Mistake(
            "with these, the dissipation in some extensional flow is not positive. Every body has "
            "c₁ + c₂ + c₃ > 0 and c₁c₂ + c₂c₃ + c₃c₁ > 0."
        )
    return found


def _depolarisation(value: Any) -> tuple[float, ...]:
    found = three(values.between(0, 1), _THREE)(value)
    if abs(sum(found) - 1) > _TWO_DECIMALS:
        raise Mistake(f"these add up to {sum(found):g}, but a body's three factors add up to 1.")
    return found


class CoefficientKeys(Section):
    """The keys under `coefficients`. Each goes to the field of its name in `Coefficients`."""

    home = "under 'coefficients'"
    resistance: Annotated[
        Triple,
        Key(
            three(_positive, _THREE),
            "K₁, K₂, K₃: the torque per angular velocity, over μV; 6 for a sphere",
            unit="positive",
        ),
    ]
    bretherton: Annotated[
        Triple,
        Key(
            three(values.between(-_MOST_BRETHERTON, _MOST_BRETHERTON), _THREE),
            "B₁, B₂, B₃ in ω₁ = Ω₁ + B₁E₂₃ and so on; a rod along n³ has `[-B, B, 0]`",
            unit=f"−{_MOST_BRETHERTON} to {_MOST_BRETHERTON}",
        ),
    ]
    shear_stresslet: Annotated[
        Triple,
        Key(
            three(_positive, _THREE),
            "t₁, t₂, t₃ in S₂₃ = t₁E₂₃ and so on, free of torque; 5 for a sphere",
            unit="positive",
        ),
    ]
    normal_stresslet: Annotated[
        Triple,
        Key(_normal_stresslet, "c₁, c₂, c₃ in S₁₁ = 3c₁E₁₁ − Σ cₘEₘₘ and so on; 5/3 for a sphere"),
    ]
    depolarisation: Annotated[
        Triple | None, Key(_depolarisation, "L₁, L₂, L₃, which add up to 1; only for `optics`")
    ] = None


def read_coefficients(value: Any) -> Coefficients:
    """Read the section, and refuse numbers that no body can have."""
    return Coefficients(**dict(CoefficientKeys.read(value)))


def nominal_sizes(coefficients: Coefficients, volume: float) -> Triple:
    """Return the full sizes, ascending, of the nominal ellipsoid that has this volume."""
    lam, kappa = coefficients.nominal_ratios
    short = (6 / math.pi * volume / (lam * kappa)) ** (1 / 3)
    return short, kappa * short, lam * short


def remarks(coefficients: Coefficients) -> Iterator[str]:
    """Tell the user what could be misread in the results of such a body."""
    body = coefficients.body
    if not body.tumbles:
        yield (
            "With a Bretherton parameter of 1 or more in size, the body can come to rest in shear, "
            "and need not tumble as other particles do."
        )
    # The axis with the largest weight is the one that a stretch draws out.
    weights = body.brownian_weights
    is_ascending = (np.diff(weights) >= -1e-9).all()
    if body.symmetry_axis is None and not is_ascending:
        yield (
            "The axes are kept in the order given, which is not from short to long. Fields of the "
            "long axis, order_parameter and alignment_angle among them, are of n³, and those of "
            "the short axis are of n¹. shear_over_diffusion has the diffusivity about n²."
        )
    elif body.symmetry_axis is not None and not is_ascending:
        axis = "n¹" if body.symmetry_axis == 0 else "n³"
        yield (
            f"order_parameter and alignment_angle are those of the axis of symmetry, {axis}. "
            "Fields of the short axis are of n¹, and those of the long axis are of n³."
        )
