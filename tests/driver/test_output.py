"""The output file among several jobs, and on file systems that misbehave."""

import signal

import pytest
from launching import (
    HERE,
    LONG,
    NO_BYTECODE,
    OPEN_MPI,
    SMALL,
    finish,
    numbers_in,
    simulate_card,
    wait_for,
    write_card,
)
from mpi_installs import installed

from hpcsim import HpcsimError, InputError, load
from hpcsim.storage import locks
from hpcsim.storage.output import Output

ENDLESS = LONG | {"duration": 1e11, "checkpoint": {"every": 0.1}}


def test_no_two_drafts_share_a_name_and_old_ones_are_cleared(tmp_path, monkeypatch):
    drafts, commit = [], Output.commit
    monkeypatch.setattr(Output, "commit", lambda self: (drafts.append(self.draft), commit(self)))
    stale = ["run.h5.tmp", "run.h5.prev.tmp", "run.h5.0123456789ab.tmp"]
    others = ["run.h5.notes.tmp", "other.h5.0123456789ab.tmp"]
    for name in stale + others:
        (tmp_path / name).touch()
    simulate_card(tmp_path / "run.h5", checkpoint={"every": 1e-6})
    simulate_card(tmp_path / "run.h5", duration=3e4)
    assert len(set(drafts)) == len(drafts) > 2
    assert {path.name for path in tmp_path.iterdir()} == {"run.h5", "run.h5.prev", *others}


@pytest.mark.parametrize("fault", ["hole", "truncated"])
def test_a_draft_that_is_not_whole_replaces_nothing(tmp_path, monkeypatch, fault):
    from hpcsim.storage import output

    def spoiled(draft, parts, is_whole=output.is_whole):
        content = draft.read_bytes()
        half = len(content) // 2
        draft.write_bytes(content[:half] + bytes(len(content) - half if fault == "hole" else 0))
        return is_whole(draft, parts)

    simulate_card(path := tmp_path / "run.h5")
    content = path.read_bytes()
    monkeypatch.setattr(output, "is_whole", spoiled)
    with pytest.raises(HpcsimError, match=r"does not read back.*last good checkpoint is untouched"):
        simulate_card(path, duration=3e4)
    assert path.read_bytes() == content and list(tmp_path.iterdir()) == [path]


def with_patch(folder, patch):
    """A main.py in which rank 1 first runs `patch`."""
    program = folder / "patched.py"
    program.write_text(
        "import os\n"
        "from hpcsim.cli import main\n"
        f"if os.environ['OMPI_COMM_WORLD_RANK'] == '1':\n    exec({patch!r})\n"
        "raise SystemExit(main())\n"
    )
    return program


# Takes a method, the number of a call, and what it does from that call on in place of its work.
FAULTY = """
import itertools, h5py
def faulty(*arguments, calls=itertools.count(1), sound={0}, **options):
    if next(calls) < {1}:
        return sound(*arguments, **options)
    {2}
{0} = faulty
"""
QUOTA = "raise OSError(122, 'write failed')"
# The kernel refuses this rank's writes to the checkpoint, but not that to the small trial.
LIMITED = """
import resource
from hpcsim.driver.checkpoints import Checkpoints
def save(*arguments, sound=Checkpoints.save):
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))
    sound(*arguments)
Checkpoints.save = save
"""


@pytest.mark.cluster
@pytest.mark.parametrize(
    ("patch", "cause", "is_at_once"),
    [
        (FAULTY.format("h5py.File.__init__", 1, QUOTA), "Disk quota exceeded", True),
        (FAULTY.format("h5py.File.flush", 3, "raise ValueError('no sync')"), "no sync", False),
        (FAULTY.format("h5py.Dataset.__setitem__", 2, "pass"), "did not read back", False),
        (LIMITED, "", False),
    ],
    ids=["opening", "a later flush", "lost writes", "file size limit"],
)
def test_rank_0_takes_over_the_writing_if_one_rank_fails(tmp_path, patch, cause, is_at_once):
    card = write_card(tmp_path, checkpoint={"every": 1e-6})
    program = with_patch(tmp_path, patch)
    errors = installed(OPEN_MPI).run(card, ranks=3, program=program, env=NO_BYTECODE).stderr
    (warning,) = (line for line in errors.splitlines() if "MPI-IO cannot write" in line)
    assert "rank 1 on" in warning and cause in warning and "Traceback" not in errors
    assert ("Writing by parallel HDF5" not in errors) == is_at_once
    simulate_card(tmp_path / "alone.h5")
    assert numbers_in(tmp_path / "card.h5") == numbers_in(tmp_path / "alone.h5")


@pytest.mark.cluster
def test_romio_writes_where_it_can_and_a_colon_in_the_path_is_found_before_computing(tmp_path):
    romio = {"OMPI_MCA_io": "^ompio"}  # its name differs between releases
    simulate_card(tmp_path / "alone.h5")
    for folder, is_refused in (("run-1230", False), ("run-12:30", True)):
        words = write_card(tmp_path), "--output", f"{folder}/b.h5"
        errors = installed(OPEN_MPI).run(*words, ranks=3, env=romio, cwd=tmp_path).stderr
        assert ("stands before a ':'" in errors) == is_refused
        assert ("Writing by parallel HDF5" in errors) != is_refused
        assert numbers_in(tmp_path / folder / "b.h5") == numbers_in(tmp_path / "alone.h5")
        assert [path.name for path in (tmp_path / folder).iterdir()] == ["b.h5"]


@pytest.mark.cluster
def test_a_rank_that_sees_an_older_file_under_the_name_does_not_restore_from_it(tmp_path):
    simulate_card(path := tmp_path / "card.h5", seed=2)
    path.rename(older := tmp_path / "older.h5")
    simulate_card(path)
    patch = (
        "from hpcsim.storage.reader import Source\n"
        "def stale(self, path, run, start=Source.__init__):\n"
        f"    start(self, path.with_name({older.name!r}), run)\n"
        "Source.__init__ = stale"
    )
    card = write_card(tmp_path, duration=3e4)
    installed(OPEN_MPI).run(card, ranks=2, program=with_patch(tmp_path, patch))
    simulate_card(tmp_path / "alone.h5", duration=3e4)
    assert numbers_in(path) == numbers_in(tmp_path / "alone.h5")


@pytest.fixture
def first_job(tmp_path):
    """It is still running, as the first attempt of SLURM's job 7."""
    job = HERE.start(write_card(tmp_path, ENDLESS), env={"SLURM_JOB_ID": "7"})
    wait_for((tmp_path / "card.h5").exists)
    yield job
    job.kill()
    job.communicate()


@pytest.mark.validation
def test_a_live_job_is_noticed_where_locks_do_not_reach_it(tmp_path, first_job, monkeypatch):
    monkeypatch.setattr(locks, "_flock", lambda descriptor, shared=False: True)
    with pytest.raises(InputError, match=f"in use by another job .process {first_job.pid}"):
        simulate_card(tmp_path / "card.h5", SMALL, fresh=True)
    first_job.send_signal(signal.SIGUSR1)
    finish(first_job, 75)


@pytest.mark.validation
def test_a_job_that_its_requeue_has_replaced_saves_no_more(tmp_path, first_job, monkeypatch):
    first_job.send_signal(signal.SIGSTOP)
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    with pytest.raises(HpcsimError, match="in use by another job"):
        simulate_card(path := tmp_path / "card.h5", SMALL, fresh=True)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    simulate_card(path, SMALL, fresh=True)
    content = path.read_bytes()
    first_job.send_signal(signal.SIGCONT)
    assert "has taken over" in finish(first_job, 2).stderr
    assert path.read_bytes() == content and load(path).complete
