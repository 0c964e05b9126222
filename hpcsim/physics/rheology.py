"""The reported quantities, from the averages that every method provides."""

import numpy as np

from hpcsim.physics import Array
from hpcsim.physics.ellipsoid import Ellipsoid
from hpcsim.physics.flow import Flow
from hpcsim.physics.jeffery import pack, stresslet, unpack

# An array of averages has these three symmetric tensors, six components each, on its last axis.
AVERAGED = tuple(
    f"{tensor}_{component}"
    for tensor in ("stresslet", "n1n1", "n3n3")
    for component in ("xx", "yy", "zz", "yz", "zx", "xy")
)


def observe(shape: Ellipsoid, flow: Flow, orientation: Array) -> Array:
    """The quantities of `AVERAGED`, (..., 18), at orientation matrices (..., 3, 3)."""
    dyads = pack(orientation[..., :, None] * orientation[..., None, :])
    stress = pack(stresslet(shape, flow, orientation))
    return np.concatenate([stress, dyads[..., 0, :], dyads[..., 2, :]], axis=-1)


def rheology(shape: Ellipsoid, flow: Flow, peclet: float, averages: Array) -> dict[str, Array]:
    """Every reported quantity, by its result name, from averages (..., 18).

    `eta` leaves out the direct Brownian stress Σ_i b_i ⟨nⁱnⁱ⟩/Pe; `stress`, `eta_total`, `n1` and
    `n2` include it. All are affine in the averages, so they may be taken before or after a mean.
    """
    hydrodynamic, n1n1, n3n3 = (unpack(part) for part in np.split(averages, 3, axis=-1))
    n2n2 = np.eye(3) - n1n1 - n3n3
    b1, b2, b3 = shape.brownian_weights / peclet
    brownian = b1 * n1n1 + b2 * n2n2 + b3 * n3n3
    stress = hydrodynamic + brownian
    quantities = {
        "eta": flow.viscosity(hydrodynamic),
        "eta_brownian": flow.viscosity(brownian),
        "eta_total": flow.viscosity(stress),
        "n1": stress[..., 0, 0] - stress[..., 1, 1],
        "n2": stress[..., 1, 1] - stress[..., 2, 2],
        "stress": stress,
        "n1n1": n1n1,
        "n2n2": n2n2,
        "n3n3": n3n3,
    }
    if flow.trouton_ratio is not None:
        quantities["eta_extensional"] = flow.trouton_ratio * quantities["eta_total"]
    return quantities
