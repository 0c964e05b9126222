"""What the solver predicts for a data set, at given values of the varied keys.

The values are put into the card, with the data set's own conditions and its rates, frequencies
or times. That card is resolved and solved like any other.

The functions at the end serve fitted size distributions. They give the weighted means, and
exchange the log-normal and Schulz families.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaincinv, polygamma

from hpcsim.card import Document, Number, number_at, replaced
from hpcsim.card.particles import read_size
from hpcsim.card.resolve import resolve
from hpcsim.card.schema import Card
from hpcsim.card.section import Listed, Section
from hpcsim.card.tree import KeyPath, Mistake
from hpcsim.card.values import word
from hpcsim.errors import InputError
from hpcsim.fitting import positions
from hpcsim.fitting.keys import CONDITIONS
from hpcsim.fitting.lattice import Lattice, answers, oriented
from hpcsim.fitting.measurements import POSITIONS, DataSet
from hpcsim.fitting.parameters import SHARE_DIGITS, Mixture, Share, Variable, is_share
from hpcsim.fitting.patterns import Patterns, intensities
from hpcsim.model import Array
from hpcsim.model.caveat import Caveat
from hpcsim.model.flow import SHEAR
from hpcsim.model.moments import Parts
from hpcsim.model.quadrature import log_density
from hpcsim.model.sample import LogNormal, Schulz
from hpcsim.model.study import Case, Optics, SolverLimits, Study
from hpcsim.observables.fields import flat_fields, unknown_field
from hpcsim.observables.results import plain_fields
from hpcsim.spectral.basis import carry_on
from hpcsim.spectral.method import answer, estimated_seconds, obstacle

Tree = dict[str, Any]
Family = LogNormal | Schulz
FAMILY_NAMES = {LogNormal: "log-normal", Schulz: "Schulz"}
_POWERS = np.arange(10)


RATE_KEYS = ("shear_rate", "peclet", "shear_over_diffusion", "angular_frequency", "frequency")
_OF_A_RUN = ("startup", "trajectories", "distribution", "target_error", "duration", "burn_in", "dt")
_MERGED = ("particle", "optics", "mesh", "scattering")


def conditions(root: Tree, index: int) -> Tree:
    """Return the card with a data set's own keys in place. The word `none` removes one."""
    tree = {key: value for key, value in root.items() if key != "fit"}
    for key, value in root["fit"]["data"][index].items():
        if key not in CONDITIONS:
            continue
        if word(value) == "none" and key != "flow":
            tree.pop(key, None)
        elif key in _MERGED and isinstance(value, dict) and isinstance(tree.get(key), dict):
            tree[key] = tree[key] | value
        else:
            tree[key] = value
    return tree


def protocol_kind(tree: Tree) -> str | None:
    """Say whether the card makes data run against "time", "frequency" or "position", or None."""
    if "mesh" in tree:
        return "position"
    protocol = tree.get("protocol")
    if isinstance(protocol, dict):
        return "frequency" if "oscillation" in protocol else "time"
    return None if word(tree.get("startup", "none")) in ("none", "false", "no", "off") else "time"


def _rings(data: Patterns) -> Any:
    """Return a value for `scattering.q` that covers the data."""
    radii = [f"{1e-9 * q:.9g} 1/nm" for q in (data.radii[data.radii > 0][0], data.radii[-1])]
    if radii[0] == radii[1]:
        return radii[0]
    return {"from": radii[0], "to": radii[1], "points": "12", "spacing": "log"}


def _without_points(root: Tree, data: DataSet) -> Tree:
    """Build the card for a data set, lacking only its rates or frequencies."""
    tree = conditions(root, data.index)
    kind = protocol_kind(tree)
    tree = {key: value for key, value in tree.items() if key not in _OF_A_RUN}
    if kind == "position" and data.axis not in POSITIONS:
        raise Mistake(
            f"on a mesh the data are against x, y, z or distance, not {data.axis}. If these were "
            "measured in another flow, give this data set `mesh: none`.",
            *("fit", "data", data.index),
        )
    scattering = tree.pop("scattering", {})
    if isinstance(data, Patterns):
        is_section = isinstance(scattering, dict)
        tree["scattering"] = scattering | {"q": _rings(data)} if is_section else scattering
        if not data.sweep:
            return tree
    if data.axis in POSITIONS:
        if kind != "position" and not (kind == "time" and "table" in tree.get("protocol", ())):
            raise Mistake(
                f"data against {data.axis} need a mesh, or a protocol.table with positions.",
                *("fit", "data", data.index),
            )
        return tree
    if data.axis == "time":
        if kind != "time":
            raise Mistake(
                "data against time need protocol.steps or protocol.table, or `startup: true`.",
                *("fit", "data", data.index),
            )
        duration = f"{data.points[-1]:.12g} {data.axis_unit}".strip()
        return {"protocol": {"steps": [{"duration": duration}]}} | tree
    tree = {key: value for key, value in tree.items() if key not in RATE_KEYS}
    is_cycle = kind == "frequency" and isinstance(tree["protocol"]["oscillation"], dict)
    if is_cycle:
        tree = replaced(tree, {("protocol", "oscillation", key): None for key in RATE_KEYS})
    if data.axis == "angular_frequency" and kind != "frequency":
        tree["protocol"] = {"oscillation": {"strain": "linear"}}
    if data.axis == "shear_rate" and kind == "frequency":
        del tree["protocol"]
    return tree


def tree_for(root: Tree, data: DataSet) -> Tree:
    """Build the whole card for a data set, with the rates or frequencies of its rows."""
    tree = _without_points(root, data)
    if not data.sweep:
        return tree
    key, unit = data.sweep
    return tree | {key: [f"{point:.12g} {unit}".strip() for point in data.points]}


@dataclass(frozen=True)
class Prediction:
    """The model's fields at the rows of a data set, before any scale or offset."""

    values: list[Array]  # for each series
    warnings: Sequence[tuple[Case, Caveat]] = ()
    is_interpolated: bool = False


@dataclass(frozen=True, eq=False)
class Model:
    """A card as a function of the coordinates x, which predicts the fields of each data set."""

    document: Document
    root: Tree  # the card, with its `fit` section
    keys: tuple[Variable, ...]  # those that are varied
    mixtures: tuple[Mixture, ...] = ()  # those with a varied share
    poll: Callable[[], None] = carry_on
    limits: SolverLimits | None = None  # in place of the card's
    lattice: Lattice | None = None  # takes the place of the solver where it can
    slowing: float = 1.0  # divides every diffusivity, to see what depends on it
    is_other_family: bool = False  # log-normal sizes become Schulz, and the reverse
    _cards: dict[int, Card] = field(default_factory=dict)  # by data set, at the start

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """The coordinates x of the search. They are the keys, but for the shares of a mixture."""
        dealt = {each.key: each for mixture in self.mixtures for each in mixture.variables}
        kept = [key for key in self.keys if key.key in dealt or not isinstance(key, Share)]
        return tuple(dealt.get(key.key, key) for key in kept)

    def index(self, key: Variable) -> int:
        """Find the place in x of the coordinate that is named after that key."""
        return [each.key for each in self.variables].index(key.key)

    def led_by(self, key: Variable) -> "Model":
        """Give the same model, in coordinates of which one sets that key alone."""
        mixtures = tuple(each.led_by(key) for each in self.mixtures)
        return self if mixtures == self.mixtures else replace(self, mixtures=mixtures)

    def shares_at(self, x: Array) -> dict[Number, float]:
        """Give the share of every kind in the mixtures that have a varied one."""
        found: dict[Number, float] = {}
        for mixture in self.mixtures:
            found |= mixture.shares([x[self.index(each)] for each in mixture.dealt])
        return found

    def key_values(self, x: Array) -> Array:
        """Give each key's own x, which its `value` takes. Only for shares is it no coordinate."""
        found = self.shares_at(x)
        return np.array(
            [
                key.x_of(found[key.number]) if isinstance(key, Share) else x[self.index(key)]
                for key in self.keys
            ]
        )

    def converted(self, x: Array, other: "Model") -> Array:
        """Turn a point in the other model's coordinates into one in these."""
        found = other.shares_at(x)
        by_name = {each.key: own for each, own in zip(other.variables, x, strict=True)}
        for mixture in self.mixtures:
            coordinates = mixture.coordinates([found[each.number] for each in mixture.varied])
            by_name.update(zip((each.key for each in mixture.dealt), coordinates, strict=True))
        return np.array([by_name[each.key] for each in self.variables])

    def _values_at(self, x: Array) -> dict[Number, float]:
        """Give the SI value of every number on the card that depends on x."""
        pairs = zip(self.variables, x, strict=True)
        return {each.number: each.value(own) for each, own in pairs} | self.shares_at(x)

    def _root_at(self, x: Array) -> Tree:
        """Give the card with the values at x, unrounded."""
        values = self._values_at(x).items()
        return replaced(self.root, {number.path: number.amount(value) for number, value in values})

    def typed_root(self, x: Array, digits: int) -> Tree:
        """Give the card with the values at x, rounded and written as a user would type them."""
        typed = {
            number.path: number.typed(value, SHARE_DIGITS if is_share(number.path) else digits)
            for number, value in self._values_at(x).items()
        }
        return replaced(self.root, typed)

    def size(self, x: Array, path: KeyPath) -> Family:
        """Give the distribution at x of the size at that path on the card."""
        return _size_at(self._root_at(x), path, self.is_other_family)

    def _card(self, x: Array, data: DataSet) -> Card:
        """Give a data set's checked card at x.

        The whole card is read once. After that only the varied keys are checked again.
        """
        if data.index not in self._cards:
            self._cards[data.index] = Card.read(tree_for(self.root, data))
        tree = _without_points(self._root_at(x), data)
        varied = {each.card_key for each in self.variables} & tree.keys()
        checked = Card.read({key: tree[key] for key in varied})
        changes = {key: getattr(checked, key) for key in varied}
        if data.sweep:
            changes[data.sweep[0]] = Listed(tuple(data.points.tolist()))
        if data.nominal_fraction:
            changes["volume_fraction"] = data.nominal_fraction
        card = self._cards[data.index].model_copy(update=changes)
        if data.nominal_fraction and card.optics:
            card = card.model_copy(update={"optics": _weak(card.optics)})
        return _with_other_family(card, tree) if self.is_other_family else card

    def study(self, x: Array, data: DataSet) -> Study:
        """Resolve a data set's card at x. Values that make no valid card raise `InputError`."""
        with self.document.blame():
            study = resolve(self._card(x, data), self.document.sources)
        return replace(study, method="solver", solver=self.limits or study.solver)

    def predict(self, x: Array, data: DataSet) -> Prediction:
        """Compute a data set's fields at x, from the lattice if it can, or else the solver."""
        if isinstance(data, Patterns):
            return self._predict_patterns(x, [data])[0]
        study = self.study(x, data)
        if study.mesh:
            return self._on_mesh(study, data)
        curve = "transient" if data.is_one_curve else None
        warnings, rows = [], []
        with self.document.blame("fit", "data", data.index):
            cases = [self._slowed(case) for case in _cases(study, data)]
            ready = answers(self.lattice, study, cases, self.poll) if self.lattice else []
            answered = []
            for case, parts in zip_longest(cases, ready):
                self.poll()
                parts = parts or answer(study, case, self.poll)
                answered.append((case, parts))
                warnings += [(case, caveat) for _, found in parts for caveat in found.warnings]
            for case, found in zip(cases, plain_fields(study, answered, curve), strict=True):
                values = np.transpose([_field(found, each.field, curve) for each in data.series])
                rows.append(values if curve is None else values[_rows_at(case, data)])
        return Prediction(data.at_rows(np.vstack(rows)), warnings, any(ready))

    def _predict_patterns(self, x: Array, sets: Sequence[Patterns]) -> list[Prediction]:
        """Compute the intensities of several data sets, which may share their form factors."""
        solved, predictions = [], []
        for data in sets:
            study = self.study(x, data)
            answered: list[tuple[Case, Parts]] = []
            is_interpolated = False
            with self.document.blame("fit", "data", data.index):
                for case in map(self._slowed, _cases(study, data)):
                    self.poll()
                    ready = oriented(self.lattice, case, self.poll) if self.lattice else None
                    answered.append((case, ready or answer(study, case, self.poll)))
                    is_interpolated |= bool(ready)
            warnings = [
                (case, caveat)
                for case, parts in answered
                for _, found in parts
                for caveat in found.warnings
            ]
            solved.append((data, study, answered))
            predictions.append(Prediction([], warnings, is_interpolated))
        pairs = zip(predictions, intensities(solved), strict=True)
        return [replace(each, values=[values]) for each, values in pairs]

    def try_all(self, x: Array, sets: Sequence[DataSet]) -> list[Prediction]:
        """Do `try_predict` for each data set, and the work that patterns share only once."""
        patterns = [data for data in sets if isinstance(data, Patterns)]
        found: dict[DataSet, Prediction] = {}
        with contextlib.suppress(InputError):
            found.update(zip(patterns, self._predict_patterns(x, patterns), strict=True))
        return [found.get(data) or self.try_predict(x, data) for data in sets]

    def _on_mesh(self, study: Study, data: DataSet) -> Prediction:
        """Compute a data set's fields at its positions in the study's mesh."""
        with self.document.blame("fit", "data", data.index):
            (case,) = map(self._slowed, _cases(study, data))
            found, caveats = positions.solved_on_mesh(study, case, data, self.poll)
            values = np.transpose([_field(found, each.field, "map") for each in data.series])
        return Prediction(data.at_rows(values), [(case, caveat) for caveat in caveats])

    def _slowed(self, case: Case) -> Case:
        """Divide a case's diffusivity by `slowing`."""
        factor = case.diffusivity_factor / self.slowing
        return replace(case, peclet=case.peclet * self.slowing, diffusivity_factor=factor)

    def try_predict(self, x: Array, data: DataSet) -> Prediction:
        """Predict, but give NaN where the values make no valid card, as with κ above λ."""
        try:
            return self.predict(x, data)
        except InputError:
            return Prediction([np.full(len(series.x), np.nan) for series in data.series])

    def seconds(self, x: Array, data: DataSet) -> float:
        """Estimate the cost of a prediction, the same on every machine."""
        try:
            study = self.study(x, data)
        except InputError:
            return 0.0
        if study.mesh:  # each point counts as a steady shear at the mesh's largest rate
            return len(data.points) * estimated_seconds(study, replace(study.cases[0], flow=SHEAR))
        seconds = sum(estimated_seconds(study, case) for case in study.cases)
        return seconds + (data.seconds(study) if isinstance(data, Patterns) else 0.0)

    def on(self, lattice: Lattice) -> "Model":
        """Give the model that interpolates on this lattice.

        If the flow is varied it stays as it is, since each step would need a new lattice.
        """
        varies_flow = any("flow" in each.number.path for each in self.variables)
        return self if varies_flow else replace(self, lattice=lattice)


def _weak(optics: Optics) -> Optics:
    """Take the limit of a small retardance, in which a free scale absorbs all that is not given."""
    return replace(
        optics,
        is_weak=True,
        path_length=optics.path_length or 1.0,
        wavelength=optics.wavelength or (None if optics.polariser is None else 1.0),
    )


def _cases(study: Study, data: DataSet) -> list[Case]:
    """Return the cases to solve: one for each rate or frequency, or one for a whole flow."""
    cases, points = [study.cases[index] for index in study.typed_order], data.points
    if len(cases) != (len(points) if data.sweep else 1):
        raise Mistake(
            f"the card gives several cases for each {data.axis}. Give each key one value, on the "
            "card or in this data set, and a table one path."
        )
    if reason := obstacle(study, cases[-1]):
        raise Mistake(f"a fit uses the solver. {reason}")
    if not data.is_one_curve:
        return cases
    (case,) = cases
    assert case.history is not None
    return [replace(case, protocol=replace(case.history, outputs=np.sort(_times(case, data))))]


def _times(case: Case, data: DataSet) -> Array:
    """Put a data set's times or positions on the clock of a case's history."""
    history, points = case.history, data.points
    assert history is not None
    if data.axis in POSITIONS:
        return positions.times_on_path(history, data)
    if data.axis_unit and not case.rate:
        raise Mistake("the times are in seconds, but the card is dimensionless. Give lab units.")
    rate = abs(case.rate or 1) if data.axis_unit else 1.0
    times = points * rate - history.origin
    if times[0] < -1e-9 * history.end or times[-1] > history.end * (1 + 1e-9):
        begin, end = history.origin / rate, (history.origin + history.end) / rate
        raise Mistake(
            f"the data run from {points[0]:g} to {points[-1]:g}, but the protocol from {begin:g} "
            f"to {end:g} {data.axis_unit or 'in 1/rate'}. Lengthen it, move the data with "
            "`time_shift`, or cut them with `range`."
        )
    return np.clip(times, 0, history.end)


def _rows_at(case: Case, data: DataSet) -> np.ndarray:
    """Find the measured times in a case's curve, which also has both ends of the protocol."""
    assert case.history is not None
    times = case.history.output_times(None)
    return np.searchsorted((times[1:] + times[:-1]) / 2, _times(case, data))


def _field(found: dict[str, Any], name: str, curve: str | None) -> Any:
    """Pick a field from a case's results, or say why it cannot be fitted."""
    if curve and not found:
        raise Mistake("the solver gave no curve. Raise solver.max_time, or shorten the protocol.")
    rank = int(curve is not None)
    if name not in found or np.ndim(found[name]) != rank:
        found = flat_fields(found, rank)
    if name not in found or name.endswith("_err") or np.asarray(found[name]).dtype.kind != "f":
        raise Mistake(str(unknown_field(name, (each for each in found if each != name))), "columns")
    return found[name]


def size_path(key: KeyPath) -> KeyPath | None:
    """Return the path of the size whose distribution has this key, or None for other keys."""
    return key[:-2] if key[-2:-1] in (("lognormal",), ("schulz",)) else None


def _branch(tree: Any, path: KeyPath) -> Any:
    """Return the part of a card at that path."""
    return _branch(tree[path[0]], path[1:]) if path else tree


def typed_centre(root: dict[str, Any], key: str) -> Number:
    """The mean or median of the size at that dotted key, with the unit that it is typed in."""
    path = tuple(int(part) if part.isdecimal() else part for part in key.split("."))
    typed = _branch(root, path)
    family = "lognormal" if "lognormal" in typed else "schulz"
    return number_at(root, f"{key}.{family}.{'mean' if 'mean' in typed[family] else 'median'}")


def _size_at(root: dict[str, Any], path: KeyPath, is_other: bool = False) -> Family:
    """Read the size distribution at that path, or with `is_other` its twin in the other family."""
    typed = _branch(root, path)
    size = read_size(typed)
    if isinstance(size, float):  # it has no width
        return LogNormal(size, 0.0)
    assert isinstance(size, Family)
    return _other_family(size, typed) if is_other else size


def _other_family(size: Family, typed: Any) -> Family:
    """The size distribution of the other family for which the card's two numbers hold."""
    if isinstance(size, Schulz):
        return LogNormal(size.mean, size.std, size.by_volume)
    if "median" not in typed["lognormal"]:
        return Schulz(size.mean, size.std, size.by_volume)
    variance = math.log1p((size.std / size.mean) ** 2)  # of the logarithm
    order = brentq(lambda k: polygamma(1, k) - variance, 0.5 / variance, 1 + 2 / variance)
    mean = size.mean * math.exp(-variance / 2) * order / float(gammaincinv(order, 0.5))
    return Schulz(mean, mean / math.sqrt(order), size.by_volume)


def _with_other_family(card: Card, tree: dict[str, Any]) -> Card:
    """Exchange the family of every size distribution. `tree` is the card as it was typed."""

    def swapped(keys: Section, typed: dict[str, Any]) -> Section:
        sizes = {
            name: _other_family(size, typed[name])
            for name, size in keys
            if isinstance(size, Family)
        }
        return keys.model_copy(update=sizes)

    if card.mixture:
        items = tuple(map(swapped, card.mixture, tree["mixture"]))
        return card.model_copy(update={"mixture": items})
    return card.model_copy(update={"particle": swapped(card.particle, tree["particle"])})


def weighted_means(size: Family) -> Array:
    """Compute ⟨Lᵖ⁺¹⟩/⟨Lᵖ⟩, the mean in which each size L counts Lᵖ times, for p = 0 to 9."""
    variance = (size.std / size.mean) ** 2
    if isinstance(size, Schulz):
        return size.mean * (1 + _POWERS * variance)
    return size.mean * (1 + variance) ** _POWERS


def size_density(size: Family, values: Array, power: int = 0) -> Array:
    """Compute the probability per unit of size, weighted by that power of the size.

    The `values` are evenly spaced, and the density is normalised over them.
    """
    x = np.log(values / size.mean)
    exponent = log_density(size, x) + (power - 1) * x
    weights = np.exp(exponent - exponent.max())
    return weights / (weights.sum() * (values[1] - values[0]))
