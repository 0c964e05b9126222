"""Carries an earlier run over to a card that asks for the same or more."""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NoReturn

from hpcsim.driver.methods import SOLVER, WALKERS, choice_of, falls_back, for_solver, is_converged
from hpcsim.errors import InputError, option
from hpcsim.model.moments import Parts
from hpcsim.model.protocol import Protocol
from hpcsim.model.study import Case, Identity, Study
from hpcsim.runs import Run
from hpcsim.walkers.ensemble import Ensemble, Key
from hpcsim.walkers.plan import make_plan


def _motion(case: Case) -> Identity:
    """The identity less the size of the rate, which at a given Pe only sets the units."""
    return case.identity._replace(rate=-1.0 if case.identity.rate < 0 else 1.0)


def _protocol(case: Case) -> Protocol | None:
    return case.protocol and case.protocol.without_positions()


def _shown(value: Any) -> str:
    return "auto" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _refuse(key: str, problem: str, path: Path | None) -> NoReturn:
    raise InputError(
        f"{key}: {problem}, so the card cannot continue the run in {path}. Change the card back, "
        f"choose another file with {option('output')}, or move the file aside with "
        f"{option('fresh')}."
    )


class Continuation:
    """`run` is the card's, with all that it takes from the `earlier` one. Or it is refused."""

    def __init__(self, study: Study, earlier: Run, path: Path | None) -> None:
        self._study, self._old, self._path = study, earlier.study, path
        self.run = Run(study, kept=earlier.kept, writers=earlier.writers)
        # The earlier name of each ensemble that goes on.
        self.former: dict[Key, Key] = {}
        # Steady states that stand, of cases whose start-up curves are still to be solved for.
        self.curveless: dict[int, Parts] = {}
        self._require_sound_model()
        self._require_method(earlier)
        places = self._places()
        if earlier.ensembles:
            self._require_same_ensemble(earlier, places)
        for (index, part), ensemble in earlier.ensembles.items():
            self.former[places[index], part] = index, part
            self.run.ensembles[places[index], part] = self._longer(
                ensemble, study.cases[places[index]]
            )
        self.run.cut_short = {places[index] for index in earlier.cut_short}
        for index, parts in earlier.solved.items():
            self._keep(places[index], self._old.cases[index], parts)

    def _refuse(self, key: str, problem: str) -> NoReturn:
        _refuse(key, problem, self._path)

    def _require_equal(self, key: str, new: Any, old: Any) -> None:
        if new != old:
            self._refuse(key, f"the card has {_shown(new)} and the file has {_shown(old)}")

    def _require_sound_model(self) -> None:
        from hpcsim.storage.older_formats import SCALED_AS_THERMAL

        if any(warning.kind == SCALED_AS_THERMAL.kind for warning in self._old.warnings):
            raise InputError(
                f"interaction_coefficient: the version that wrote {self._path} scaled it with the "
                "size of each particle, which is wrong, so that run cannot go on. Choose another "
                f"file with {option('output')}, or move the file aside with {option('fresh')}."
            )

    def _require_method(self, earlier: Run) -> None:
        method, before = choice_of(self._study), choice_of(self._old)
        has_solved = any(not self._old.cases[index].is_linear for index in earlier.solved)
        if WALKERS not in method and (earlier.ensembles or SOLVER not in before):
            self._refuse("output", "the file holds a result of the walkers")
        if SOLVER not in method and (has_solved or WALKERS not in before):
            self._refuse("output", "the file holds a result of the solver")

    def _places(self) -> list[int]:
        """Where each of the earlier cases is now."""
        study, old = self._study, self._old
        flows = [s.flow.rows if s.flow.name == "custom" else s.flow.name for s in (study, old)]
        self._require_equal("flow", *flows)
        bins = [asdict(s.distribution) if s.distribution else False for s in (study, old)]
        self._require_equal("distribution", *bins)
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
        """Blame the first key by which the card's cases all differ from it."""
        study = self._study
        sized = bool(lost.sample or (study.lab and study.lab.semi_axes))
        is_mixture = lost.sample and len(lost.sample.populations) > 1
        rates = "peclet" if lost.rate is None else "shear_rate, viscosity, temperature or particle"
        if lost.rate is not None and lost.protocol and not lost.is_periodic:
            rates = f"protocol, {rates}"
        if any(
            math.isclose(case.thermal_peclet, lost.thermal_peclet)
            and case.diffusivity_factor != lost.diffusivity_factor
            for case in study.cases
        ):
            rates = "diffusivity_factor or rotational_diffusivity"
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
        if case.sample and old.sample:
            shapes = [
                {part.shape for part in each.populations} for each in (case.sample, old.sample)
            ]
            self._require_equal("mixture.shape", *(" and ".join(sorted(each)) for each in shapes))
            if case.sample.is_thermal != old.sample.is_thermal:
                which = "file" if old.sample.is_thermal else "card"
                problem = f"the diffusivity depends on a particle's size only in the {which}"
                self._refuse("interaction_coefficient", problem)
        if case.sample != old.sample:
            self._refuse("particle", "the sample's sizes or shares differ from those in the file")
        if _protocol(case) != _protocol(old):
            self._refuse(
                "protocol", "the steps, or the table's content, differ from those in the file"
            )
        if case.protocol:
            self._require_equal("protocol.every", case.times.every, old.times.every)
            self._require_same_start()

    def _require_same_start(self) -> None:
        self._require_equal(
            "initial", *(s.initial or "isotropic" for s in (self._study, self._old))
        )

    def _require_same_ensemble(self, earlier: Run, places: list[int]) -> None:
        study, old = self._study, self._old
        for key in ("scheme", "seed", "startup"):
            self._require_equal(key, getattr(study, key), getattr(old, key))
        self._require_same_start()
        if not study.startup:
            self._require_equal("trajectories", study.trajectories, old.trajectories)
        if study.realizations < old.realizations:
            self._require_equal("realizations", study.realizations, old.realizations)
        for (index, _), ensemble in earlier.ensembles.items():
            times, before, plan = (
                study.cases[places[index]].times,
                ensemble.case.times,
                ensemble.plan,
            )
            self._require_equal("burn_in", times.burn_in, before.burn_in)
            grids = [{"until": t.until, "every": t.every} for t in (times, before)]
            self._require_equal("startup" if study.startup else "trajectories", *grids)
            # Typing the value that `auto` chose changes nothing.
            for key, new, typed, chosen in (
                ("dt", times.dt, before.dt, plan.dt),
                (
                    "steps_per_sample",
                    study.steps_per_sample,
                    old.steps_per_sample,
                    plan.steps_per_sample,
                ),
                (
                    "precision",
                    study.precision,
                    old.precision,
                    "single" if plan.single else "double",
                ),
            ):
                if new != chosen:
                    self._require_equal(key, new, typed)

    def _longer(self, ensemble: Ensemble, case: Case) -> Ensemble:
        component = ensemble.component.within(case)
        plan = make_plan(self._study, component.case, ensemble.plan)
        longer = Ensemble.of(self._study, component, plan, self.run.kept)
        if min(longer.recorded, ensemble.realizations) > ensemble.recorded:
            self._require_equal("trajectories", self._study.trajectories, ensemble.recorded)
        return longer

    def _keep(self, index: int, old: Case, parts: Parts) -> None:
        """Keep the answers that neither new limits nor this version could improve."""
        from hpcsim.storage.older_formats import may_be_wrong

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
        parts = [(component.within(case), answer) for component, answer in parts]
        if study.startup:
            asked = [
                (c.times.until, c.times.every, s.initial)
                for c, s in ((case, study), (old, self._old))
            ]
            if asked[0] != asked[1] or "startup" not in parts[0][1].curves:
                self.curveless[index] = parts
                return
        elif self._old.startup:
            parts = [(component, replace(answer, curves={})) for component, answer in parts]
        self.run.solved[index] = parts


def require_no_less(run: Run, reached: dict[Key, int], path: Path | None) -> None:
    """`reached` has the most samples that a walker of each ensemble has taken."""
    for key, samples in reached.items():
        if samples > (ensemble := run.ensembles[key]).plan.samples:
            time = f"{ensemble.timeline.time_after(samples):g} for {run.study.cases[key[0]]}"
            _refuse("duration", f"the file has reached {time} and the card asks for less", path)
