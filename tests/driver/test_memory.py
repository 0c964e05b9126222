"""A result of the solver that would not fit is refused before any work, and only such a one."""

import re
import resource
import shutil

import pytest
from launching import HERE, slow, write_card

from hpcsim import InputError, Particle, simulate, solve
from hpcsim.card import read_card
from hpcsim.driver import forecast, memory
from hpcsim.driver.job import run_study
from hpcsim.runs import Run
from hpcsim.spectral import method

ROD = {"particle": {"lambda": 5}, "method": "solver", "peclet": [1, 2]}
HUGE = ROD | {
    "peclet": {"from": 1, "to": 10, "points": 10_000},
    "startup": {"until": 100, "every": 0.001},
}
CURVE = {"startup": {"until": 2, "every": 0.001}}
SAMPLE = {
    "particle": {"length": {"lognormal": {"mean": "400 nm", "std": "30%"}}, "diameter": "20 nm"},
    "solver": {"tolerance": 1e-3},
}
STOP = {"steps": [{"duration": 2, "rate": 0}], "every": 0.001}


@pytest.fixture
def one_gigabyte(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1000")


@pytest.mark.parametrize(
    "keys",
    [
        CURVE,
        {"initial": "steady", "protocol": STOP},
        {"distribution": True},
        slow(CURVE | {"flow": "planar"}),
        slow(CURVE | {"particle": {"lambda": 3, "kappa": 2}}),
        slow(CURVE | {"flow": [[0, 1, 0], [0, 0, 1], [0.5, 0, 0]]}),
        slow(CURVE | SAMPLE),
        slow({"distribution": True} | SAMPLE),
        slow({"protocol": {"oscillation": {"strain": ["linear", 1]}, "every": 0.001}}),
    ],
)
def test_the_estimate_is_the_size_of_the_file(tmp_path, keys):
    run = Run(read_card(write_card(tmp_path, ROD | keys)))
    size = forecast.answers_size(run, list(range(len(run.study.cases))))
    run_study(lambda: run.study)
    assert memory.file_bytes(run, size) == pytest.approx((tmp_path / "card.h5").stat().st_size, 0.2)


@pytest.mark.parametrize("particle", [{"lambda": 5}, {"lambda": 5, "kappa": 2}])
def test_the_estimate_includes_the_harmonics_of_a_distribution(tmp_path, particle):
    def estimate(**keys):
        card = ROD | {"particle": particle, "peclet": 2} | keys
        run = Run(read_card(write_card(tmp_path, card)))
        return run, forecast.answers_size(run, [0])

    _, plain = estimate()
    run, whole = estimate(distribution=True)
    ((_, answer),) = method.answer(run.study, run.study.cases[0])
    added = whole.file - plain.file - whole.densities
    assert 0.4 < added / answer.orientations.nbytes < 2.5


@pytest.mark.usefixtures("one_gigabyte")
@pytest.mark.parametrize(
    "keys",
    [
        {"startup": HUGE["startup"]},
        {"distribution": True},
        {"startup": HUGE["startup"], "method": "auto"},
        {"protocol": {"steps": [{"duration": 100}], "every": 0.001}},
    ],
)
def test_python_refuses_too_large_a_result(keys):
    with pytest.raises(InputError, match=r"too large: .* GB of memory, and SLURM's --mem allows"):
        simulate(Particle(5), list(range(1, 401)), **{"method": "solver"} | keys)


@pytest.mark.usefixtures("one_gigabyte")
def test_the_particles_of_a_sample_count():
    keys = {"peclet": list(range(1, 61)), "distribution": True}
    with pytest.raises(InputError, match="too large"):
        solve(Particle(**SAMPLE["particle"]), **keys)


def test_a_result_is_refused_only_if_its_disk_cannot_hold_it(tmp_path, monkeypatch):
    """The file takes 6.6 MB."""
    usage, output = shutil.disk_usage(tmp_path), tmp_path / "new" / "run.h5"
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=6e6))
    with pytest.raises(InputError, match=r"would take about 6.\d+ MB, and 6 MB are free"):
        solve(Particle(5), [1, 2], distribution=True, output=output)
    assert not output.exists()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=7e6))
    assert solve(Particle(5), [1, 2], distribution=True, output=output).complete


def within(megabytes):
    return lambda: resource.setrlimit(resource.RLIMIT_AS, (megabytes * 2**20,) * 2)


@pytest.mark.validation
def test_check_tells_the_size_and_ulimit_is_heeded(tmp_path):
    card = write_card(tmp_path, HUGE)
    checked = HERE.run("check", card, preexec_fn=within(4000))
    assert "the result takes 136 GB" in checked.stdout and "would be refused" in checked.stderr
    walkers = write_card(tmp_path, ROD, "walkers", method="walkers", realizations=50_000_000)
    for words in ([card], ["solve", card], [card, "--set", "method=auto"], [walkers]):
        log = HERE.run(*words, status=2, preexec_fn=within(4000)).stderr
        assert re.fullmatch(r"error: .* GB of memory, and ulimit -v allows 4.19 GB.*\n", log)
    assert not list(tmp_path.glob("*.h5*"))
    HERE.run(write_card(tmp_path, ROD | CURVE), preexec_fn=within(1500))


@pytest.mark.validation
@pytest.mark.usefixtures("one_gigabyte")
def test_all_ranks_refuse_together(tmp_path):
    log = HERE.run(write_card(tmp_path, HUGE), ranks=2, status=2).stderr
    assert log.count("too large") == 1 and "Traceback" not in log
