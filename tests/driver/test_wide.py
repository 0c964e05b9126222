"""Runs of more walkers than keep time blocks of their own, and their spread over ranks."""

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import HERE, WIDE, numbers_in, samples_in, simulate_card, write_card
from references import steady_row

from hpcsim import InputError, Particle, load, simulate, solve
from hpcsim.card import study_from_mapping
from hpcsim.driver import methods
from hpcsim.driver.launcher import StopSignals
from hpcsim.driver.mpi import World
from hpcsim.driver.results import reduced
from hpcsim.driver.scheduling import Control
from hpcsim.driver.workload import WorkItem, Workload, partition
from hpcsim.machine import cgroup_limits
from hpcsim.runs import Run
from hpcsim.walkers.ensemble import Span
from hpcsim.walkers.kernel_data import MAX_TERMS, NARROW, Tally

STEADY = {"particle": {"lambda": 5, "kappa": 2}, "peclet": 1, "realizations": 6000, "duration": 200}


def test_pooled_walkers_give_the_reference_with_the_error_of_their_number():
    (wide,), row = simulate_card(None, STEADY).cases, steady_row(5, 2, 1)
    (narrow,) = simulate_card(None, STEADY, realizations=1500).cases
    assert wide["realizations"] == 6000 and wide["warnings"] == []
    for name in ("eta", "eta_total", "n1"):
        assert abs(wide[name] - row[name]) < 4 * wide[f"{name}_err"] + 5e-4 * row[name]
        # 256 groups give an error to 4.4 %, and 1500 walkers to 1.8 %.
        assert wide[f"{name}_err"] == pytest.approx(narrow[f"{name}_err"] / 2, rel=0.19)
    assert wide.running["eta"][-1] == pytest.approx(wide["eta"], rel=1e-12)


def walked(card, kept):
    """The one case of a card, run with so many walkers that keep their own time blocks."""
    run, world = Run(study_from_mapping(card), kept=kept), World()
    methods.assign(run)
    workload = Workload(run, world)
    workload.add(run.ensembles)
    control = Control(world, StopSignals(), stop_after=None, started=0.0)
    run.complete = methods.WALKERS.run(methods.Work(workload, world, control))
    (case,) = reduced(workload, world, series=True).cases
    return case


def test_pooling_changes_no_mean():
    card = STEADY | {"realizations": 700, "duration": 60, "burn_in": 7}
    kept, pooled = walked(card, kept=700), walked(card, kept=40)
    assert pooled["eta_err"] != kept["eta_err"]
    for name in ("eta", "n3n3", "duration", "burn_in"):
        np.testing.assert_allclose(pooled[name], kept[name], atol=1e-12)
    np.testing.assert_allclose(pooled.blocks["stress"], kept.blocks["stress"], atol=1e-11)


def test_a_summed_curve_is_the_mean_over_the_trajectories():
    keys = {"startup": {"until": 3, "every": 1}, "realizations": 50}
    (case,) = simulate(Particle(5, 2), 1, **keys).cases
    long_axes = case.trajectories["axes"][:, :, 2]
    dyads = long_axes[..., :, None] * long_axes[..., None, :]
    np.testing.assert_allclose(case.startup["n3n3"], dyads.mean(axis=0), atol=1e-13)
    errors = dyads.std(axis=0, ddof=1) / np.sqrt(50)
    np.testing.assert_allclose(case.startup["n3n3_err"], errors, atol=1e-13)
    assert not any("too short" in warning for warning in case["warnings"])


@pytest.mark.validation
def test_a_wide_start_up_agrees_with_the_solver_and_is_the_same_on_three_ranks(tmp_path):
    (case,) = simulate_card(tmp_path / "alone.h5", WIDE).cases
    (exact,) = solve(Particle(5, 2), WIDE["peclet"], startup=WIDE["startup"]).cases
    z = (case.startup["eta_total"] - exact.startup["eta_total"]) / case.startup["eta_total_err"]
    assert abs(z).max() < 4.5 and case.startup["eta_total_err"].max() < 0.02
    HERE.run(write_card(tmp_path, WIDE), ranks=3)
    assert numbers_in(tmp_path / "card.h5") == numbers_in(tmp_path / "alone.h5")
    assert load(tmp_path / "card.h5").table() == load(tmp_path / "alone.h5").table()
    kept, sums = 2000 * 33 * 24 * 8, 4e6
    assert (tmp_path / "card.h5").stat().st_size < kept + sums + 80 * WIDE["realizations"]


def test_a_run_grows_past_the_walkers_that_are_kept(tmp_path):
    path, more = tmp_path / "grown.h5", {}
    for change in ({"realizations": 37}, {"realizations": 2103}, {"duration": 31}):
        simulate_card(path, WIDE, **(more := more | change))
    simulate_card(tmp_path / "straight.h5", WIDE, **more)
    assert numbers_in(path) == numbers_in(tmp_path / "straight.h5")
    with h5py.File(path) as file:
        assert file["walkers/orientation"].shape == (1, 2103, 4)
        assert file["walkers/block_means"].shape == (1, 2000, 32, 18)


@pytest.mark.validation
def test_ranks_share_what_a_stopped_wide_run_has_left(tmp_path):
    card = write_card(tmp_path, WIDE, realizations=150_000, duration=40)
    HERE.run(card, "--set", "checkpoint.stop_after=0.01", status=75)
    seconds = 0.3  # rising slowly, so that on any machine no job does most of the run
    while (samples_in(tmp_path / "card.h5") > 0).mean() < 0.15:
        HERE.run(card, "--set", f"checkpoint.stop_after={(seconds := 1.3 * seconds)}", status=75)
    (partial,) = load(tmp_path / "card.h5").cases
    assert len(partial.startup["time"]) > 1 and "Unfinished" in partial["warnings"][-1]
    HERE.run(card, ranks=3)
    HERE.run(card, "--output", tmp_path / "straight.h5")
    assert numbers_in(tmp_path / "card.h5") == numbers_in(tmp_path / "straight.h5")


def test_a_tally_is_exact_where_floats_and_64_bits_are_not():
    tally, term = Tally.empty(1, 1, 1), 2**47 - 1
    for _ in range(1000):
        tally.add(
            np.array([0]), 0, np.full((1, 1, 1), term * MAX_TERMS), np.full((1, 1), MAX_TERMS)
        )
    tally.carry()
    assert tally.high.item() * 2**32 + tally.low.item() == 1000 * MAX_TERMS * term


def items_of(cases):
    return [
        WorkItem(Span((index, 0), 0, count), cost, 100, kind, grain)
        for index, (count, cost, kind, grain) in enumerate(cases)
    ]


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(
            st.integers(1, 300), st.floats(1, 1e4), st.integers(0, 2), st.sampled_from([1, 16])
        ),
        min_size=1,
        max_size=8,
    ),
    st.integers(1, 300),
)
def test_partition_gives_out_every_walker_once_and_evenly(cases, ranks):
    items = items_of(cases)
    shares = partition(items, [1.0] * ranks)
    assert len(shares) == ranks
    given = [
        (span.key, n) for share in shares for span in share for n in range(span.begin, span.end)
    ]
    assert sorted(given) == [(item.span.key, n) for item in items for n in range(item.span.end)]
    loads = [sum(len(span) * items[span.key[0]].cost for span in share) for share in shares]
    assert max(loads) / NARROW <= sum(loads) / NARROW / ranks + 3.01 * max(
        item.cost for item in items
    )


def test_lanes_stay_filled_with_few_walkers_a_rank():
    shares = partition(items_of((200, cost, 0, 1) for cost in np.linspace(1, 1.1, 20)), [1] * 256)
    sizes = [sum(map(len, share)) for share in shares if share]
    assert np.mean(np.minimum(sizes, NARROW)) > 0.95 * NARROW


def test_no_rank_gets_all_the_walkers_that_are_cheap():
    shares = partition(items_of([(10**9, 1e-9, 0, 16), (10**5, 1, 0, 16)]), [1] * 4096)
    assert max(sum(map(len, share)) for share in shares) <= 2.001 * 10**9 / 4096 + 64e6 / 100


@pytest.mark.parametrize(
    "variables",
    [{"SLURM_MEM_PER_NODE": "300"}, {"SLURM_MEM_PER_CPU": "150", "SLURM_CPUS_ON_NODE": "2"}],
)
def test_the_memory_refusal_goes_by_the_limit_of_the_job(monkeypatch, tmp_path, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=r"^realizations: .* SLURM's --mem.* allows 315 MB"):
        simulate_card(tmp_path / "run.h5", STEADY, realizations=10**7)
    assert not list(tmp_path.iterdir())
    assert simulate_card(None, STEADY, realizations=8).complete


def test_a_run_beyond_the_machine_is_refused_at_once():
    with pytest.raises(InputError, match=r"^realizations: a rank would need about 8\d\d GB"):
        simulate_card(None, STEADY, realizations=10**10)


@pytest.mark.parametrize(
    ("listing", "folder", "name"),
    [
        ("0::/job/step/task", "", "memory.max"),
        ("4:memory:/job/step/task", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_limits_of_parent_control_groups_count(tmp_path, listing, folder, name):
    job = tmp_path / folder / "job"
    (job / "step/task").mkdir(parents=True)
    (job / "step/task" / name).write_text("max\n")
    (job / name).write_text("2000000\n")
    assert list(cgroup_limits(f"3:cpu:/other\n{listing}\n", tmp_path)) == [(2e6, job)]
