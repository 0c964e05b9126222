"""Makes the result of a run, either from the ranks of a job or from a file."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from hpcsim.driver.methods import CHOSEN_BY_THE_CLOCK
from hpcsim.driver.mpi import World, merged
from hpcsim.driver.workload import Workload
from hpcsim.errors import InputError, option
from hpcsim.model.caveat import Caveat
from hpcsim.model.moments import Answer
from hpcsim.model.study import SLIT_VIEW
from hpcsim.observables.case_result import CaseResult
from hpcsim.observables.maps import map_result, on_a_mesh
from hpcsim.observables.results import ResultData, case_result, case_results, result_of
from hpcsim.runs import Run
from hpcsim.storage import read_newest
from hpcsim.walkers.answer import answer, wanted_below
from hpcsim.walkers.ensemble import Ensemble, Key, PartialSums, Span, Walkers


def _from_walkers(
    run: Run,
    all_partial_sums: Iterable[tuple[Key, PartialSums]],
    world: World,
    series: bool,
) -> Iterator[tuple[int, CaseResult]]:
    """Yield the index and result of each case that has walkers, from its ensembles' sums.

    Each case is worked out on the rank where the last of its ensembles arrives.
    """
    study, sizes = run.study, Counter(index for index, _ in run.ensembles)
    answers: Iterator[tuple[int, list[tuple[Key, Answer]]]] = (
        (key[0], [(key, answer(study, run.ensembles[key], partial_sums, run.complete, series))])
        for key, partial_sums in all_partial_sums
    )
    for index, found in merged(world, answers, lambda index, found: len(found) == sizes[index]):
        found.sort(key=lambda pair: pair[0])
        parts = [(run.ensembles[key].component, each) for key, each in found]
        yield index, case_result(study, study.cases[index], parts, series)


def _with_warning(case: CaseResult, caveat: Caveat) -> CaseResult:
    fields = case.fields | {"warnings": [*case["warnings"], str(caveat)]}
    return replace(case, fields=fields, caveats=(*case.caveats, caveat))


def _result(run: Run, sampled: dict[int, CaseResult], series: bool) -> ResultData:
    """Join the walkers' results, which are `sampled`, with those of all other cases."""
    study = run.study
    mapped = {
        index: map_result(study, study.cases[index], each, series)
        for index, each in run.maps.items()
    }
    sampled = sampled | mapped
    rest = [index for index in range(len(study.cases)) if index not in sampled]
    answered = [(study.cases[index], run.solved.get(index, [])) for index in rest]
    found = sampled | dict(zip(rest, case_results(study, answered, series), strict=True))
    for index in run.cut_short:
        found[index] = _with_warning(found[index], CHOSEN_BY_THE_CLOCK)
    cases = [found[index] for index in range(len(study.cases))]
    result = result_of(study, study.method, run.complete, cases)
    result = replace(result, _jobs=tuple(run.writers))
    return on_a_mesh(result) if study.mesh else result


def reduced(workload: Workload, world: World, series: bool) -> ResultData | None:
    """Combine what all ranks hold into the run's result, which only the root gets.

    All ranks call this. `series` adds the curves and distributions.
    """
    run = workload.run
    all_partial_sums = workload.all_partial_sums(
        lambda key: wanted_below(run.ensembles[key], series)
    )
    shares = world.gather(list(_from_walkers(run, all_partial_sums, world, series)))
    sampled = {index: case for share in shares for index, case in share}
    return _result(run, sampled, series) if world.is_root else None


def _read(path: Path, series: bool, view: str | None) -> ResultData:
    """Work out the result again from the sums and answers that one file holds."""
    from hpcsim.storage.output import OnDisk
    from hpcsim.storage.reader import Source

    with Source(path) as source:
        stored = source.run
        if (mesh := stored.study.mesh) and mesh.beam and view not in (None, mesh.beam):
            raise InputError(
                f"{option('view')}: these are means along {mesh.beam}. For another direction, run "
                "the card again with that view."
            )
        ensembles = {
            key: Ensemble.of(stored.study, ensemble.component, ensemble.plan, stored.kept)
            for key, ensemble in stored.ensembles.items()
        }

        def partial_sums(key: Key) -> tuple[Key, PartialSums]:
            """Read one ensemble's sums. Pooled walkers are left unread, as their totals say all."""
            chunks = []
            for span in Span(key, 0, wanted_below(ensembles[key], series)).chunks(ensembles[key]):
                chunks.append(Walkers.blank(ensembles[key], span))
                chunks[-1].fill(source.walkers(span))
            return key, replace(source.totals(key), chunks=chunks)

        if view not in (None, SLIT_VIEW) and stored.study.cases[0].cell:
            raise InputError(f"a slit is seen through its gap, along {SLIT_VIEW}. Give no view.")
        study = replace(stored.study, view=view or stored.study.view)
        run = replace(stored, study=study, ensembles=ensembles)
        sampled = dict(_from_walkers(run, map(partial_sums, ensembles), World(), series))
        return replace(_result(run, sampled, series), _source=OnDisk.of(path, source.status))


def load(name: str | os.PathLike[str], series: bool = True, view: str | None = None) -> ResultData:
    """Read the result in a file or, if that is damaged, in the checkpoint before it."""
    return read_newest(Path(os.path.expanduser(name)), lambda path: _read(path, series, view))[0]
