"""The cases of several results as one list, and ways to slice it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from hpcsim.errors import InputError
from hpcsim.observables.result import CaseResult, Result
from hpcsim.physics import Array
from hpcsim.physics.flow import Flow

Key = TypeVar("Key")

# A name in a case, or the name of a tensor and its component: "eta", "n3n3_xy".
Quantity = str


class Unsuited(InputError):
    """The results lack what a kind of figure needs."""


@dataclass(frozen=True)
class Layer:
    """Results of one method that share no case, and so can be drawn as one."""

    method: str
    repeat: int  # 0 for the first layer of its method

    def __str__(self) -> str:
        return self.method + (f", run {self.repeat + 1}" if self.repeat else "")


@dataclass(frozen=True, eq=False)
class Entry:
    case: CaseResult
    layer: Layer

    @property
    def key(self) -> tuple[float, float, float]:
        return self.case["lambda"], self.case["kappa"], self.case["peclet"]

    @property
    def estimated(self) -> bool:
        return bool(np.isfinite(read(self.case, "n3n3_xx")[0]))

    @property
    def converged(self) -> bool:
        return bool(self.case.get("converged", True))


@dataclass(frozen=True)
class Data:
    """Everything that was computed in one flow."""

    flow: Flow
    complete: bool
    entries: tuple[Entry, ...]

    @classmethod
    def of(cls, results: Sequence[Result]) -> "Data":
        taken: dict[Layer, set[object]] = {}
        entries = []
        for result in results:
            # Two experiments in lab units are never one curve, whatever their Pe.
            keys = {
                "lab" if "shear_rate" in case else (case["lambda"], case["kappa"], case["peclet"])
                for case in result.cases
            }
            layer = Layer(result.method, 0)
            while taken.setdefault(layer, set()) & keys:
                layer = Layer(result.method, layer.repeat + 1)
            taken[layer] |= keys
            entries += [Entry(case, layer) for case in result.cases]
        entries.sort(key=lambda entry: entry.key)
        complete = all(result.complete for result in results)
        return cls(Flow.from_gradient(results[0].gradient), complete, tuple(entries))

    @property
    def is_shear(self) -> bool:
        return self.flow.name == "shear"

    def require(self, quantity: Quantity) -> None:
        """Some case must have this quantity. The others stay, to leave visible gaps."""
        if np.isfinite(columns(self.entries, quantity)[0]).any():
            return
        if quantity.startswith("eta") and not self.flow.strain.any():
            raise Unsuited("a `flow` with strain: without one there is no viscosity")
        raise Unsuited("a case with an estimate: let the run go on past its burn-in")


def density_converged(case: CaseResult) -> bool:
    return bool(case.get("converged", True) and case.get("distribution_converged", True))


def read(source: Any, quantity: Quantity) -> tuple[Array, Array]:
    """The value and error of a quantity in a case or a series; NaN where there is none."""
    name, _, suffix = quantity.rpartition("_")
    if suffix in ("xx", "yy", "zz", "xy"):
        index: tuple[Any, ...] = (..., "xyz".index(suffix[0]), "xyz".index(suffix[1]))
    else:
        name, index = quantity, (...,)

    def part(key: str) -> Array:
        found = source.get(key)
        return np.array(np.nan) if found is None else np.asarray(found, dtype=float)[index]

    return part(name), part(f"{name}_err")


def columns(entries: Iterable[Entry], quantity: Quantity) -> tuple[Array, Array]:
    values, errors = np.array([read(entry.case, quantity) for entry in entries]).reshape(-1, 2).T
    return values, errors


def group(entries: Iterable[Entry], key: Callable[[Entry], Key]) -> dict[Key, list[Entry]]:
    groups: dict[Key, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(key(entry), []).append(entry)
    return groups


def distinct(entries: Iterable[Entry], name: str) -> list[float]:
    return sorted({entry.case[name] for entry in entries})


def sweep_length(entries: Iterable[Entry], name: str, *fixed: str) -> int:
    """The most values that `name` takes while the `fixed` parameters stay the same."""
    groups = group(entries, lambda entry: tuple(entry.case[other] for other in fixed))
    return max((len(distinct(members, name)) for members in groups.values()), default=0)
