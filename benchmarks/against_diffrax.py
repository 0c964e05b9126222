"""The walkers against diffrax (JAX, jit and vmap), at equal accuracy.

diffrax's schemes for a general SDE are of order two or less in the drift, which forces short steps
at weak noise. So it is also given our splitting, with its own Runge–Kutta methods. Each scheme
gets the longest step that keeps the drift across orbits of the rod within 0.05 % in η.
"""

import os
from collections.abc import Callable
from typing import Any

# One core, like the walkers.
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.timing import KAPPAS, LAMBDA, PECLET, Contestant, production, race
from hpcsim.model import formulas
from hpcsim.model.body import Body
from hpcsim.model.flow import SHEAR
from hpcsim.model.jeffery import pack
from hpcsim.model.shapes import ellipsoid
from hpcsim.walkers.accuracy import STEP_ERROR_LIMIT
from tools.accuracy.orbits import Orbits
from tools.markdown import header, row

_WALKERS = 192
_LONGEST_STEP = 1.5  # beyond this, the kicks are too far apart whatever the method
_SPLIT = {name: getattr(diffrax, name)() for name in ("Heun", "Bosh3", "Tsit5", "Dopri5", "Dopri8")}


def _constants(values: Any) -> tuple[float, ...]:
    """Convert an array to Python floats, which JAX compiles in as constants."""
    return tuple(np.asarray(values).tolist())


def _turn(q: Any, v: Any) -> Any:
    """The rate of change of the quaternion `q` at the angular velocity `v` about the body's
    axes.
    """
    return jnp.stack(formulas.add_turn((0, 0, 0, 0), tuple(q), tuple(v))) / 2


def _drift(body: Body) -> Any:
    """Jeffery's equation in shear, as a term for diffrax."""
    flow = _constants(body.bretherton), _constants(pack(SHEAR.strain)), _constants(SHEAR.spin)

    def field(time: Any, q: Any, args: Any) -> Any:
        axes = formulas.body_axes(tuple(q / jnp.linalg.norm(q)))
        return _turn(q, formulas.jeffery_rate(axes, *flow))

    return diffrax.ODETerm(field)


def _flow_step(body: Body, solver: Any) -> Callable[[Any, float], Any]:
    """Make a function that takes one step of Jeffery's equation with a solver of diffrax."""
    term = _drift(body)

    def step(q: Any, dt: float) -> Any:
        state = solver.init(term, 0.0, dt, q, None)
        return solver.step(term, 0.0, dt, q, None, state, made_jump=False)[0]

    return step


def _longest_step(solver: Any) -> float:
    """Find the longest step at which the solver's drift across orbits keeps η within our limit."""
    rod = Orbits(ellipsoid(LAMBDA, 1))
    with jax.enable_x64():
        step = jax.jit(jax.vmap(_flow_step(rod.body, solver), (0, None)))
        for dt in _LONGEST_STEP * 0.95 ** np.arange(200):
            after = np.asarray(step(rod.quaternions.reshape(-1, 4), dt))
            drift = rod.log_constant(after.reshape(rod.quaternions.shape)).mean(axis=1) - rod.levels
            if abs(rod.bias(drift / dt, PECLET)) < STEP_ERROR_LIMIT:
                return float(dt)
    raise RuntimeError("no step is short enough")


def _observe(body: Body, q: Any) -> Any:
    """The quantities that our walkers average, so that both codes do the same work."""
    axes = formulas.body_axes(tuple(q))
    strain = formulas.project(_constants(pack(SHEAR.strain)), axes)
    stresslets = _constants(body.normal_stresslet), _constants(body.shear_stresslet)
    stress = formulas.lab_stresslet(axes, strain, *stresslets)
    return jnp.stack([*stress, *formulas.dyad(axes[0]), *formulas.dyad(axes[2])])


def _contestant(body: Body, solver: Any, dt: float, split: bool) -> Contestant:
    """Make a run of diffrax to be timed.

    With `split`, each step of the flow is followed by a random kick, as in our scheme. Otherwise
    diffrax integrates the stochastic equation itself.
    """
    steps, samples = 8, 200
    amplitude = jnp.asarray(np.sqrt(2 * body.diffusivity(PECLET)), jnp.float32)
    flow_step = _flow_step(body, solver)

    def split_leg(q: Any, key: Any) -> Any:
        def step(q: Any, noise: Any) -> tuple[Any, None]:
            q = flow_step(q, dt)
            q += _turn(q, amplitude * dt**0.5 * noise)
            return q / jnp.linalg.norm(q), None

        noise = jax.random.uniform(key, (steps, 3), minval=-(3**0.5), maxval=3**0.5)
        return jax.lax.scan(step, q, noise)[0]

    def native_leg(q: Any, key: Any) -> Any:
        def spread(time: Any, q: Any, args: Any) -> Any:
            return jnp.stack([_turn(q, v) for v in jnp.diag(amplitude)], axis=1)

        noise = diffrax.ControlTerm(spread, diffrax.UnsafeBrownianPath((3,), key))
        terms = diffrax.MultiTerm(_drift(body), noise)
        path = diffrax.diffeqsolve(
            terms, solver, 0, steps * dt, dt, q, adjoint=diffrax.ForwardMode()
        )
        return path.ys[0] / jnp.linalg.norm(path.ys[0])

    def walker(key: Any) -> Any:
        def leg(carry: Any, key: Any) -> tuple[Any, None]:
            q = (split_leg if split else native_leg)(carry[0], key)
            return (q, carry[1] + _observe(body, q)), None

        first = jnp.array([0.5, 0.1, -0.7, 0.5]), jnp.zeros(18)
        return jax.lax.scan(leg, first, jax.random.split(key, samples))[0][1]

    ensemble = jax.jit(jax.vmap(walker))
    keys = jax.random.split(jax.random.key(1), _WALKERS)

    def contestant() -> float:
        if not np.isfinite(ensemble(keys)).all():
            raise RuntimeError("diffrax blew up")
        return _WALKERS * samples * steps * dt

    return contestant


def main() -> None:
    steps = {name: _longest_step(solver) for name, solver in _SPLIT.items()}
    header("κ", "Code", "δt", "ns per step", "ns per shear time", "Times ours")
    for kappa in KAPPAS:
        body = ellipsoid(LAMBDA, kappa)
        ours = production(kappa, duration=2e5)
        entries = {"hpcsim": (ours.time, ours.plan.dt)}
        entries["Heun, as an SDE"] = (
            _contestant(body, _SPLIT["Heun"], steps["Heun"], split=False),
            steps["Heun"],
        )
        for name, solver in _SPLIT.items():
            entries[f"{name} + kick"] = _contestant(body, solver, steps[name], True), steps[name]
        costs = race({name: entry[0] for name, entry in entries.items()}, rounds=9)
        for name, (_, dt) in entries.items():
            cost = costs[name]
            row(
                kappa,
                name,
                f"{dt:.3g}",
                f"{cost * dt:.4g}",
                f"{cost:.4g}",
                f"{cost / costs['hpcsim']:.4g}",
            )
