"""A validated request: what a card or an API call asks for. `None` stands for "auto"."""

import json
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from hpcsim.physics.ellipsoid import Ellipsoid
from hpcsim.physics.flow import SHEAR, Flow

SCHEMES = ("rk4-split", "euler-maruyama")
PRECISIONS = ("single", "double")
MAX_RECORDED_TIMES = 100_000
# With fewer realizations, a standard error is too uncertain to rely on.
ENOUGH_REALIZATIONS = 8


@dataclass(frozen=True, order=True)
class Case:
    lam: float
    kappa: float
    peclet: float

    @cached_property
    def shape(self) -> Ellipsoid:
        return Ellipsoid(self.lam, self.kappa)

    def __str__(self) -> str:
        return f"lambda={self.lam:g} kappa={self.kappa:g} peclet={self.peclet:g}"


@dataclass(frozen=True)
class Lab:
    """The experiment behind the dimensionless cases, in SI units."""

    semi_axes: tuple[float, float, float]  # ascending
    viscosity: float
    temperature: float
    volume_fraction: float | None = None


@dataclass(frozen=True)
class Recording:
    """Orientations kept at the times 0, every, 2 every, … until."""

    realizations: int | None = None  # the first so many; None is all, and gives start-up curves
    until: float | None = None
    every: float | None = None


@dataclass(frozen=True)
class Bins:
    """Resolution of the orientation distribution."""

    phi: int = 96  # over half a turn, a multiple of 4; more are added at the peak
    cos_theta: int = 64
    psi: int = 64


@dataclass(frozen=True)
class SolverLimits:
    """What the spectral solver aims for, and what it may spend on each case."""

    tolerance: float = 1e-5
    max_time: float = 120.0  # seconds
    max_memory: float = 2e9  # bytes


@dataclass(frozen=True)
class Study:
    cases: tuple[Case, ...]
    flow: Flow = SHEAR
    realizations: int = 200
    duration: float | None = None
    burn_in: float | None = None
    dt: float | None = None
    scheme: str = SCHEMES[0]
    precision: str | None = None
    steps_per_sample: int | None = None
    seed: int = 1
    target_error: float | None = None  # relative standard error
    initial: tuple[float, float, float] | None = None  # Euler angles; None is isotropic
    recording: Recording | None = None
    distribution: Bins | None = None
    solver: SolverLimits = SolverLimits()
    lab: Lab | None = None
    output: str | None = None
    checkpoint_every: float = 600.0  # seconds
    stop_after: float | None = None  # seconds
    card_text: str = field(default="", compare=False)
    overrides: tuple[str, ...] = field(default=(), compare=False)

    def to_json(self) -> str:
        """The card as resolved. Its keys belong to the file format."""
        fields = asdict(self)
        del fields["card_text"]
        return json.dumps(fields | {"flow": self.flow.rows})

    @classmethod
    def from_json(cls, text: str, card_text: str) -> "Study":
        def tuples(fields: dict[str, Any]) -> dict[str, Any]:
            return {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}

        fields = json.loads(text, object_hook=tuples)
        fields["cases"] = tuple(Case(**case) for case in fields["cases"])
        fields["flow"] = Flow.from_gradient(fields["flow"])
        sections = {
            "recording": Recording,
            "distribution": Bins,
            "solver": SolverLimits,
            "lab": Lab,
        }
        for name, section in sections.items():
            if fields[name] is not None:
                fields[name] = section(**fields[name])
        return cls(**fields, card_text=card_text)
