import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from observables.answers import WATER, curve_answer, made, moments, of_groups, walked

from hpcsim.model.caveat import Caveat
from hpcsim.model.flow import SHEAR, Flow
from hpcsim.model.jeffery import pack
from hpcsim.model.moments import ISOTROPIC, Answer, Curve, Moments
from hpcsim.model.protocol import History, Oscillation
from hpcsim.model.sample import LogNormal, Population, Sample
from hpcsim.model.study import Bins, Case, Component, Optics, Study
from hpcsim.observables.results import case_result, case_results, plain_fields

ROD = Case(10, 1, 1.0)
GLASS = Optics((1.57,) * 3, 1.33)


def director(degrees, order):
    """The traceless moments of a uniaxial ensemble about a direction in the xy plane."""
    n = np.array([math.cos(math.radians(degrees)), math.sin(math.radians(degrees)), 0])
    return order * (pack(np.outer(n, n)) - ISOTROPIC)


def exact(**tensors):
    return Answer("solver", Moments.exact(moments(**tensors)))


@pytest.mark.parametrize(("name", "method"), [("result", "walkers"), ("solver", "solver")])
def test_released_fields_come_first_in_their_order(name, method):
    released = json.loads((Path(__file__).parents[1] / f"format1/{name}.json").read_text())
    names = [field for field in released["cases"][0] if field != "startup"]
    options = {"lab": WATER, "optics": GLASS, "distribution": Bins()}
    case = made(Case(10, 2, 1.0, rate=5.0), walked(moments(), 0.1, method), **options)
    assert list(case)[: len(names)] == names
    assert all(type(v) in (float, int, bool, str, list) or v.ndim for v in case.values())


def test_linear_fields_have_the_standard_error_of_their_groups():
    groups = np.random.default_rng(0).standard_normal((50, 24))
    case = made(ROD, Answer("walkers", of_groups(groups), details={"realizations": 50}))
    stress = groups[:, :6] + groups[:, 6:12]
    for name, each in {"eta_total": stress[:, 5], "n2": stress[:, 1] - stress[:, 2]}.items():
        assert case[name] == pytest.approx(each.mean())
        assert case[f"{name}_err"] == pytest.approx(each.std(ddof=1) / math.sqrt(50))
    assert case["eta_std"] == pytest.approx(groups[:, 5].std(ddof=1))
    middle = groups[:, 16] + groups[:, 22]
    assert case.value("n2n2_xz_err") == pytest.approx(middle.std(ddof=1) / math.sqrt(50))


def test_stated_errors_replace_derived_ones_in_si_units_too():
    answer = replace(walked(moments(), 0.1, "solver"), stated_errors={"eta_total": np.array(7.0)})
    case = made(replace(ROD, rate=1.0), answer, lab=WATER)
    assert case["eta_total_err"] == 7 and case["suspension_viscosity_err"] == pytest.approx(7e-5)


@pytest.mark.parametrize(
    ("lam", "kappa", "angle", "order"), [(10, 1, 20, 0.6), (10, 9, 20, 0.6), (10, 10, -70, 0.3)]
)
def test_alignment_is_that_of_the_long_axis_or_of_the_normal_of_a_disk(lam, kappa, angle, order):
    case = made(Case(lam, kappa, 1.0), exact(long=director(20, 0.6), short=director(110, 0.3)))
    found = [case[name] for name in ("alignment_angle", "order_parameter", "anisotropy")]
    assert found == pytest.approx([angle, order, order])
    assert (case["order_parameter_short"], case["order_parameter_long"]) == pytest.approx(
        (0.3, 0.6)
    )


def test_an_angle_at_the_seam_has_a_small_error():
    case = made(ROD, walked(moments(long=director(-90, 0.5)), 1e-3))
    assert case["alignment_angle"] == 90
    assert case["alignment_angle_err"] == pytest.approx(math.degrees(1e-3 / 0.5), rel=0.4)


def test_optics_of_needles_and_of_spheres():
    aligned = exact(long=director(30, 1), short=director(30, -0.5))
    needle = made(Case(1e5, 1, 1.0), aligned, lab=WATER, optics=GLASS)
    # Wiener's form birefringence of parallel cylinders, to first order in the volume fraction.
    solvent, particle = 1.33**2, 1.57**2
    wiener = 0.01 * (particle - solvent) ** 2 / (particle + solvent) / (2 * 1.33)
    assert needle["birefringence"] == pytest.approx(wiener, rel=1e-6)
    assert needle["extinction_angle"] == pytest.approx(30)
    sphere = made(Case(1, 1, 1.0), walked(moments(), 0.1), lab=WATER, optics=GLASS)
    assert sphere["birefringence"] == sphere["birefringence_err"] == 0
    assert math.isnan(sphere["extinction_angle"])


@pytest.mark.parametrize("order", [0, 0.05, 0.5])
def test_error_bars_of_nonlinear_fields_cover(order):
    """Each time of the curve is an ensemble of its own: 400 of 1000 directions in 40 groups."""
    random = np.random.default_rng(2)
    n = random.standard_normal((40, 25, 400, 3))
    n[random.random(n.shape[:-1]) < order] = [math.sqrt(3), 1, 0]
    n /= np.linalg.norm(n, axis=-1, keepdims=True)
    groups = np.zeros((40, 400, 24))
    groups[..., 18:] = pack(np.einsum("gwti,gwtj->gtij", n, n)) / 25 - ISOTROPIC
    curves = {"startup": Curve(np.arange(400.0), of_groups(groups))}
    found = made(ROD, Answer("walkers", None, curves)).startup
    truths = {"order_parameter": order, "anisotropy": order} | (
        {"alignment_angle": 30} if order else {}
    )
    for name, truth in truths.items():
        z = abs(found[name] - truth) / found[f"{name}_err"]
        # Where the signal is a few times the noise, the bars err on the wide side.
        assert 0.6 < (z < 1).mean() < (0.9 if order == 0.05 else 0.78), name
        assert (z < 2).mean() > 0.91, name
    if not order:
        assert np.median(found["alignment_angle_err"]) > 45


def test_harmonics_and_moduli_of_a_known_cycle():
    cycle = Oscillation(SHEAR, 2.0)

    def stress(time):
        waves = [np.cos(time), np.sin(time), np.cos(3 * time), np.sin(3 * time)]
        shear = 2 * np.array([5, 1, 0.3, -0.2]) @ waves
        normal = np.outer(np.cos(time) ** 2, moments(hydrodynamic=[4, 0, 0, 0, 0, 0]))
        return normal + np.outer(shear, moments([0, 0, 0, 0, 0, 0.75], [0, 0, 0, 0, 0, 0.25]))

    asked, time = replace(ROD, protocol=cycle, rate=10.0), cycle.output_times(None)
    case = made(asked, curve_answer(time, stress), lab=WATER)
    expected = {"eta_prime": 5, "eta_double_prime": 1, "eta_prime_3": 0.3, "eta_total": 5}
    expected |= {"eta_double_prime_3": -0.2, "eta": 3.75, "n1": 2, "angular_frequency": 10}
    expected |= {"storage_modulus": 1e-2 * 0.01, "loss_modulus": 1e-2 * 1.05, "strain": 2}
    assert {name: case[name] for name in expected} == pytest.approx(expected)
    assert math.isnan(case.transient["eta_total"][32]) and "shear_rate" not in case
    assert math.isnan(made(asked, curve_answer(time[:50], stress))["eta_prime"])


def test_steps_use_the_strain_of_each_instant_and_end_with_the_case():
    planar = Flow.named("planar-extension").gradient
    gradients = np.repeat([2 * SHEAR.gradient, 0 * planar, -planar], 2, axis=0)
    steps = History(np.array([0.0, 1, 1, 2, 2, 3]), gradients)

    def spheres(time):
        gradient = steps.gradient(time)
        return np.array([moments(pack(2.5 * (each + each.T))) for each in gradient])

    asked, time = Case(1, 1, 1.0, protocol=steps), steps.output_times(1)
    case = made(asked, curve_answer(time, spheres))
    np.testing.assert_allclose(case.transient["eta_total"], [2.5, 2.5, math.nan, 2.5])
    np.testing.assert_allclose(case.transient["eta_extensional"], [math.nan] * 3 + [10])
    assert case["n1"] == pytest.approx(-10)
    unfinished = made(asked, curve_answer(time[:2], spheres))
    assert math.isnan(unfinished["n1"]) and len(unfinished.transient["n1"]) == 2


def rods_and_disks():
    sample = Sample((Population((LogNormal(1e-7, 5e-8), 2e-8), (0, 1, 1)),))
    case = Case(5, 1, 1.0, rate=3.0, sample=sample)
    study = Study((case,), lab=WATER, distribution=Bins(8, 4, 4))
    parts = []
    for axes, weight, coarse, eta, length in (
        ((1e-8, 1e-8, 1e-7), 0.75, 0.85, 10, 5),
        ((1e-9, 1e-8, 1e-8), 0.25, 0.15, 6, 3),
    ):
        mean = moments([0, 0, 0, 0, 0, eta], long=director(0, 0.8), short=director(90, 0.4))
        steady = Moments(mean, moments([0, 0, 0, 0, 0, 0.3])[None])
        curves = {"startup": Curve(np.arange(length), Moments.exact(np.tile(mean, (length, 1))))}
        density = np.full(study.grid(case).shape, float(eta))
        advice = Caveat("advice", "Use {eta}.")(eta=eta)
        answer = Answer("walkers", steady, curves, {"dt": 1 / eta}, (advice,), density)
        parts.append((Component(case.component("ellipsoid", axes), weight, coarse, axes), answer))
    return study, case, parts


def test_a_sample_adds_its_components_by_volume():
    study, asked, parts = rods_and_disks()
    case = case_result(study, asked, parts)
    assert (case["eta"], case["eta_err"]) == pytest.approx((9, math.hypot(0.3, 0.4, 9 * 3e-4)))
    assert case["anisotropy"] == pytest.approx(0.75 * 0.8 - 0.25 * 0.4)
    assert (case["sizes_by"], case["alignment_axis"], case["dt"]) == (
        "number",
        "long and short",
        0.1,
    )
    assert case.startup["eta"] == pytest.approx([9] * 3) and (case.distribution.density == 9).all()
    crowded, mixed, advice = case["warnings"]
    assert mixed.startswith("Disks are")
    assert f"take up {0.01 * (0.75 * 100 + 0.25 * 10):.3g} of" in crowded and advice == "Use 10."
    rod, disk = case.components
    assert (rod["share"], rod["eta"], disk["alignment_angle"]) == (0.75, 10, 90)
    assert disk["semi_axes"][0] == 1e-9 and len(rod.startup["time"]) == 5


def test_plain_fields_are_those_of_the_result():
    study, asked, parts = rods_and_disks()
    case = case_result(study, asked, parts)
    (plain,), (curve,) = (plain_fields(study, [(asked, parts)], name) for name in (None, "startup"))
    for name in ("eta_total", "order_parameter", "suspension_viscosity"):
        assert plain[name] == case[name] and (curve[name] == case.startup[name]).all()


def test_a_case_is_the_same_to_the_bit_alone_and_in_a_sweep():
    random, answered = np.random.default_rng(3), []
    for index in range(20):
        flow = Flow.from_gradient(SHEAR.gradient * (-1) ** index)
        case = Case(10, 1 + index % 10, 1.0, flow, rate=index - 9.5)
        answer = Answer("solver", of_groups(random.standard_normal((3 + index % 3, 24))))
        answered.append((case, [(Component(case), answer)] if index else []))
    study = Study(tuple(case for case, _ in answered), lab=WATER, optics=GLASS)
    for together, each in zip(case_results(study, answered), answered, strict=True):
        np.testing.assert_equal(together.fields, case_result(study, *each).fields)


def test_the_spread_in_a_curve_counts_the_walkers_behind_each_time():
    found = Moments(np.zeros((2, 24)), np.ones((1, 2, 24)))
    curves = {"startup": Curve(np.arange(2.0), found, realizations=np.array([9.0, 4.0]))}
    case = made(ROD, Answer("walkers", None, curves, {"realizations": 0}))
    assert case.startup["eta_std"].tolist() == [3, 2]
