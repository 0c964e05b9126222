"""exp(tA) x at many times from one factorisation, for a flow that does not change.

Arnoldi's method on (1 − γA)⁻¹ finds the few dozen directions in which the state moves, however
stiff A is. scipy's `expm_multiply` takes a number of products in proportion to t‖A‖ instead.
"""

import numpy as np
from scipy import sparse

from hpcsim.model import Array
from hpcsim.spectral.budget import BudgetExceeded
from hpcsim.spectral.transient.passes import PRECISION
from hpcsim.spectral.transient.system import System, factorise

_DIMENSIONS = 6, 20, 29, 37, 46, 57, 70
_PROBES = 40
_TIMES_AT_ONCE = 4096


class _Projection:
    """The motion within the first directions of a basis, from a start along the very first."""

    def __init__(self, hessenberg: Array, shift: float) -> None:
        values, vectors = np.linalg.eig(hessenberg)
        self._rates = (1 - 1 / values.astype(complex)) / shift
        self._modes = vectors * np.linalg.solve(vectors, np.eye(len(values))[0])

    def at(self, times: Array) -> Array:
        """(time, direction)."""
        return (np.exp(np.outer(times, self._rates)) @ self._modes.T).real


class Exponential:
    def __init__(self, system: System, gradient: Array, tolerance: float) -> None:
        self._system, self._tolerance = system, tolerance
        self._matrix = system.matrix(gradient)
        self._rate = float(np.linalg.norm(gradient)) + system.slowest_decay
        self._drive = float(np.linalg.norm(self._matrix[:, [0]].data))

    def _shift_by(self, shift: float) -> None:
        system = self._system
        system.pay_for_factors()
        self._shift = shift
        self._factors = factorise(sparse.eye_array(system.size) - shift * self._matrix)

    def advance(self, state: Array, times: Array) -> tuple[Array, Array]:
        """The low unknowns (time, low) at rising positive times, and the state at the last."""
        system, now, done = self._system, 0.0, 0
        lows = np.empty((len(times), system.low))
        self._shift_by(min(times[-1] / 10, 1 / self._rate))
        while done < len(times):
            ahead = times[done:] - now
            reach, basis, motion = self._project(state, ahead[0], ahead[-1])
            if not reach:
                if self._shift * self._rate < 1e-5 and self._shift < 1e-3 * ahead[-1]:
                    raise BudgetExceeded(PRECISION)
                self._shift_by(self._shift / 4)
                continue
            ahead = ahead[ahead <= reach]
            for start in range(0, len(ahead), _TIMES_AT_ONCE):
                found = motion.at(ahead[start : start + _TIMES_AT_ONCE]) @ basis[:, : system.low]
                lows[done : done + len(found)] = found / found[:, :1]
                done += len(found)
            state = motion.at(np.array([reach]))[0] @ basis
            state, now = state / state[0], now + reach
            if reach > 40 * self._shift and times[-1] - now > 2 * reach:
                self._shift_by(reach / 8)
        return lows, state

    def _project(self, state: Array, first: float, last: float) -> tuple[float, Array, _Projection]:
        """How far a basis (direction, size) holds, being right at any time from `first` on."""
        system = self._system
        # In these units the flow is nearly antisymmetric, and a weak alignment keeps its digits.
        scales = np.sqrt(2 * system.degrees + 1.0)
        scales[0] = max(system.norm(state), self._drive * min(last, 1 / self._rate)) or 1.0
        probes = np.unique([*np.geomspace(min(first, self._shift / 4), last, _PROBES), first])
        directions = np.empty((_DIMENSIONS[-1] + 1, system.size))
        hessenberg = np.zeros((_DIMENSIONS[-1] + 1, _DIMENSIONS[-1]))
        length = np.linalg.norm(scales * state)
        directions[0], earlier = scales * state / length, np.zeros((len(probes), 0))
        for count in range(1, _DIMENSIONS[-1] + 1):
            system.budget.spend("direction")
            system.budget.spend("factor entry", system.fill)
            known, column = directions[:count], hessenberg[:, count - 1]
            vector = scales * self._factors.solve(known[-1] / scales)
            for _ in range(2):
                overlaps = known @ vector
                vector -= overlaps @ known
                column[:count] += overlaps
            column[count] = np.sqrt(vector @ vector)
            is_whole = count == system.size or column[count] < 1e-14
            if is_whole or count in _DIMENSIONS:
                basis = known * (length / scales)
                motion = _Projection(hessenberg[:count, :count], self._shift)
                found = motion.at(probes)
                change = found.copy()
                change[:, : earlier.shape[1]] -= earlier
                earlier, norms = found, system.norm(found @ basis)
                is_right = is_whole | (system.norm(change @ basis) <= self._tolerance * norms)
                if is_right[probes >= first].all():
                    break
            directions[count] = vector / column[count]
        is_right &= np.cumsum(~is_right & (probes >= first)) == 0
        if is_right.any():
            system.watch(found[is_right] @ basis[:, system.tail], norms[is_right].max())
        return probes[is_right].max(initial=0), basis, motion
