"""The Python interface. docs/reference/api.md has examples.

- `calls` has `simulate` and `solve`, whose arguments are generated from the card's keys.
- `compute` turns such a call into a card and runs it. It also has `load` and `fit`.
- `particle` has `Particle`, and the types of the calls' arguments.
- `result` has `Result`, which they all return.
"""

from hpcsim.api.calls import simulate, solve
from hpcsim.api.compute import fit, load
from hpcsim.api.particle import Particle

__all__ = ["Particle", "fit", "load", "simulate", "solve"]
