"""The width of a tile can be chosen, and changes nothing but the speed."""

import numpy as np
import pytest

from hpcsim import HpcsimError, Particle, simulate
from hpcsim.compiled.processor import Processor, host
from hpcsim.walkers import runner
from hpcsim.walkers.kernel_data import REGISTERS_VARIABLE, Variant

SINGLE = Variant("rk4-split", "single", shear=True, newton_norm=True)
AVX2 = Processor("x86_64-unknown-linux-gnu", "znver3", "+avx,+avx2,-avx512f")
AVX512 = Processor("x86_64-unknown-linux-gnu", "icelake-server", "+avx,+avx2,+avx512f")


def test_the_width_follows_the_processor_the_work_and_the_user(monkeypatch):
    monkeypatch.delenv(REGISTERS_VARIABLE, raising=False)
    assert [SINGLE.best_width(AVX512, walkers) for walkers in (1, 31, 40, 200)] == [16, 16, 32, 48]
    assert SINGLE.best_width(AVX2, 200) == 16
    monkeypatch.setenv(REGISTERS_VARIABLE, "4")
    assert [SINGLE.best_width(each, 200) for each in (AVX2, AVX512)] == [32, 64]


@pytest.mark.parametrize("text", ["0", "48", "2.5", "wide"])
def test_a_bad_choice_is_refused(monkeypatch, text):
    monkeypatch.setenv(REGISTERS_VARIABLE, text)
    with pytest.raises(HpcsimError, match=REGISTERS_VARIABLE):
        simulate(Particle(3), 10, duration=10)


@pytest.mark.validation
def test_three_registers_of_avx512_give_the_same_bits(monkeypatch):
    """48 lanes are no power of two, so the groups of a tally start again within a tile."""
    widths = set()

    class Seen(runner.Tile):
        def __init__(self, variant, kernel):
            widths.add(variant.width)
            super().__init__(variant, kernel)

    def run():
        keys = {"realizations": 5003, "duration": 30, "precision": "single", "dt": 0.1}
        (case,) = simulate(Particle(5, 2), 10, startup={"until": 5}, **keys).cases
        return case["stress"], case["stress_err"], dict(case.startup)

    monkeypatch.setattr(runner, "Tile", Seen)
    monkeypatch.setenv(REGISTERS_VARIABLE, str(64 // host().register_bytes))
    narrow = run()
    assert widths == {16}
    monkeypatch.setattr(Variant, "best_width", lambda *_: 48)
    np.testing.assert_equal(run(), narrow)
    assert widths == {16, 48}
