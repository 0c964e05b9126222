"""The walkers of one case, run as in a real job but without MPI or a file."""

from hpcsim.compiled.compilation import machine_code
from hpcsim.compiled.processor import host
from hpcsim.model.moments import Answer
from hpcsim.model.study import Component, Study
from hpcsim.walkers.answer import answer
from hpcsim.walkers.ensemble import (
    KEPT_REALIZATIONS,
    Ensemble,
    LocalState,
    PartialSums,
    Span,
    Walkers,
)
from hpcsim.walkers.plan import Schedule, make_plan
from hpcsim.walkers.runner import Runner


class Production:
    """One rank's work on a study of one case: scheduling, all observables and their sums.

    `estimate` is the time in nanoseconds that the plan expects one step of one walker to take.
    """

    def __init__(self, study: Study) -> None:
        (case,) = study.cases
        self._study, self.plan = study, make_plan(study, case)
        self._ensemble = Ensemble.of(study, Component(case), self.plan, KEPT_REALIZATIONS)
        timeline = self._ensemble.timeline
        self._steps: float = self.plan.steps_per_sample
        if isinstance(timeline, Schedule):
            self._steps = timeline.steps / timeline.segments
        self.estimate = self.plan.cost_per_sample(study, case) / self._steps

    def _run(self) -> LocalState:
        ensemble, key = self._ensemble, (0, 0)
        spans = Span(key, 0, ensemble.realizations).chunks(ensemble)
        local = LocalState([Walkers.blank(ensemble, span) for span in spans])
        runner = Runner(self._study, {key: ensemble}, local, {key: self.plan.samples})
        for _ in runner.slices({each: machine_code(each, host()) for each in runner.programs}):
            pass
        return local

    def answer(self) -> Answer:
        """Run the case, and return its moments and curves."""
        local, ensemble = self._run(), self._ensemble
        partial_sums = PartialSums.of(local.chunks, local.totals[0, 0], ensemble.realizations)
        return answer(self._study, ensemble, partial_sums, finished=True, series=True)

    def steps(self) -> float:
        """Run the case, and return the number of steps that all its walkers took."""
        self._run()
        return self._ensemble.realizations * self.plan.samples * self._steps

    def time(self) -> float:
        """Run the case, and return the simulated time of all its walkers together."""
        self._run()
        return self._ensemble.realizations * self._ensemble.duration
