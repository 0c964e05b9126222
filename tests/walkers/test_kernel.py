import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from launching import ROOT

from hpcsim import HpcsimError
from hpcsim.compiled import cache, native
from hpcsim.compiled.compilation import TESTED_VERSIONS, machine_code
from hpcsim.compiled.processor import Processor, host
from hpcsim.model.flow import SHEAR, Flow
from hpcsim.model.jeffery import angular_velocity, matrix_from_quaternion, observe
from hpcsim.model.study import Case
from hpcsim.walkers import kernel_data, langevin_step
from hpcsim.walkers.ensemble import Span, Walkers, starts
from hpcsim.walkers.kernel_data import (
    CUBIC,
    MAX_BLOCKS,
    NARROW,
    QUANTITIES,
    WIDE,
    Variant,
    block_length,
    coefficients,
)
from hpcsim.walkers.runner import StepProgram, Tile, by_walker, discrepancy, kernel_noise

DOUBLE = Variant("rk4-split", "double", shear=True, newton_norm=False)
SINGLE = Variant("rk4-split", "single", shear=True, newton_norm=True)
EULER = replace(DOUBLE, scheme="euler-maruyama")
EULER_PROGRAM, DOUBLE_PROGRAM = StepProgram(EULER), StepProgram(DOUBLE)
ARM = Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "")
CASE = Case(10, 2, 3000)


def new_walkers(count, case=CASE):
    sums = np.zeros((count, QUANTITIES)), np.zeros((count, MAX_BLOCKS, QUANTITIES))
    state = *starts(1, case, range(count), None), np.zeros(count, np.int64)
    return Walkers(Span((0, 0), 0, count), *state, *sums, np.zeros((0, 0, 4)))


def advance(variant, walkers, members, samples, skipped=0, dt=1.0, steps=3, case=CASE):
    """The quaternions [member, sample, 4]."""
    tile = Tile(variant, native.load(machine_code(StepProgram(variant), host())))
    lanes = np.full((1, tile.width), -1)
    lanes[0, : len(members)] = members
    row = coefficients(case.body, SHEAR, case.body.diffusivity(case.peclet), dt, variant.scheme)
    table, skipped = np.tile(row, (tile.width, 1)), np.full(len(walkers.span), skipped)
    return by_walker(tile.advance(walkers, lanes, table, skipped, steps, samples, True), lanes)


def numpy_generator(state):
    generator = np.random.SFC64()
    generator.state = generator.state | {"state": {"state": np.array(state, np.uint64)}}
    return generator


def test_the_plain_step_has_the_papers_mean_and_covariance():
    case, dt = Case(3, 2, 0.1), 1e-6
    (q,), _ = starts(1, case, range(1), None)
    # These six values of the noise have mean 0 and unit covariance exactly.
    xi = np.sqrt(3) * np.vstack([np.eye(3), -np.eye(3)])
    changes = langevin_step(case.body, SHEAR, case.peclet, q, dt, xi) - q
    w, x, y, z = q
    g = np.array([[-x, w, z, -y], [-y, -z, w, x], [-z, y, -x, w]])
    omega = angular_velocity(case.body, SHEAR, matrix_from_quaternion(q))
    d = 1 / (case.peclet * case.body.resistance)
    mean = g.T @ omega / 2 - d.sum() * q / 4
    np.testing.assert_allclose(changes.mean(axis=0) / dt, mean, atol=1e-5)
    np.testing.assert_allclose(changes.T @ changes / 6 / dt, g.T @ np.diag(d) @ g / 2, atol=1e-5)


def test_the_kernel_takes_the_plain_step():
    case, dt, steps = Case(3, 2, 1), 0.05, 40
    walkers = new_walkers(NARROW, case)
    q = walkers.orientation.copy()
    for xi in kernel_noise(walkers.generator, steps):
        q = langevin_step(case.body, SHEAR, case.peclet, q, dt, xi)
    advance(EULER, walkers, range(NARROW), 1, dt=dt, steps=steps, case=case)
    np.testing.assert_allclose(walkers.orientation, q, rtol=0, atol=1e-13)


def test_a_short_step_of_the_default_scheme_is_two_plain_half_steps():
    # The flow moves q by about 5e-6 and a kick by 5e-4. The schemes differ by their product.
    case, dt = Case(3, 2, 1), 1e-5
    walkers = new_walkers(NARROW, case)
    q = walkers.orientation.copy()
    for xi in kernel_noise(walkers.generator, 2):
        q = langevin_step(case.body, SHEAR, case.peclet, q, dt / 2, xi)
    advance(DOUBLE, walkers, range(NARROW), 1, dt=dt, steps=1, case=case)
    np.testing.assert_allclose(walkers.orientation, q, rtol=0, atol=3e-8)


def test_the_kernels_two_forms_of_the_angular_velocity_are_jefferys():
    body, q = CASE.body, starts(1, CASE, range(20), None)[0]
    axes = matrix_from_quaternion(q)
    found = kernel_data.shear_turn(tuple(q.T), kernel_data.shear_coefficients(body))
    np.testing.assert_allclose(np.transpose(found), angular_velocity(body, SHEAR, axes), atol=1e-14)

    flow = Flow.from_gradient([[0.3, 0.9, -0.2], [0.1, -0.3, 0.4], [-0.3, 0.2, 0]])
    strain = flow.strain[[0, 1, 1, 2, 0], [0, 1, 2, 0, 1]]
    c = kernel_data.general_coefficients(body)
    found = kernel_data.general_turn(tuple(q.T), c, strain, flow.spin)
    np.testing.assert_allclose(np.transpose(found), angular_velocity(body, flow, axes), atol=1e-14)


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
    states = [starts(seed, case, range(n, n + 1), None)[1][0] for seed, case, n in keys]
    words = np.array([numpy_generator(state).random_raw(20_000) for state in states])
    assert len(np.unique(words)) == words.size
    correlations = np.corrcoef(words.astype(float)) - np.eye(len(keys))
    assert abs(correlations).max() < 4.5 / np.sqrt(20_000)


def test_kicks_about_the_three_axes_are_independent_and_bell_shaped():
    # In so short a step the flow does nothing, and a sample is two half kicks.
    case, dt = Case(3, 2, 1e-3), 1e-9
    walkers = new_walkers(NARROW, case)
    traces = [advance(DOUBLE, walkers, range(NARROW), 1000, 0, dt, 1, case) for _ in range(8)]
    axes = matrix_from_quaternion(np.concatenate(traces, axis=1))
    turns = (axes[:, 1:] @ axes[:, :-1].swapaxes(-1, -2)).reshape(-1, 3, 3)
    kicks = turns[:, [1, 2, 0], [2, 0, 1]] / np.sqrt(2 * case.body.diffusivity(case.peclet) * dt)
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
    stages = len(kernel_data.STRIDES)
    slopes = np.tri(stages) * kernel_data.SLOPE_SCALES
    rows = np.cumsum(np.array(kernel_data.STRIDES)[:, None] * slopes, axis=0)
    a, b = np.vstack([np.zeros(stages), rows[:-1]]), rows[-1]
    c = a.sum(axis=1)
    np.testing.assert_allclose(kernel_data.NODES, c, atol=1e-15)
    trees = [c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c]
    np.testing.assert_allclose([1 / (b @ t) for t in trees], [1, 2, 3, 6, 4, 8, 12, 24], 1e-13)


def test_initial_orientations_are_uniform():
    axes = matrix_from_quaternion(starts(1, CASE, range(20_000), None)[0])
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
    for name in ("orientation", "generator", "samples", "open_sums", "block_means"):
        assert getattr(together, name).tobytes() == getattr(apart, name).tobytes()


@pytest.mark.parametrize("count", [1, 31, 32, 33, 64, 1000])
def test_blocks_are_the_means_of_the_samples(count):
    walkers = new_walkers(2)
    trace = advance(DOUBLE, walkers, [0, 1], count + 5, skipped=5)
    samples = observe(CASE.body, SHEAR, matrix_from_quaternion(trace[1, 5:]))
    length = block_length(count)
    closed = count // length
    assert min(count, MAX_BLOCKS // 2) <= closed < MAX_BLOCKS
    expected = samples[: closed * length].reshape(closed, length, -1).mean(axis=1)
    np.testing.assert_allclose(walkers.block_means[1, :closed], expected, atol=1e-12)
    assert not walkers.block_means[1, closed:].any()
    rest = samples[closed * length :].sum(axis=0)
    np.testing.assert_allclose(walkers.open_sums[1], rest, atol=1e-11)


@pytest.mark.validation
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
            ARM,
            r"fml[as]\s+v\d+\.4s",
            r"fn?m(add|sub)\s+s\d",
        ),
    ],
    ids=["avx512", "avx2", "neon"],
)
def test_machine_code_is_packed(processor, packed, scalar):
    from hpcsim.compiled.codegen import assembly

    variant = replace(SINGLE, width=SINGLE.best_width(processor, 200))
    text = assembly(StepProgram(variant), processor)
    assert len(re.findall(packed, text)) > 150
    assert not re.search(scalar, text)
    if processor != ARM:
        # Vectors that are spilled to a stack that is not aligned straddle cache lines.
        assert re.search(r"andq\s+\$-64, %rsp", text)


@pytest.mark.validation
def test_cache_survives_damage_and_keeps_processors_apart(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCSIM_CACHE_DIR", str(tmp_path))
    cache.keep(EULER_PROGRAM, host(), code := bytes(range(256)))
    assert machine_code(EULER_PROGRAM, host()) == code
    assert not cache.cached_code(EULER_PROGRAM, ARM) and not cache.cached_code(
        DOUBLE_PROGRAM, host()
    )
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    assert not cache.cached_code(EULER_PROGRAM, host())
    monkeypatch.setenv("HPCSIM_CACHE_DIR", str(entry / "cannot be a folder"))
    cache.keep(EULER_PROGRAM, host(), code)
    assert machine_code(EULER_PROGRAM, host()) == code


@pytest.mark.validation
def test_the_trial_tells_one_kernel_from_another():
    assert discrepancy(DOUBLE, machine_code(DOUBLE_PROGRAM, host())) < 1
    assert discrepancy(DOUBLE, machine_code(EULER_PROGRAM, host())) > 100
    assert discrepancy(replace(DOUBLE, shear=False), machine_code(DOUBLE_PROGRAM, host())) > 100


@pytest.mark.validation
def test_numbas_settings_change_nothing(tmp_path, monkeypatch):
    expected = machine_code(EULER_PROGRAM, host())
    for name, value in {"DISABLE_JIT": 1, "OPT": 0, "DEBUGINFO": 1, "BOUNDSCHECK": 1}.items():
        monkeypatch.setenv(f"NUMBA_{name}", str(value))
    (settings := tmp_path / ".numba_config.yaml").write_text("disable_jit: 1")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HPCSIM_CACHE_DIR", str(settings / "cannot be a folder"))
    assert machine_code(EULER_PROGRAM, host()) == expected


@pytest.mark.validation
def test_a_kernel_that_fails_its_trial_is_refused_and_not_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCSIM_CACHE_DIR", str(tmp_path))
    # The compiler takes an unknown scheme for Euler's, and the trial for the other one.
    with pytest.raises(HpcsimError, match=f"differs from numpy.*numba=={TESTED_VERSIONS['numba']}"):
        machine_code(StepProgram(replace(DOUBLE, scheme="unknown")), host())
    assert not list(tmp_path.iterdir())


def test_a_worker_rank_imports_no_heavy_library():
    script = (
        "import sys, hpcsim.commands, hpcsim.driver.job;"
        "print(*{'numba', 'scipy', 'h5py', 'pydantic', 'matplotlib', 'pint'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT).strip() == b""
