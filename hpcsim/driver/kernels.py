"""Machine code for the ranks. The root alone compiles, for every CPU type in the job."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Generic, TypeVar

from hpcsim.compiled import Program
from hpcsim.compiled.cache import cached_code
from hpcsim.compiled.compilation import compiling, machine_code
from hpcsim.compiled.processor import Processor, host
from hpcsim.driver.control import Control
from hpcsim.driver.ranks import World

P = TypeVar("P", bound=Program)


class Kernels(Generic[P]):
    """Every rank makes one, and all call `fetch` together."""

    def __init__(self, world: World, control: Control) -> None:
        self._world, self._control = world, control
        self._code: dict[tuple[P, Processor], bytes] = {}  # the root's

    def fetch(
        self, programs: Iterable[P], will_do: Callable[[P, P], bool] | None = None
    ) -> dict[P, bytes] | None:
        """The code of this rank's programs, or None if a signal comes first.

        In place of one that would have to be compiled, it may give an earlier one that `will_do`.
        """

        @cache  # many ranks want the same, and the answer may take a look at the disk
        def served(program: P, cpu: Processor) -> tuple[P, Processor]:
            if will_do and (program, cpu) not in self._code and not cached_code(program, cpu):
                for other, its_cpu in self._code:
                    if its_cpu == cpu and will_do(other, program):
                        return other, cpu
            return program, cpu

        wanted = self._world.gather((set(programs), host()))
        requests = [{served(program, cpu) for program in each} for each, cpu in wanted]
        needed = set().union(*requests) - self._code.keys()
        with compiling(needed) as child:
            if self._control.wait_while(lambda: child is not None and child.poll() is None):
                return None
        self._world.on_root(
            lambda: self._code.update({each: machine_code(*each) for each in needed})
        )
        replies = [{key[0]: self._code[key] for key in request} for request in requests]
        return self._world.scatter(replies)
