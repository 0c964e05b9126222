"""Resuming: carry an earlier run over to a card that asks for the same or more.

Every field of the two studies is compared, and a difference is refused by its key unless the
field's `Resume` mark in model/study.py allows it. The fields marked `OWN_RULE` have their rules
here: a run may gain cases, realizations and duration, for example, but may not lose them.
"""

import math
from collections.abc import Iterator
from dataclasses import MISSING, fields, is_dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, get_type_hints

import numpy as np

from hpcsim.driver.methods import SOLVER, WALKERS, choice_of, falls_back, for_solver, is_converged
from hpcsim.errors import InputError, option
from hpcsim.model.body import Coefficients
from hpcsim.model.flow import Flow
from hpcsim.model.maps import NOT_CONVERGED, WAITING, Map
from hpcsim.model.moments import Parts
from hpcsim.model.protocol import Protocol
from hpcsim.model.sample import Material, Sample
from hpcsim.model.study import CardKey, Case, Component, Identity, Mesh, Resume, Scattering, Study
from hpcsim.runs import Run
from hpcsim.walkers.ensemble import Ensemble, Key
from hpcsim.walkers.plan import make_plan


class _Setting(NamedTuple):
    """A field of a study, or of one of its parts, as it is declared."""

    name: str
    default: Any  # None if it has none
    rule: Resume
    key: str | None  # on a card, if that is not the field's dotted path


@cache
def _settings(kind: type) -> list[_Setting]:
    """The fields of a dataclass, less those that are left out of comparisons."""
    hints, settings = get_type_hints(kind, include_extras=True), []
    for field in fields(kind):
        if not field.compare:
            continue
        marks = getattr(hints[field.name], "__metadata__", ())
        rule = next((mark for mark in marks if isinstance(mark, Resume)), Resume.SAME)
        key = next((mark.name for mark in marks if isinstance(mark, CardKey)), None)
        default = None if field.default is MISSING else field.default
        settings.append(_Setting(field.name, default, rule, key))
    return settings


def _is_section(value: Any) -> bool:
    """Whether a value has fields that are compared one by one."""
    return is_dataclass(value) and not isinstance(value, Flow)


def _forbidden_changes(
    key: str, new: Any, old: Any, has_walkers: bool
) -> Iterator[tuple[str, Any, Any]]:
    """Find the differences that no `Resume` mark allows, each as a key with its two values."""
    if _is_section(new) and type(new) is type(old):
        yield from _forbidden_in_section(key, new, old, has_walkers)
    elif isinstance(new, np.ndarray) and isinstance(old, np.ndarray):
        if not np.array_equal(new, old, equal_nan=True):
            yield key, new, old
    elif type(new) is type(old) is tuple and len(new) == len(old) and not _has_only_numbers(new):
        for new_item, old_item in zip(new, old, strict=True):
            yield from _forbidden_changes(key, new_item, old_item, has_walkers)
    elif isinstance(new, np.ndarray) or isinstance(old, np.ndarray) or new != old:
        yield key, new, old


def _has_only_numbers(items: tuple[Any, ...]) -> bool:
    return set(map(type, items)) <= {int, float}


def _forbidden_in_section(
    key: str, new: Any, old: Any, has_walkers: bool
) -> Iterator[tuple[str, Any, Any]]:
    """Apply the rule of each field of a section. One side may be None, for the defaults."""
    kind: type = type(old if new is None else new)
    for name, default, rule, own_key in _settings(kind):
        if rule in (Resume.FREE, Resume.OWN_RULE):
            continue
        if rule is Resume.SAME_FOR_WALKERS and not has_walkers:
            continue
        now, before = getattr(new, name, default), getattr(old, name, default)
        if now is before:
            continue
        path = f"{key}.{name}".removeprefix(".") if own_key is None else own_key
        compare = _forbidden_in_section if rule is Resume.BY_FIELD else _forbidden_changes
        yield from compare(path, now, before, has_walkers)


def _motion(case: Case) -> Identity:
    """The identity less the size of the rate, which at a given Pe only sets the units."""
    return case.identity._replace(rate=-1.0 if case.identity.rate < 0 else 1.0)


def _protocol(case: Case) -> Protocol | None:
    """The protocol less its positions and origin, which change no computed number."""
    return case.protocol.without_positions() if case.protocol else None


def _kinds(sample: Sample | None) -> list[tuple[str | Coefficients, Material]]:
    """List the shape and the material of each of a sample's populations."""
    return [(each.shape, each.material) for each in sample.populations] if sample else []


def _of_any_material(case: Case) -> Case:
    """The case less its kinds' refractive indices and contrasts, which change no motion."""
    if case.sample is None:
        return case
    populations = tuple(replace(each, material=Material()) for each in case.sample.populations)
    return replace(case, sample=replace(case.sample, populations=populations))


def _carried(component: Component, old: Case, case: Case) -> Component:
    """Carry a component of an earlier case over to the card's times, units and materials."""
    for before, (_, material) in zip(_kinds(old.sample), _kinds(case.sample), strict=True):
        if before == (component.case.shape, component.material):
            return replace(component.within(case), material=material)
    return component.within(case)


def _shown(value: Any, absent: str) -> str:
    """A value as a message gives it. `absent` is the word for None."""
    if value is None:
        return absent
    if isinstance(value, Mesh):
        return value.file
    if isinstance(value, Scattering):
        return "a pattern"
    if isinstance(value, Flow):
        return str(value.rows) if value.name == "custom" else value.name
    if isinstance(value, np.ndarray):
        return np.array2string(value, threshold=12).replace("\n", "")
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _refuse(key: str, problem: str, path: Path | None) -> NoReturn:
    raise InputError(
        f"{key}: {problem}, so the card cannot continue the run in {path}. Change the card back, "
        f"choose another file with {option('output')}, or move the file aside with "
        f"{option('fresh')}."
    )


class Continuation:
    """A card's run, with all that it takes over from an `earlier` one.

    The result is in `run`. A card that cannot continue the file raises an `InputError`.
    """

    def __init__(self, study: Study, earlier: Run, path: Path | None) -> None:
        self._study, self._old, self._path = study, earlier.study, path
        self._has_walkers = bool(earlier.ensembles)
        self.run = Run(study, kept=earlier.kept, writers=earlier.writers)
        # The earlier name of each ensemble that goes on.
        self.former: dict[Key, Key] = {}
        # Steady states that stand, of cases whose start-up curves are still to be solved for.
        self.curveless: dict[int, Parts] = {}
        self._require_sound_model()
        self._require_method(earlier)
        self._require_no_forbidden_change("", study, self._old)
        places = self._places()
        if earlier.ensembles:
            self._require_same_ensemble(earlier, places)
        for (index, part), ensemble in earlier.ensembles.items():
            self.former[places[index], part] = index, part
            self.run.ensembles[places[index], part] = self._longer(
                ensemble, self._old.cases[index], study.cases[places[index]]
            )
        self.run.cut_short = {places[index] for index in earlier.cut_short}
        for index, parts in earlier.solved.items():
            self._keep(places[index], self._old.cases[index], parts)
        for index, found in earlier.maps.items():
            self._keep_map(places[index], self._old.cases[index], found)

    def _refuse(self, key: str, problem: str) -> NoReturn:
        _refuse(key, problem, self._path)

    def _refuse_change(self, key: str, new: Any, old: Any, absent: str) -> NoReturn:
        now, before = _shown(new, absent), _shown(old, absent)
        self._refuse(key, f"the card has {now} and the file has {before}")

    def _require_equal(self, key: str, new: Any, old: Any) -> None:
        if new != old:
            self._refuse_change(key, new, old, absent="auto")

    def _require_no_forbidden_change(self, key: str, new: Any, old: Any) -> None:
        """Refuse the first difference, at any depth, that its field's declaration forbids."""
        for change in _forbidden_changes(key, new, old, self._has_walkers):
            self._refuse_change(*change, absent="none")

    def _require_sound_model(self) -> None:
        """Refuse a file whose physics is known to be wrong."""
        from hpcsim.storage.formats import SCALED_AS_THERMAL

        if any(warning.kind == SCALED_AS_THERMAL.kind for warning in self._old.warnings):
            raise InputError(
                f"interaction_coefficient: the version that wrote {self._path} scaled it with the "
                "size of each particle, which is wrong, so that run cannot go on. Choose another "
                f"file with {option('output')}, or move the file aside with {option('fresh')}."
            )

    def _require_method(self, earlier: Run) -> None:
        """Refuse a method that would discard the other method's results."""
        method, before = choice_of(self._study), choice_of(self._old)
        has_solved = any(not self._old.cases[index].is_linear for index in earlier.solved)
        if WALKERS not in method and (earlier.ensembles or SOLVER not in before):
            self._refuse("output", "the file holds a result of the walkers")
        if SOLVER not in method and (has_solved or WALKERS not in before):
            self._refuse("output", "the file holds a result of the solver")

    def _places(self) -> list[int]:
        """Find the index that each of the earlier cases has in the card."""
        study, old = self._study, self._old
        unclaimed = {case.identity: index for index, case in enumerate(study.cases)}
        same = [unclaimed.pop(case.identity, None) for case in old.cases]
        # A case that the card lacks may be there in other units.
        by_motion: dict[Identity, list[int]] = {}
        for index in unclaimed.values():
            by_motion.setdefault(_motion(study.cases[index]), []).append(index)
        places = []
        for case, place in zip(old.cases, same, strict=True):
            if place is None:
                if not (alike := by_motion.get(_motion(case))):
                    self._refuse_loss_of(case)
                place = next((i for i in alike if study.cases[i].times == case.times), alike[0])
                alike.remove(place)
            self._require_same_case(study.cases[place], case)
            places.append(place)
        return places

    def _refuse_loss_of(self, lost: Case) -> NoReturn:
        """Refuse a card that lacks a case, naming the first key by which all its cases differ."""
        study = self._study
        sized = bool(lost.sample or (study.lab and study.lab.semi_axes))
        is_mixture = lost.sample and len(lost.sample.populations) > 1
        rates = "peclet" if lost.rate is None else "shear_rate, viscosity, temperature or particle"
        if lost.rate is not None and lost.history:
            rates = f"protocol, {rates}"
        if any(
            math.isclose(case.thermal_peclet, lost.thermal_peclet)
            and case.diffusivity_factor != lost.diffusivity_factor
            for case in study.cases
        ):
            rates = "diffusivity_factor or rotational_diffusivity"
        first = study.cases[0]
        if lost.shape != first.shape and not (lost.has_geometry and first.has_geometry):
            key = "mixture.coefficients" if is_mixture else "particle.coefficients"
            self._refuse(key, "the particle in the file has other coefficients")
        keys = {
            "shape": "mixture.shape" if is_mixture else "particle.shape",
            "lam": "particle" if sized else "particle.lambda",
            "kappa": "particle" if sized else "particle.kappa",
            "peclet": rates,
            "strain": "protocol.oscillation.strain",
            "path": "protocol.table",
        }
        known = [case.identity for case in study.cases]
        for field, key in keys.items():
            wanted = getattr(lost.identity, field)
            if not (known := [each for each in known if getattr(each, field) == wanted]):
                what = f"the shape {wanted}" if field == "shape" else f"the case {lost}"
                self._refuse(key, f"the file has {what} and the card does not")
        self._refuse("shear_rate", f"the file has {lost.rate or 0:g} 1/s and the card does not")

    def _require_same_case(self, case: Case, old: Case) -> None:
        """Refuse what differs between two cases of the same motion, and may not."""
        self._require_same_sample(case.sample, old.sample)
        protocol, before = _protocol(case), _protocol(old)
        if protocol != before:
            self._refuse(
                "protocol", "the steps, or the table's content, differ from those in the file"
            )
        if case.protocol:
            self._require_equal("protocol.every", case.times.every, old.times.every)
            self._require_same_start()
        # The rules above give the better messages. These find whatever they leave out.
        self._require_no_forbidden_change("protocol", protocol, before)
        self._require_no_forbidden_change("", _of_any_material(case), _of_any_material(old))

    def _require_same_sample(self, sample: Sample | None, old: Sample | None) -> None:
        def shapes(of: Sample) -> str:
            return " and ".join(sorted({str(part.shape) for part in of.populations}))

        def coefficients(of: Sample) -> list[Any]:
            return [part.shape for part in of.populations if not isinstance(part.shape, str)]

        def sizes(of: Sample | None) -> list[Any]:
            return [(part.sizes, part.axes, part.share) for part in of.populations] if of else []

        if sample and old:
            self._require_equal("mixture.shape", shapes(sample), shapes(old))
            if coefficients(sample) != coefficients(old):
                self._refuse("mixture.coefficients", "they differ from those in the file")
            if sample.is_thermal != old.is_thermal:
                which = "file" if old.is_thermal else "card"
                problem = f"the diffusivity depends on a particle's size only in the {which}"
                self._refuse("interaction_coefficient", problem)
        if sizes(sample) != sizes(old):
            self._refuse("particle", "the sample's sizes or shares differ from those in the file")
        # Kinds of one shape and material share their components, which cannot be parted later.
        now, before = _kinds(sample), _kinds(old)
        if list(map(now.index, now)) != list(map(before.index, before)):
            self._refuse(
                "mixture",
                "the kinds that are alike in shape, particle_index and contrast are not the same "
                "as in the file",
            )

    def _require_same_start(self) -> None:
        self._require_equal(
            "initial", *(s.initial or "isotropic" for s in (self._study, self._old))
        )

    def _require_same_ensemble(self, earlier: Run, places: list[int]) -> None:
        """Refuse the changes that walkers already under way could not follow."""
        study, old = self._study, self._old
        self._require_same_start()
        if not study.startup:
            self._require_equal("trajectories", study.trajectories, old.trajectories)
        if study.realizations < old.realizations:
            self._require_equal("realizations", study.realizations, old.realizations)
        for (index, _), ensemble in earlier.ensembles.items():
            times, before = study.cases[places[index]].times, ensemble.case.times
            self._require_equal("burn_in", times.burn_in, before.burn_in)
            grids = [{"until": t.until, "every": t.every} for t in (times, before)]
            self._require_equal("startup" if study.startup else "trajectories", *grids)
            plan = ensemble.plan
            # Typing the value that `auto` chose changes nothing.
            if times.dt != plan.dt:
                self._require_equal("dt", times.dt, before.dt)
            if study.steps_per_sample != plan.steps_per_sample:
                self._require_equal(
                    "steps_per_sample", study.steps_per_sample, old.steps_per_sample
                )
            if study.precision != ("single" if plan.single else "double"):
                self._require_equal("precision", study.precision, old.precision)

    def _longer(self, ensemble: Ensemble, old: Case, case: Case) -> Ensemble:
        """The earlier ensemble with the card's duration and number of realizations."""
        component = _carried(ensemble.component, old, case)
        plan = make_plan(self._study, component.case, ensemble.plan)
        longer = Ensemble.of(self._study, component, plan, self.run.kept)
        if min(longer.recorded, ensemble.realizations) > ensemble.recorded:
            self._require_equal("trajectories", self._study.trajectories, ensemble.recorded)
        return longer

    def _keep(self, index: int, old: Case, parts: Parts) -> None:
        """Keep the answers that neither new limits nor this version could improve."""
        from hpcsim.storage.formats import may_be_wrong

        if may_be_wrong(parts):
            return
        study, case = self._study, self._study.cases[index]
        limits, before = for_solver(study).solver, for_solver(self._old).solver
        sound = is_converged(parts) and not any(answer.warnings for _, answer in parts)
        if limits != before and not (sound and limits.tolerance >= before.tolerance):
            return
        # The other method may have cut the solver short, as `auto` does.
        if study.method != self._old.method and not is_converged(parts):
            return
        if study.trajectories and falls_back(study, case):
            return
        parts = [(_carried(component, old, case), answer) for component, answer in parts]
        if study.startup:
            asked = case.times.until, case.times.every, study.initial
            had = old.times.until, old.times.every, self._old.initial
            if asked != had or "startup" not in parts[0][1].curves:
                self.curveless[index] = parts
                return
        elif self._old.startup:
            parts = [(component, replace(answer, curves={})) for component, answer in parts]
        self.run.solved[index] = parts

    def _keep_map(self, index: int, old: Case, found: Map) -> None:
        """Keep the sites of a mesh that new limits could not improve.

        A looser tolerance for an unfinished map is refused, since it would discard better points.
        """
        limits, before = self._study.solver, self._old.solver
        if limits != before:
            found.sites.state[found.sites.state == NOT_CONVERGED] = WAITING
        # The tolerance chooses a sample's components, so one map cannot have two.
        if limits.tolerance > before.tolerance and not found.is_finished:
            self._require_equal("solver.tolerance", limits.tolerance, before.tolerance)
        if limits.tolerance >= before.tolerance:
            case = self._study.cases[index]
            components = tuple(_carried(each, old, case) for each in found.components)
            self.run.maps[index] = replace(found, components=components)


def require_no_less(run: Run, reached: dict[Key, int], path: Path | None) -> None:
    """Refuse a duration that the file's walkers have already passed.

    `reached` has the most samples that a walker of each ensemble has taken.
    """
    for key, samples in reached.items():
        if samples > (ensemble := run.ensembles[key]).plan.samples:
            time = f"{ensemble.timeline.time_after(samples):g} for {run.study.cases[key[0]]}"
            _refuse("duration", f"the file has reached {time} and the card asks for less", path)
