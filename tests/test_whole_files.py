"""Every output is written whole or not at all, and a failure to print is an error."""

import errno
import os
import signal
import subprocess
import sys

import pytest
from full_disk import files_up_to
from launching import ROOT

import hpcsim
from hpcsim import cli, whole_files
from hpcsim.errors import HpcsimError


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def old(tmp_path):
    whole_files.write({tmp_path / "a": b"old a", tmp_path / "c": [b"old ", b"c"]})
    return {"a": b"old a", "c": b"old c"}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("results") / "paths.h5"
    table = {"time": [0, 0.1], "x": [0, 1], "y": [0, 0], "z": [0, 0], "dudy": [10, 20]}
    rods = hpcsim.Particle(length="200 nm", diameter="20 nm")
    lab = {"viscosity": "1 mPa s", "temperature": "295 K"}
    hpcsim.solve(rods, protocol={"table": table, "time_unit": "s"}, output=path, **lab)
    return str(path)


def test_a_set_is_kept_if_its_last_file_does_not_fit(tmp_path, old):
    new = {tmp_path / "a": b"new", tmp_path / "b": b"new", tmp_path / "c": bytes(2000)}
    with files_up_to(1000), pytest.raises(hpcsim.InputError, match="c: File too large"):
        whole_files.write(new)
    assert contents(tmp_path) == old


@pytest.mark.parametrize("has_links", [True, False])
def test_a_refused_rename_brings_back_the_others(tmp_path, old, monkeypatch, has_links):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    def replace(source, target):
        (refuse if (source.suffix, target.name) == (".tmp", "c") else os.rename)(source, target)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(os, "link", os.link if has_links else refuse)
    with pytest.raises(hpcsim.InputError, match="not permitted"):
        whole_files.write({tmp_path / name: b"new" for name in "abc"})
    assert contents(tmp_path) == old


def test_a_signal_waits_until_the_set_is_whole(tmp_path, old, monkeypatch):
    def replace(source, target):
        os.rename(source, target)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(os, "replace", replace)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        whole_files.write({tmp_path / name: b"new" for name in old})
    signal.signal(signal.SIGINT, before)
    assert contents(tmp_path) == dict.fromkeys(old, b"new")


def test_links_and_permissions_stay(tmp_path, old):
    (tmp_path / "a").chmod(0o640)
    (tmp_path / "link").symlink_to("a")
    (tmp_path / "plain").touch()
    whole_files.write({tmp_path / "link": b"new", tmp_path / ("n" * 255): b""})
    assert (tmp_path / "link").is_symlink() and (tmp_path / "a").read_bytes() == b"new"
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o640
    assert (tmp_path / ("n" * 255)).stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_folder_or_a_full_device_in_the_way_changes_nothing(tmp_path, old):
    (tmp_path / "folder").mkdir()
    (tmp_path / "full").symlink_to("/dev/full")
    for name, cause in (("folder", "Is a directory"), ("full", "No space"), ("a/b", "Not a dir")):
        with pytest.raises(hpcsim.InputError, match=cause):
            whole_files.write({tmp_path / "a": b"new", tmp_path / name: b"new"})
    assert (tmp_path / "a").read_bytes() == old["a"]


def test_the_standard_output_is_written_to_and_not_replaced(capfd):
    os.write(1, b"before\n")
    assert cli.main(["example", "quick", "--output", "/dev/stdout"]) == 0
    assert capfd.readouterr().out == "before\n" + (ROOT / "inputs" / "quick.yaml").read_text()


def test_no_command_leaves_half_a_file(result, tmp_path, capsys):
    old = {"a.vtp": b"old", "a.png": b"old", "a.pdf": b"old"}
    whole_files.write({tmp_path / name: content for name, content in old.items()})
    for words in (
        ["show", result, "--vtk", tmp_path / "a.vtp"],
        ["plot", result, "--kind", "order_parameter", "--output", tmp_path / "a.png"],
        ["example", "streamline", "--output", tmp_path],
    ):
        with files_up_to(1000):
            assert cli.main([*map(str, words)]) == 2
        assert "File too large" in capsys.readouterr().err
        assert contents(tmp_path) == old


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_python_saves_a_result_whole_or_not_at_all(result, tmp_path):
    fresh = hpcsim.solve(hpcsim.Particle(2), peclet=1)
    fresh.save(tmp_path / "a.h5")
    old = contents(tmp_path)
    for each in (fresh, hpcsim.load(result)):
        with files_up_to(1000), pytest.raises(HpcsimError, match="too large"):
            each.save(tmp_path / "a.h5")
        assert contents(tmp_path) == old


@pytest.mark.parametrize("options", [[], ["--json"], ["--csv", "--series"], ["--help"]])
def test_a_full_or_closed_standard_output_is_a_failure(result, capsys, monkeypatch, options):
    reader, writer = os.pipe()
    os.close(reader)
    for target, said in (("/dev/full", True), (writer, False)):
        with open(target, "w") as stream, monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stream)
            assert cli.main(["show", result, *options]) == 1
        assert ("error: cannot write the standard output" in capsys.readouterr().err) == said


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_the_last_line_must_fit_too(tmp_path, unbuffered):
    with open(tmp_path / "out", "w") as stream, files_up_to(5):
        done = subprocess.run(
            [sys.executable, "-B", ROOT / "main.py", "--version"],
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
            stdout=stream,
            stderr=subprocess.PIPE,
            text=True,
        )
    assert done.returncode == 1
    assert done.stderr.startswith("error: cannot write") and done.stderr.count("\n") == 1
