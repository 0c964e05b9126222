"""The solver's distribution of orientations, on every route, before any matching to the moments."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import eval_legendre

from hpcsim.card import study_from_mapping
from hpcsim.model.jeffery import observe
from hpcsim.model.moments import BROWNIAN, ISOTROPIC
from hpcsim.spectral import method
from hpcsim.spectral.transient import routes

CELLS = {"phi": 24, "cos_theta": 16, "psi": 16}
SKEW = [[0.3, 0.9, -0.2], [0.1, -0.5, 0.4], [-0.3, 0.2, 0.2]]
STEPS = {"steps": [{"duration": 2, "rate": 1}, {"duration": 1, "rate": -0.5}]}
CYCLE = {"oscillation": {"strain": 1.5}}


def solved(lam, kappa, peclet, **keys):
    keys |= {"particle": {"lambda": lam, "kappa": kappa}, "peclet": peclet, "method": "solver"}
    study = study_from_mapping(keys | {"distribution": CELLS})
    ((_, answer),) = method.answer(study, study.cases[0])
    assert answer.details["distribution_converged"]
    return study, answer


def check_moments(study, answer):
    (case,) = study.cases
    curve = answer.curves.get("transient")
    moments = (answer.steady or curve.last()).mean
    axes, weights, deviations = answer.orientations.nodes(4)
    found = weights @ observe(case.body, case.flow_at(curve.time[-1] if curve else 0), axes)
    found[6:] -= np.tile(ISOTROPIC, 2)
    expected = np.delete(moments, BROWNIAN)
    assert np.allclose(axes @ axes.swapaxes(1, 2), np.eye(3))
    assert abs(found[:6] - expected[:6]).max() <= 1e-4 * abs(expected[:6]).max()
    assert abs(found[6:] - expected[6:]).max() < 2e-5
    assert abs(deviations.sum(axis=1)).max(initial=0) < 1e-5
    return axes, weights


@pytest.mark.parametrize(
    ("lam", "kappa", "peclet", "keys"),
    [
        (10, 1, 30, {}),
        (10, 10, 3, {"flow": {"gradient": SKEW}}),
        (100, 1, 1e4, {}),
        (10, 1, 1e4, {"flow": "uniaxial"}),
        (3, 2, 2, {}),
        (3, 2.8, 0.5, {"flow": {"gradient": SKEW}}),
        (1, 1, 5, {}),
        (3, 2, 0, {}),
        (5, 1, 2, {"protocol": STEPS}),
        (5, 5, 2, {"protocol": {"steps": [{"duration": 4, "rate": 0}]}, "initial": "steady"}),
        (3, 2, 0.5, {"protocol": STEPS}),
        (5, 5, 0.3, {"protocol": CYCLE}),
    ],
)
def test_nodes_give_the_moments(lam, kappa, peclet, keys):
    check_moments(*solved(lam, kappa, peclet, **keys))


@pytest.mark.validation
@pytest.mark.parametrize(
    ("route", "kappa", "protocol", "flow"),
    [
        ("sparse", 1, STEPS, "shear"),
        ("moving frame", 1, STEPS, {"gradient": SKEW}),
        ("moving frame", 5, STEPS, "shear"),
        ("moving frame", 1, CYCLE, "shear"),
    ],
)
def test_the_routes_end_in_the_same_distribution(route, kappa, protocol, flow, monkeypatch):
    def sharp_mean(answer):
        axes, weights, _ = answer.orientations.nodes(8, spin=False)
        return weights @ (axes[:, answer.orientations.spin_axis] @ [0.8, 0.48, 0.36]) ** 8

    _, usual = solved(5, kappa, 0.5, protocol=protocol, flow=flow)
    monkeypatch.setattr(routes, "choose_routes", lambda *_: [routes.Route(route)])
    study, answer = solved(5, kappa, 0.5, protocol=protocol, flow=flow)
    check_moments(study, answer)
    assert sharp_mean(answer) == pytest.approx(sharp_mean(usual), rel=1e-4)
    assert abs(answer.density - usual.density).max() < 0.01 * usual.density.max()


@pytest.mark.parametrize("degree", [10, 40, 120])
def test_high_harmonics_in_extension_are_boltzmanns(degree):
    study, answer = solved(10, 1, 3, flow="uniaxial")
    (case,) = study.cases
    rates, directions = np.linalg.eigh(case.body.drift(case.flow.gradient, 2))
    exponent = (rates[2] - rates[0]) / (2 * case.body.diffusivity(case.peclet)[1])

    def integral(degree):
        return quad(lambda x: eval_legendre(degree, x) * np.exp(exponent * (x * x - 1)), 0.5, 1)[0]

    axes, weights, deviations = answer.orientations.nodes(degree, spin=False)
    values = eval_legendre(degree, axes[:, 2] @ directions[:, 2])
    error = abs(weights @ values - integral(degree) / integral(0))
    assert error < min(1e-5, 1e-6 + abs(deviations @ values).sum())
