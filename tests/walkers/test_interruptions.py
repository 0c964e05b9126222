"""Ranks stop anywhere in their work, and the next job cuts the walkers up in another way."""

import itertools
import random

import numpy as np
import pytest
from launching import slow

from hpcsim.card import study_from_mapping
from hpcsim.compiled.compilation import machine_code
from hpcsim.compiled.processor import host
from hpcsim.model.study import Component
from hpcsim.walkers import runner
from hpcsim.walkers.ensemble import Ensemble, LocalState, Span, Totals, Walkers
from hpcsim.walkers.plan import make_plan

KEY, KEPT, REALIZATIONS = (0, 0), 70, 1500
GRID = {"phi": 8, "cos_theta": 4, "psi": 4}
CARDS = {
    "steady": {"duration": 90, "burn_in": 7, "distribution": GRID},
    "start-up": {"duration": 30, "startup": {"until": 3, "every": 0.5}},
    "a rod's trajectories": {
        "particle": {"lambda": 20},
        "peclet": 0.1,
        "duration": 30,
        "trajectories": {"count": 300, "until": 3, "every": 0.5},
    },
    "steps": {
        "protocol": {"steps": [{"duration": 9}, {"duration": 2, "rate": -1}], "every": 1},
        "distribution": GRID,
    },
    "oscillation": {
        "protocol": {"oscillation": {"strain": 1}},
        "burn_in": 6,
        "duration": 18,
        "distribution": GRID,
    },
}


def job(study, ensemble, before, totals, cuts, slices):
    """Ranks that part at `cuts` each do so many slices of work. Gives the new checkpoint."""
    chunks = []
    for begin, end in itertools.pairwise([0, *cuts, ensemble.realizations]):
        own = [Walkers.blank(ensemble, span) for span in Span(KEY, begin, end).chunks(ensemble)]
        for chunk in own:
            chunk.fill(before.part(chunk.span))
        local = LocalState(own)
        work = runner.Runner(study, {KEY: ensemble}, local, {KEY: ensemble.plan.samples})
        code = {program: machine_code(program, host()) for program in work.programs}
        list(itertools.islice(work.slices(code), slices()))
        chunks, totals = chunks + own, totals + local.totals.get(KEY, Totals())
    return Walkers.joined(chunks), totals


def contents(walkers, totals):
    tallies = [tally.carry() for tally in (totals.curve, totals.pool) if tally]
    sums = [getattr(tally, part) for tally in tallies for part in ("high", "low", "counts")]
    return (
        [value for name, value in vars(walkers).items() if name != "span"],
        sums,
        totals.histogram,
        totals.group_histogram,
    )


@pytest.mark.parametrize(
    "name", ["start-up", "steps", slow("steady"), slow("a rod's trajectories"), slow("oscillation")]
)
def test_any_history_of_stops_and_ranks_gives_the_same_bits(name, monkeypatch):
    base = {"particle": {"lambda": 5, "kappa": 2}, "peclet": 1, "realizations": REALIZATIONS}
    study = study_from_mapping(base | CARDS[name])
    (case,) = study.cases
    ensemble = Ensemble.of(study, Component(case), make_plan(study, case), KEPT)
    blank = Walkers.blank(ensemble, Span(KEY, 0, REALIZATIONS))
    straight = contents(*job(study, ensemble, blank, Totals(), [], lambda: None))

    monkeypatch.setattr(runner, "_SLICE_NANOSECONDS", 5e4)
    for rng in map(random.Random, range(4)):
        state = blank, Totals()
        for _ in range(4):
            cuts = sorted(rng.sample(range(1, REALIZATIONS), rng.randint(0, 4)))
            state = job(study, ensemble, *state, cuts, lambda rng=rng: rng.choice([0, 1, 5, 40]))
        assert state[0].samples.min() < ensemble.plan.samples
        state = job(study, ensemble, *state, [], lambda: None)
        np.testing.assert_equal(contents(*state), straight)
