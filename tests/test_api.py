import inspect
import itertools
import os
import pickle
import re
import signal
import threading
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from launching import HERE, ROOT, wait_for

import hpcsim
from hpcsim import InputError, Particle, load, simulate, solve
from hpcsim.api.compute import card_keys
from hpcsim.card import study_from_mapping
from hpcsim.card.schema import Card


@pytest.mark.parametrize(
    "page", ["README.md", "docs/reference/api.md", "docs/reference/file-format.md"]
)
def test_examples_in_the_docs_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate(Particle(5, 2), 10, duration=2000, realizations=16, output="results/quick.h5")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)
    assert examples
    exec("\n".join(examples), {})


def test_public_names():
    assert all(getattr(hpcsim, name) for name in hpcsim.__all__)
    assert set(dir(hpcsim)) == set(hpcsim.__all__)


def test_nothing_is_written_without_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert simulate(Particle(2), 1, duration=100).complete and solve(Particle(2), 1).complete
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("attempt", "said"),
    [
        (lambda: Particle(2, 5), "exceeds lambda"),
        (lambda: Particle(), "lambda"),
        (lambda: Particle(5, semi_axes=["1 nm"] * 3), "cannot be mixed"),
        (lambda: Particle([2, 3]).resistance, "several shapes"),
        (lambda: Particle(length={"table": 5}, diameter="1 nm"), "no table"),
        (lambda: solve(mixture=[Particle(2)], peclet=1), "no share"),
        (lambda: solve(Particle(2), itertools.count(1)), "more than"),
        (lambda: solve(Particle(2), pd.DataFrame({"a": [1]})), "DataFrame cannot"),
        (lambda: simulate(10, 3), "must be a Particle"),
        (lambda: simulate(Particle(2), 3, duraton=5), "duration"),
        (lambda: simulate(Particle(9), 3000, duration=100, distribution=True), "burn_in"),
        (lambda: simulate(Particle(9), 3, duration=1e4, startup={"every": 1e-4}), "limit"),
    ],
)
def test_mistakes_raise_input_error(attempt, said):
    with pytest.raises(InputError, match=said):
        attempt()


def test_lab_units_equal_their_dimensionless_twin():
    rod = Particle(semi_axes=["0.1 um", "10 nm", "20 nm"])
    run = {"realizations": 16, "duration": 5000}
    solvent = {"viscosity": "1 mPa s", "temperature": "25 degC", "volume_fraction": "1%"}
    (lab,) = simulate(rod, shear_rate="1e5 1/s", **solvent, **run).cases
    peclet = 1e-3 * (4 / 3 * np.pi * 2e-23) * 1e5 / (1.380649e-23 * 298.15)
    assert lab["peclet"] == pytest.approx(peclet, rel=1e-11)
    (twin,) = simulate(Particle(10, 2), lab["peclet"], **run).cases
    assert all(np.array_equal(lab[name], twin[name]) for name in twin if name != "warnings")
    assert lab["suspension_viscosity"] == pytest.approx(1e-3 * (1 + 0.01 * twin["eta_total"]))
    assert lab["rotational_diffusivity"] == pytest.approx(1e5 / (peclet * rod.resistance))
    assert "not dilute" in lab["warnings"][0]
    assert "not dilute" in solve(rod, shear_rate="1e3 1/s", **solvent).warnings()[0]


def test_ctrl_c_saves_and_then_interrupts(tmp_path):
    path = tmp_path / "run.h5"

    def interrupt():
        wait_for((tmp_path / "run.h5.lock").exists)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        simulate(Particle(10, 2), 3000, duration=1e10, output=path)
    assert not load(path).complete


@pytest.mark.validation
def test_a_communicator_is_used_when_given(tmp_path):
    program = tmp_path / "split.py"
    program.write_text(
        "from mpi4py import MPI\n"
        "from hpcsim import Particle, simulate\n"
        "rank = MPI.COMM_WORLD.rank\n"
        "comm = MPI.COMM_WORLD.Split(rank // 2)\n"
        "result = simulate(Particle(5, 2), 500, duration=1e4, seed=rank // 2, comm=comm)\n"
        "etas = MPI.COMM_WORLD.gather(result.cases[0]['eta'])\n"
        "print(*etas or ())\n"
    )
    found = [float(word) for word in HERE.run(program=program, ranks=3).stdout.split()]
    runs = [simulate(Particle(5, 2), 500, duration=1e4, seed=seed) for seed in (0, 0, 1)]
    assert found == [run.cases[0]["eta"] for run in runs]


@pytest.mark.parametrize("function", [simulate, solve])
def test_help_shows_every_key_with_its_type_and_default(function):
    parameters = inspect.signature(function, eval_str=True).parameters
    assert set(parameters) == {*Card.key_names(), "comm", "fresh"}
    assert all(f"\n    {name}: " in inspect.getdoc(function) for name in parameters)
    defaults = {name: parameters[name].default for name in Card.key_names()}
    plain = {"particle": {"lambda": 2}, "peclet": 1, "method": defaults["method"]}
    assert study_from_mapping(defaults | plain) == study_from_mapping(plain)


def test_keywords_may_be_spelt_as_on_a_card():
    assert solve(Particle(2), Pe=3, realisations=8).cases[0]["peclet"] == 3
    with pytest.raises(InputError, match="twice"):
        solve(Particle(2), 3, Pe=3)


def test_a_particle_given_by_sizes_knows_its_ratios():
    lath = Particle(length="120 nm", width="30 nm", thickness="10 nm")
    assert (lath.lam, lath.kappa) == (12, 3)
    assert np.array_equal(lath.resistance, Particle(lath.lam, lath.kappa).resistance)
    assert replace(lath, length="60 nm").lam == 6
    assert replace(Particle(semi_axes=["1 nm"] * 3), semi_axes=["1 nm", "2 nm", "4 nm"]).kappa == 2
    assert lath == eval(repr(lath)) == pickle.loads(pickle.dumps(lath)) == Particle(**asdict(lath))
    assert repr(Particle(5)) == "Particle(lam=5, kappa=None, semi_axes=None)"


@pytest.mark.parametrize("kind", [list, iter, np.array, pd.Series, pd.Index, xr.DataArray])
def test_any_iterable_serves_as_a_list(kind):
    study = study_from_mapping(card_keys(Particle(kind([3, 2])), {"peclet": kind([1.0, 0.5])}))
    found = [(case.lam, case.peclet) for case in study.cases]
    assert found == [(2, 0.5), (2, 1), (3, 0.5), (3, 1)]
    sizes = {"table": kind([10.0, 30.0, 20.0]), "unit": "nm"}
    assert Particle(length=sizes, diameter="2 nm").lam == 10


def test_measured_sizes_from_python():
    frame = pd.DataFrame({"L [nm]": [100, 300], "diameter [nm]": [4, 6]})
    rods = Particle(length={"table": frame, "column": "L"}, diameter={"table": frame})
    disks = Particle(diameter={"table": pint.Quantity(np.array([1.0, 3]), "um")}, thickness="2 nm")
    assert (rods.lam, disks.kappa) == (40, 1000)
    card = card_keys(None, {"mixture": [(rods, 0.75), (disks, 0.25)], "peclet": 1})
    first, second = study_from_mapping(card).cases[0].sample.populations
    assert first.sizes[0].source == first.sizes[1].source and second.share == 0.25
    with pytest.raises(InputError, match="several shapes"):
        _ = rods.zero_shear_viscosity
