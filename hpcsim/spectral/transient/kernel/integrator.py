"""Prepares the kernel's data, and calls it."""

from collections.abc import Callable

import numpy as np

from hpcsim.compiled.native import Kernel
from hpcsim.model import Array
from hpcsim.spectral.frames import LabFrame
from hpcsim.spectral.transient.kernel import memory
from hpcsim.spectral.transient.kernel.memory import AMOUNTS, MOST_TERMS, Arrays
from hpcsim.spectral.transient.kernel.operators import AxisOperators, aligned_zeros
from hpcsim.spectral.transient.kernel.rosenbrock import TABLEAU
from hpcsim.spectral.wigner import Integers

# The squared angular speed that a unit of each unit gradient can give an axis.
_SPEEDS = np.array([1, 1, 1, 1, 1, 1, 1, 2.25])
# After a kink, an implicit step starts with at most so many radians. A far longer one would damp
# a tumbling motion without noticing.
_FIRST_TURN = 10


def interval_table(lab: LabFrame, ends: Array, amounts: Array) -> Array:
    """`Arrays.intervals`, from their ends (interval, 2) and the drift there (interval, 2, unit)."""
    present, count = list(lab.present), len(lab.present)
    table = np.empty((len(ends), AMOUNTS + 2 * count))
    table[:, memory.START], table[:, memory.END] = ends.T
    squares, is_spin = amounts**2 * _SPEEDS[present], np.less(present, 3)
    speeds = np.sqrt(squares @ is_spin) + np.sqrt(squares @ ~is_spin)
    table[:, memory.SPEED] = speed = np.maximum(*speeds.T)
    is_smooth = np.append(False, (amounts[1:, 0] == amounts[:-1, 1]).all(axis=1))
    table[:, memory.FIRST_STEP] = is_smooth * _FIRST_TURN / (speed + 1e-300)
    durations = ends[:, 1:] - ends[:, :1]
    table[:, AMOUNTS : AMOUNTS + count] = amounts[:, 0]
    table[:, AMOUNTS + count :] = (amounts[:, 1] - amounts[:, 0]) / (durations + (durations == 0))
    return table


class Integrator:
    """One pass through the `intervals`. `run` holds the settings, as in `memory.RUN`."""

    def __init__(self, kernel: Kernel, intervals: Array, times: Array, **settings: float) -> None:
        self._kernel, self._intervals = kernel, intervals
        self._times = np.ascontiguousarray(times, float)
        self._record = np.zeros(1, memory.RUN)
        self.run = run = self._record[0]
        run["interval_count"], run["time_count"] = len(intervals), len(times)
        run["unit_count"] = (intervals.shape[1] - AMOUNTS) // 2
        for name, value in settings.items():
            run[name] = value
        run["top"] = run["lowest"]
        self._outputs: Array | None = None

    def use(self, operators: AxisOperators, watched: Integers, state: Array) -> None:
        """Go on with these operators from a state as in `Operators`, which may be shorter."""
        self._operators, low = operators, operators.starts[3]
        self.run["stride"], self.run["limit"] = operators.stride, len(operators.sizes) - 1
        self._work = aligned_zeros(operators.work_size)
        self._work[operators.places[: len(state)]] = state
        if self._outputs is None:
            self._outputs = np.zeros((len(self._times), low))
        own = {
            "watched": watched,
            "tableau": TABLEAU,
            "intervals": self._intervals,
            "times": self._times,
            "outputs": self._outputs,
            "work": self._work,
            "forcing": np.zeros((MOST_TERMS + 1) * 8),
            "series": aligned_zeros(MOST_TERMS * low),
        }
        self._kept = own  # the kernel has only their addresses
        addresses = {name: array.ctypes.data for name, array in own.items()}
        self._addresses = np.array(Arrays(**addresses, **operators.addresses), np.uintp)

    def advance(self, spend: Callable[[str], None]) -> int:
        """Run until the end, or until the operators' degree is too low. Returns the status.

        The kernel pauses after a fixed amount of work, which is counted with `Budget.spend`.
        """
        spend("kernel start")
        while True:
            self._kernel([self._addresses, self._record])
            if self.run["status"] != memory.PAUSED:
                return int(self.run["status"])
            spend("kernel pause")

    @property
    def state(self) -> Array:
        return self._work[self._operators.places]

    @property
    def lows(self) -> Array:
        """The unknowns up to degree 4, at each of the times."""
        assert self._outputs is not None
        return self._outputs[:, self._operators.places[: self._operators.sizes[:3].sum()]]
