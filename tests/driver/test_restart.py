"""Checkpoints: nothing is lost, nothing is redone, and the numbers are those of a straight run."""

import contextlib
import os
import random
import resource
import signal
import subprocess
import time

import h5py
import pytest
from launching import (
    HERE,
    LONG,
    NO_BYTECODE,
    OPEN_MPI,
    SMALL,
    WIDE,
    finish,
    numbers_in,
    rank_pids,
    require,
    samples_in,
    shown,
    slow,
    wait_for,
    write_card,
)
from launching import simulate_card as run

from hpcsim import InputError, Particle, load, solve

EVERYTHING = SMALL | {
    "burn_in": 100,
    "distribution": {"phi": 8, "cos_theta": 4, "psi": 4},
    "trajectories": {"count": 20, "until": 3000, "every": 100},
    "duration": 3000,
}
OFTEN = {"every": 0.05}


@pytest.fixture(scope="module")
def straight(tmp_path_factory):
    """The numbers of LONG, never interrupted."""
    path = tmp_path_factory.mktemp("straight") / "long.h5"
    run(path, LONG)
    return numbers_in(path)


@pytest.fixture
def open_mpi():
    require(OPEN_MPI.python.exists(), "needs .venv-mpio, which .ci/run builds")
    return OPEN_MPI


@pytest.mark.parametrize(
    "card",
    [slow(SMALL), EVERYTHING, slow(SMALL | {"target_error": "0.15%", "duration": 1e6})],
    ids=["plain", "recorded", "target"],
)
def test_any_number_of_ranks_gives_identical_numbers(tmp_path, card):
    run(tmp_path / "alone.h5", card)
    for ranks in (1, 2, 3, 7) if card is SMALL else (3,):
        HERE.run(write_card(tmp_path, card, f"on{ranks}"), ranks=ranks)
        assert numbers_in(tmp_path / f"on{ranks}.h5") == numbers_in(tmp_path / "alone.h5")


@pytest.mark.validation
def test_more_ranks_than_realizations(tmp_path):
    card = LONG | {"realizations": 2, "duration": 1e4}
    run(tmp_path / "alone.h5", card)
    HERE.run(write_card(tmp_path, card), ranks=4)
    assert numbers_in(tmp_path / "card.h5") == numbers_in(tmp_path / "alone.h5")


@pytest.mark.parametrize("base", [SMALL, slow(EVERYTHING)], ids=["plain", "recorded"])
def test_a_finished_run_is_extended(tmp_path, base):
    path = tmp_path / "grown.h5"
    more = {}
    run(path, base)
    for change in (
        {"duration": 2.3 * base["duration"]},
        {"realizations": 50},
        {"particle": {"lambda": 5, "kappa": [1, 1.5, 2]}, "peclet": [1, 3, 500]},
    ):
        more |= change
        run(path, base, **more)
    run(tmp_path / "straight.h5", base, **more)
    assert numbers_in(path) == numbers_in(tmp_path / "straight.h5")


def test_extending_redoes_nothing(tmp_path, monkeypatch):
    from hpcsim.walkers.runner import Tile

    path, taken, advance = tmp_path / "run.h5", [], Tile.advance

    def counting(self, walkers, lanes, table, skipped, steps, samples, *more):
        taken.append((lanes >= 0).sum() * samples)
        return advance(self, walkers, lanes, table, skipped, steps, samples, *more)

    run(path)
    before, content = samples_in(path).sum(), path.read_bytes()
    monkeypatch.setattr(Tile, "advance", counting)
    run(path)
    assert not taken and path.read_bytes() == content
    run(path, duration=3e4, realizations=40, peclet=[3, 30, 500])
    assert sum(taken) == samples_in(path).sum() - before


@pytest.mark.validation
def test_target_error_is_identical_across_stops_and_a_tightened_target(tmp_path):
    card, path = SMALL | {"duration": 1e6}, tmp_path / "stopped.h5"
    run(path, card, target_error="0.3%")
    stops = 0
    while not run(path, card, target_error="0.1%", checkpoint={"stop_after": 0.05}).complete:
        stops += 1
    run(tmp_path / "straight.h5", card, target_error="0.1%")
    assert stops > 1
    assert numbers_in(path) == numbers_in(tmp_path / "straight.h5")


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("particle.lambda", {"particle": {"lambda": 6, "kappa": [1, 2]}}),
        ("particle.kappa", {"particle": {"lambda": 5, "kappa": [1, 3]}}),
        ("peclet", {"peclet": 3}),
        *(
            (key, {key: value})
            for key, value in {
                "seed": 2,
                "scheme": "euler-maruyama",
                "dt": 0.01,
                "burn_in": 5,
                "flow": "planar",
                "initial": [0, 1, 2],
                "precision": "double",
                "steps_per_sample": 3,
                "startup": True,
                "trajectories": 2,
                "distribution": True,
                "realizations": 5,
                "duration": 1e4,
            }.items()
        ),
    ],
)
def test_other_physics_is_refused_by_its_key(tmp_path, key, change):
    path = tmp_path / "run.h5"
    run(path)
    content = path.read_bytes()
    with pytest.raises(InputError, match=f"^{key}: .*fresh=True"):
        run(path, **change)
    assert path.read_bytes() == content


def test_fresh_moves_files_aside_and_loses_none(tmp_path):
    path, contents = tmp_path / "run.h5", []
    for seed in range(3):
        run(path, seed=seed, fresh=True)
        contents.append(path.read_bytes())
    assert sorted(file.read_bytes() for file in tmp_path.iterdir()) == sorted(contents)


@pytest.mark.parametrize("fresh", [False, True])
def test_foreign_files_are_left_alone(tmp_path, fresh):
    text, other = tmp_path / "thesis.tex", tmp_path / "other.h5"
    text.write_text("Chapter one")
    with h5py.File(other, "w") as file:
        file["data"] = [1, 2]
    for path in (text, other):
        content = path.read_bytes()
        with pytest.raises(InputError, match="not a result of hpcsim"):
            run(path, fresh=fresh)
        assert path.read_bytes() == content
    assert len(list(tmp_path.iterdir())) == 2


def test_methods_do_not_overwrite_each_other(tmp_path):
    run(tmp_path / "walkers.h5")
    solve(Particle(2), 1, output=tmp_path / "solver.h5")
    with pytest.raises(InputError, match="result of the walkers"):
        solve(Particle(2), 1, output=tmp_path / "walkers.h5")
    with pytest.raises(InputError, match="result of the solver"):
        run(tmp_path / "solver.h5")


def test_a_newer_format_is_refused(tmp_path):
    path = tmp_path / "run.h5"
    run(path)
    run(path, duration=3e4)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    for attempt in (run, load):
        with pytest.raises(InputError, match=r"version 99.*Upgrade"):
            attempt(path)


def flip_a_bit(content, position):
    return content[:position] + bytes([content[position] ^ 4]) + content[position + 1 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[: len(content) // 2],
        lambda content: b"",
        lambda content: bytes(4096) + content[4096:],
        lambda content: flip_a_bit(content, len(content) // 2),
    ],
    ids=["truncated", "empty", "no header", "one bit"],
)
def test_a_damaged_checkpoint_falls_back_on_the_older(tmp_path, caplog, damage):
    path = tmp_path / "run.h5"
    run(path)
    run(path, duration=3e4)
    expected = numbers_in(path)
    path.write_bytes(ruined := damage(path.read_bytes()))
    run(path, duration=3e4)
    assert "damaged" in caplog.text
    assert numbers_in(path) == expected
    assert (tmp_path / "run.h5.damaged").read_bytes() == ruined
    assert load(tmp_path / "run.h5.prev").complete


@pytest.mark.validation
def test_no_flipped_bit_changes_a_result_unnoticed(tmp_path):
    path = tmp_path / "run.h5"
    card = EVERYTHING | {"peclet": 3, "realizations": 2, "trajectories": {"count": 1, "until": 9}}
    expected, content, noticed = run(path, card).table(), path.read_bytes(), 0
    for position in random.Random(1).sample(range(len(content)), 120):
        path.write_bytes(flip_a_bit(content, position))
        try:
            assert load(path).table() == expected
        except InputError:
            noticed += 1
    assert noticed > 60


@pytest.mark.parametrize(
    ("number", "victim"), [slow(signal.SIGUSR1, 0), slow(signal.SIGTERM, 1), slow(signal.SIGINT, 2)]
)
def test_a_signal_at_any_rank_ends_in_a_checkpoint(tmp_path, straight, number, victim):
    card = write_card(tmp_path, LONG)
    job = HERE.start(card, "--set", "checkpoint.every=0.05", ranks=3)
    wait_for((tmp_path / "card.h5").exists)
    os.kill(sorted(rank_pids(job))[victim], number)
    assert finish(job, 75).stderr.count("Stopped early") == 1
    assert not load(tmp_path / "card.h5").complete
    run(tmp_path / "card.h5", LONG)
    assert numbers_in(tmp_path / "card.h5") == straight


def test_a_signal_does_not_wait_for_the_compiler(tmp_path):
    cache = tmp_path / "cache"
    job = HERE.start(write_card(tmp_path, LONG), ranks=2, env={"HPCSIM_CACHE_DIR": str(cache)})
    wait_for(cache.exists)
    job.send_signal(signal.SIGUSR1)
    finish(job, 75)
    assert not list(cache.glob("*.kernel")) and not samples_in(tmp_path / "card.h5").any()


@pytest.mark.validation
def test_many_ranks_start_cold_without_a_writable_cache(tmp_path):
    card = LONG | {"duration": 1e4}
    HERE.run(write_card(tmp_path, card), ranks=6, env={"HPCSIM_CACHE_DIR": "/proc/nowhere"})
    run(tmp_path / "alone.h5", card)
    assert numbers_in(tmp_path / "card.h5") == numbers_in(tmp_path / "alone.h5")


@pytest.mark.validation
def test_stop_after_leaves_a_run_that_can_be_shown(tmp_path):
    card = write_card(tmp_path, LONG, duration=1e10, checkpoint={"stop_after": "1s"})
    assert HERE.run(card, ranks=2, status=75).stdout == ""
    document = shown(tmp_path / "card.h5")
    assert document["complete"] is False
    assert any("Unfinished" in warning for warning in document["cases"][0]["warnings"])


@pytest.mark.validation
def test_a_second_job_is_refused_while_the_first_lives(tmp_path):
    card = write_card(tmp_path, LONG, duration=1e10, checkpoint=OFTEN)
    first = HERE.start(card)
    try:
        wait_for((tmp_path / "card.h5").exists)
        assert f"process {first.pid}" in HERE.run(card, "--fresh", status=2).stderr
    finally:
        first.kill()
        finish(first, None)
    HERE.run(card, "--set", "checkpoint.stop_after=0.1", status=75)


@pytest.mark.validation
def test_an_unwritable_output_is_found_before_computing(tmp_path):
    (tmp_path / "file").touch()
    card = write_card(tmp_path, LONG, duration=1e12)
    for output in (tmp_path / "file" / "run.h5", "/proc/run.h5", tmp_path):
        assert HERE.run(card, "--output", output, ranks=2, status=2).stderr.count("output:") == 1


def test_the_space_for_a_solved_distribution_is_tried_before_solving(tmp_path):
    card = write_card(tmp_path, peclet=1, distribution=True)

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000))

    # Without MPI, whose shared memory would hit the limit first.
    env = NO_BYTECODE | {"MPI4PY_LIBMPI": str(tmp_path / "none")}
    options = {"env": env, "preexec_fn": limit_file_size}
    assert "output: cannot write" in HERE.run("solve", card, status=2, **options).stderr


@pytest.mark.validation
def test_running_out_of_space_keeps_the_last_checkpoint(tmp_path):
    card, path = write_card(tmp_path, LONG, duration=1e10, checkpoint=OFTEN), tmp_path / "card.h5"
    job = HERE.start(card, ranks=2, env=NO_BYTECODE)
    wait_for(path.exists)
    for pid in rank_pids(job):
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (100_000, 100_000))
    errors = finish(job, 1).stderr
    assert "last good checkpoint is untouched" in errors and "Traceback" not in errors
    assert load(path).cases[0]["duration"] > 0


@pytest.mark.validation
def test_an_exception_on_one_rank_ends_them_all(tmp_path):
    program = tmp_path / "faulty.py"
    program.write_text(
        "import os\n"
        "from hpcsim.cli import main\n"
        "from hpcsim.walkers.runner import Tile\n"
        "if os.environ['PMI_RANK'] == '1':\n"
        "    Tile.advance = lambda *arguments: 1 / 0\n"
        "raise SystemExit(main())\n"
    )
    card = write_card(tmp_path, LONG, duration=1e11)
    assert "ZeroDivisionError" in HERE.run(card, ranks=3, program=program, status=1).stderr


def kill_repeatedly(folder, installs, kills, seed, base):
    """Returns how many of the kills fell while a checkpoint was being written."""
    card = write_card(folder, base, checkpoint={"every": 0.02})
    path = folder / "card.h5"

    def has_draft():
        return any(folder.glob("card.h5.*.tmp"))

    rng, reached, mid_write = random.Random(seed), 0, 0
    for attempt in range(kills):
        job = rng.choice(installs).start(card, ranks=rng.randint(1, 4))
        wait_for(lambda before=reached: path.exists() and samples_in(path).sum() > before)
        pids = rank_pids(job)
        time.sleep(rng.uniform(0, 0.1))
        if attempt % 2:
            wait_for(has_draft, every=0)
            time.sleep(rng.uniform(0, 0.01))
        reached = samples_in(path).sum()
        for pid in rng.sample(pids, rng.choice([1, len(pids)])):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        assert finish(job, None).returncode != 0
        mid_write += has_draft()
        assert not load(path).complete
        assert samples_in(path).sum() >= reached
        reached = samples_in(path).sum()
    assert "damaged" not in HERE.run(card, "--set", "checkpoint.every=1h", ranks=2).stderr
    HERE.run(card, "--set", "checkpoint.every=1h", "--output", folder / "straight.h5", ranks=2)
    assert numbers_in(path) == numbers_in(folder / "straight.h5")
    assert not has_draft()
    return mid_write


@pytest.mark.cluster
@pytest.mark.parametrize("wide", [False, True], ids=["long", "wide start-up"])
def test_sigkill_at_random_moments_loses_only_the_latest_work(tmp_path, open_mpi, wide):
    kills = int(os.environ.get("HPCSIM_KILLS", 8))
    card = WIDE | {"duration": 100 * kills} if wide else LONG | {"duration": 3e6 * kills}
    mid_write = kill_repeatedly(tmp_path, [HERE, open_mpi], kills, 1, card)
    print(f"{kills} kills, {mid_write} of them in mid-write")
    assert mid_write


@pytest.mark.cluster
@pytest.mark.parametrize(
    "card",
    [
        LONG | {"realizations": 3, "duration": 1e4},
        EVERYTHING,
        SMALL | {"target_error": "0.15%"},
        WIDE,
    ],
    ids=["ranks without rows", "recorded", "target", "wide start-up"],
)
def test_parallel_hdf5_writes_what_serial_writes(tmp_path, open_mpi, card):
    serial = HERE.run(write_card(tmp_path, card, "serial"), ranks=2)
    parallel = open_mpi.run(write_card(tmp_path, card, "parallel", checkpoint=OFTEN), ranks=5)
    assert "HDF5" not in serial.stderr and "mpio" in parallel.stderr
    assert numbers_in(tmp_path / "parallel.h5") == numbers_in(tmp_path / "serial.h5")
    assert parallel.stdout == serial.stdout


@pytest.mark.cluster
def test_each_io_path_resumes_the_others_file(tmp_path, open_mpi, straight):
    card = write_card(tmp_path, LONG)
    for install, ranks in ((open_mpi, 3), (HERE, 2)):
        install.run(card, "--set", "checkpoint.stop_after=0.01", ranks=ranks, status=75)
    open_mpi.run(card, ranks=4)
    assert numbers_in(tmp_path / "card.h5") == straight


@pytest.mark.cluster
def test_a_launcher_from_another_mpi_is_refused(tmp_path, open_mpi):
    for library, launcher in ((open_mpi, HERE), (HERE, open_mpi)):
        mixed = type(HERE)(library.python, launcher.mpirun, open_mpi.environment)
        errors = mixed.run(write_card(tmp_path), ranks=3, status=2).stderr
        assert errors.count("does not match the library") == 1
    assert not (tmp_path / "card.h5").exists()


@pytest.mark.cluster
@pytest.mark.parametrize("parallel", [False, True])
def test_a_full_disk_keeps_the_last_checkpoint(tmp_path, open_mpi, parallel):
    disk = tmp_path / "disk"
    disk.mkdir()
    mounted = subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", disk], check=False)
    require(mounted.returncode == 0, "needs to mount a small file system")
    try:
        card = write_card(
            tmp_path, LONG, duration=1e10, checkpoint=OFTEN, output=str(disk / "run.h5")
        )
        job = (open_mpi if parallel else HERE).start(card, ranks=2)
        wait_for((disk / "run.h5").exists)
        with open(disk / "filler", "wb", buffering=0) as filler:

            def has_given_up():
                with contextlib.suppress(OSError):
                    filler.write(bytes(2**21))
                return job.poll() is not None

            wait_for(has_given_up)
        errors = finish(job, 1).stderr
        assert "No space left" in errors and "Traceback" not in errors
        assert load(disk / "run.h5").cases[0]["duration"] > 0
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
