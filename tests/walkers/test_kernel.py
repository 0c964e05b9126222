import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import ROOT
from numba import njit

from hpcsim.physics.flow import SHEAR
from hpcsim.physics.orientation import matrix_from_quaternion
from hpcsim.physics.rheology import observe
from hpcsim.study import Case
from hpcsim.walkers.kernel import codegen, native, runge_kutta
from hpcsim.walkers.kernel.blocks import MAX_BLOCKS, block_length
from hpcsim.walkers.kernel.cache import machine_code
from hpcsim.walkers.kernel.coefficients import CUBIC, coefficients
from hpcsim.walkers.kernel.processor import Processor, host
from hpcsim.walkers.kernel.sfc64 import sfc64
from hpcsim.walkers.kernel.tile import Tile
from hpcsim.walkers.kernel.variant import NARROW, WIDE, Variant
from hpcsim.walkers.partition import partition
from hpcsim.walkers.state import FIELDS, Walkers, start

DOUBLE = Variant("rk4-split", "double", shear=True, gentle=False)
SINGLE = Variant("rk4-split", "single", shear=True, gentle=True)
CASE = Case(10, 2, 3000)


def new_walkers(count, case=CASE, seed=1):
    walkers = Walkers.blank(count)
    for n in range(count):
        walkers.orientation[n], walkers.generator[n] = start(seed, case, n, None)
    return walkers


def advance(variant, walkers, members, samples, skipped=0, dt=1.0, steps=3, case=CASE):
    tile = Tile(variant, native.load(machine_code(variant, host())))
    members = np.array(members)
    table = np.tile(
        coefficients(case.shape, SHEAR, case.peclet, dt, variant.scheme), (len(members), 1)
    )
    return tile.advance(
        walkers, members, table, np.full(len(members), skipped), steps, samples, True
    )


def numpy_generator(state):
    generator = np.random.SFC64()
    generator.state = generator.state | {"state": {"state": np.array(state, np.uint64)}}
    return generator


def test_generator_gives_numpys_sfc64_output():
    state = tuple(np.random.SFC64(2024).state["state"]["state"])
    expected = numpy_generator(state).random_raw(50)
    step = njit(lambda state: sfc64(state))
    for word in expected:
        found, state = step(tuple(map(np.uint64, state)))
        assert found % 2**64 == word
        state = [part % 2**64 for part in state]


def test_every_lane_of_the_kernel_follows_numpys_sfc64():
    walkers = new_walkers(NARROW)
    generators = [numpy_generator(state) for state in walkers.generator]
    advance(DOUBLE, walkers, range(NARROW), samples=25, steps=3)
    for generator, state in zip(generators, walkers.generator, strict=True):
        generator.random_raw(25 * 4)
        assert (generator.state["state"]["state"] == state).all()


def test_neighbouring_streams_share_no_noise():
    keys = [(1, CASE, 0), (2, CASE, 0), (1, CASE, 1), (2, CASE, 1), (1, Case(10, 3, 3000), 0)]
    keys += [(1, Case(10, 2, 3001), 0), (1, Case(11, 2, 3000), 0)]
    words = np.array([numpy_generator(start(*key, None)[1]).random_raw(20_000) for key in keys])
    assert len(np.unique(words)) == words.size
    correlations = np.corrcoef(words.astype(float)) - np.eye(len(keys))
    assert abs(correlations).max() < 4.5 / np.sqrt(20_000)


def test_kicks_about_the_three_axes_are_independent_and_bell_shaped():
    # In so short a step the flow does nothing, and a sample is two half kicks.
    case, dt = Case(3, 2, 1e-3), 1e-9
    walkers = new_walkers(NARROW, case)
    axes = [
        matrix_from_quaternion(np.moveaxis(trace, 1, 2))
        for trace in (
            advance(DOUBLE, walkers, range(NARROW), 1000, dt=dt, steps=1, case=case)
            for _ in range(8)
        )
    ]
    turns = np.concatenate([a[1:] @ a[:-1].swapaxes(-1, -2) for a in axes]).reshape(-1, 3, 3)
    kicks = turns[:, [1, 2, 0], [2, 0, 1]] / np.sqrt(2 * case.shape.diffusivity(case.peclet) * dt)
    error = 1 / np.sqrt(len(kicks))
    assert abs(kicks.mean(axis=0)).max() < 4 * error
    assert abs(np.cov(kicks.T) - np.eye(3)).max() < 6 * error
    assert abs(np.corrcoef(kicks.T**2) - np.eye(3)).max() < 4 * error
    assert abs((kicks**4).mean(axis=0) - 3).max() < 40 * error


def test_cubic_gives_a_gaussians_kurtosis():
    u, weights = np.polynomial.legendre.leggauss(8)
    second, fourth = ((u + CUBIC * u**3) ** power @ weights / 2 for power in (2, 4))
    assert fourth / second**2 == pytest.approx(3, rel=1e-13)


def test_runge_kutta_meets_the_conditions_of_order_four():
    stages = len(runge_kutta.STRIDES)
    slopes = np.tri(stages) * runge_kutta.SLOPE_SCALES
    rows = np.cumsum(np.array(runge_kutta.STRIDES)[:, None] * slopes, axis=0)
    a, b = np.vstack([np.zeros(stages), rows[:-1]]), rows[-1]
    c = a.sum(axis=1)
    trees = [c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c]
    np.testing.assert_allclose([1 / (b @ t) for t in trees], [1, 2, 3, 6, 4, 8, 12, 24], 1e-13)


def test_initial_orientations_are_uniform():
    axes = matrix_from_quaternion(new_walkers(20_000).orientation)
    for power, expected in ((1, 0), (2, 1 / 3), (4, 1 / 5)):
        values = axes**power
        assert (abs(values.mean(axis=0) - expected) < 4 * values.std(axis=0) / 20_000**0.5).all()


def test_a_walkers_bits_depend_on_neither_lane_nor_width_nor_slicing():
    together, apart = new_walkers(WIDE), new_walkers(WIDE)
    advance(replace(SINGLE, width=WIDE), together, range(WIDE), 1000, skipped=9)
    for members in ([31], range(30, 14, -1), range(15)):
        advance(SINGLE, apart, members, 7, skipped=9)
    advance(SINGLE, apart, range(3, 19), 500, skipped=9)
    advance(SINGLE, apart, range(11, 27), 93, skipped=9)
    for member in range(WIDE):
        advance(SINGLE, apart, [member], 1000 - int(apart.samples[member]), skipped=9)
    for name in FIELDS:
        assert getattr(together, name).tobytes() == getattr(apart, name).tobytes()


@pytest.mark.parametrize("count", [1, 31, 32, 33, 64, 1000])
def test_blocks_are_the_means_of_the_samples(count):
    walkers = new_walkers(2)
    trace = advance(DOUBLE, walkers, [0, 1], count + 5, skipped=5)
    samples = observe(CASE.shape, SHEAR, matrix_from_quaternion(trace[5:, :, 1]))
    length = block_length(count)
    closed = count // length
    assert min(count, MAX_BLOCKS // 2) <= closed < MAX_BLOCKS
    expected = samples[: closed * length].reshape(closed, length, -1).mean(axis=1)
    np.testing.assert_allclose(walkers.block_means[1, :closed], expected, atol=1e-12)
    assert not walkers.block_means[1, closed:].any()
    rest = samples[closed * length :].sum(axis=0)
    np.testing.assert_allclose(walkers.open_sums[1], rest, atol=1e-11)


@pytest.mark.parametrize(
    ("processor", "packed", "scalar"),
    [
        (
            Processor("x86_64-unknown-linux-gnu", "skylake-avx512", ""),
            r"vfn?m(add|sub)\d+ps.*zmm",
            r"vfn?m(add|sub)\d+ss",
        ),
        (
            Processor("x86_64-unknown-linux-gnu", "haswell", ""),
            r"vfn?m(add|sub)\d+ps.*ymm",
            r"vfn?m(add|sub)\d+ss|zmm",
        ),
        (
            Processor("aarch64-unknown-linux-gnu", "neoverse-n1", ""),
            r"fml[as]\s+v\d+\.4s",
            r"fn?m(add|sub)\s+s\d",
        ),
    ],
    ids=["avx512", "avx2", "neon"],
)
def test_machine_code_is_packed(processor, packed, scalar):
    text = codegen.assembly(SINGLE, processor)
    assert len(re.findall(packed, text)) > 150
    assert not re.search(scalar, text)


def test_cache_survives_damage_and_keeps_processors_apart(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCSIM_CACHE_DIR", str(tmp_path))
    variant = replace(DOUBLE, scheme="euler-maruyama")
    code = machine_code(variant, host())
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    assert len(machine_code(variant, host())) == len(code)
    assert machine_code(variant, Processor("aarch64-unknown-linux-gnu", "generic", "")) != code
    assert len(list(tmp_path.iterdir())) == 2
    monkeypatch.setenv("HPCSIM_CACHE_DIR", str(entry / "cannot be a folder"))
    assert len(machine_code(variant, host())) == len(code)


def test_a_worker_rank_imports_no_heavy_library():
    script = (
        "import sys, hpcsim.commands, hpcsim.driver.job;"
        "print(*{'numba', 'scipy', 'h5py', 'pydantic', 'matplotlib', 'pint'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT).strip() == b""


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(st.integers(1, 300), st.floats(1, 1e4), st.integers(0, 2)), min_size=1, max_size=8
    ),
    st.integers(1, 300),
)
def test_partition_deals_every_walker_once_and_evenly(cases, ranks):
    counts, prices, kinds = zip(*cases, strict=True)
    costs, kinds = np.repeat(prices, counts), np.repeat(kinds, counts)
    hands = partition(costs, kinds, ranks)
    assert len(hands) == ranks
    assert sorted(np.concatenate(hands)) == list(range(len(costs)))
    busiest = max(costs[hand].sum() for hand in hands) / NARROW
    assert busiest <= costs.sum() / NARROW / ranks + 3.01 * costs.max()


def test_lanes_stay_filled_with_few_walkers_a_rank():
    hands = partition(np.repeat(np.linspace(1, 1.1, 20), 200), np.zeros(4000, int), 256)
    assert np.mean([min(len(hand), NARROW) for hand in hands if len(hand)]) > 0.95 * NARROW
