"""Only damage is called damage, and a result can be saved."""

import errno
import os
import resource
import subprocess
import sys

import h5py
import numpy as np
import pytest
from launching import numbers_in, simulate_card

from hpcsim import InputError, Particle, load, solve
from hpcsim.storage import reader

CARD = {"particle": {"lambda": 5, "kappa": 2}, "peclet": 500, "realizations": 20, "duration": 1e4}


@pytest.fixture
def extended(tmp_path):
    """A file with an older checkpoint beside it."""
    path = tmp_path / "run.h5"
    simulate_card(path, CARD)
    simulate_card(path, CARD, duration=2e4)
    return path


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_a_notebook_holds_open_is_sound(extended, mode):
    with h5py.File(extended, mode):
        assert load(extended).cases[0]["duration"] == pytest.approx(2e4, rel=0.01)
        longer = simulate_card(extended, CARD, duration=3e4)
    assert longer.cases[0]["duration"] == pytest.approx(3e4, rel=0.01)
    assert sorted(contents(extended.parent)) == ["run.h5", "run.h5.prev"]


def test_a_file_that_another_program_is_changing_is_not_called_damaged(extended):
    script = (
        "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); del file['versions'];"
        "file.flush(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, extended], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match="open for writing"):
            simulate_card(extended, CARD, duration=3e4)
        writer.communicate(b"\n")
    assert sorted(contents(extended.parent)) == ["run.h5", "run.h5.prev"]


@pytest.mark.parametrize("number", [errno.EIO, errno.ESTALE, errno.EACCES])
@pytest.mark.parametrize("offset", [0, 2000, 60_000])
def test_a_failing_disk_moves_nothing_and_never_falls_back(extended, monkeypatch, number, offset):
    class Disk(reader.io.FileIO):
        def readinto(self, buffer):
            if self.name == extended and self.tell() + len(buffer) > offset:
                raise OSError(number, os.strerror(number))
            return super().readinto(buffer)

    monkeypatch.setattr(reader, "_Raw", type("Raw", (reader._Raw, Disk), {}))
    before = contents(extended.parent)
    for attempt in (load, lambda path: simulate_card(path, CARD, duration=3e4)):
        with pytest.raises(InputError, match=f"cannot read .*{os.strerror(number)}"):
            attempt(extended)
    assert contents(extended.parent) == before


def test_too_many_open_files_is_not_damage(extended):
    load(extended)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
    try:
        with pytest.raises(InputError, match="Too many open files"):
            load(extended)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_saved_result_opens_and_continues(tmp_path, extended):
    result = simulate_card(None, CARD)
    result.save(saved := tmp_path / "saved.h5")
    np.testing.assert_equal(load(saved).table(), result.table())
    simulate_card(saved, CARD, duration=2e4)
    assert numbers_in(saved) == numbers_in(extended)


def test_saving_loses_no_earlier_file(tmp_path, extended):
    loaded, content = load(extended), extended.read_bytes()
    loaded.save(extended)
    loaded.save(tmp_path / "copy.h5")
    assert extended.read_bytes() == (tmp_path / "copy.h5").read_bytes() == content
    (solved := solve(Particle(3), [1, 2], startup=True, distribution={"phi": 8})).save(extended)
    assert (tmp_path / "run.h5.old").read_bytes() == content
    np.testing.assert_equal(load(extended)[1].startup, solved[1].startup)
    np.testing.assert_equal(load(extended)[1].distribution.density, solved[1].distribution.density)
    with pytest.raises(InputError, match="has changed"):
        loaded.save(tmp_path / "late.h5")
    (notes := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="not a result"):
        solved.save(notes)
    assert notes.read_text() == "mine"
