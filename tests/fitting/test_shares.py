"""Fitted shares of a mixture, against linear least squares on the curves of its pure kinds."""

import json
from functools import cache

import numpy as np
import pytest

import hpcsim
from hpcsim.card import Document
from hpcsim.fitting.problem import problem_of

KINDS = [{"length": f"{length} nm", "diameter": "7 nm"} for length in (150, 300, 600)]
FREQUENCIES = np.geomspace(3, 3000, 8)
LAB = {"viscosity": "50 mPa s", "temperature": "295 K", "volume_fraction": 1e-5}
KEYS = [f"mixture.{index}.share" for index in range(3)]


@cache
def pure_curves():
    cycle = {"protocol": {"oscillation": {"strain": "linear"}}}
    rates = [f"{each} rad/s" for each in FREQUENCIES]
    solved = [hpcsim.solve(kind, angular_frequency=rates, **cycle, **LAB) for kind in KINDS]
    return np.transpose([each.array("storage_modulus") for each in solved])


def measured(shares, noise=0.01):
    exact = pure_curves()[:, : len(shares)] @ shares
    values = exact * (1 + noise * np.random.default_rng(1).normal(size=len(exact)))
    return {"angular_frequency": FREQUENCIES, "storage_modulus": values, "error": noise * exact}


def mixture(starts):
    return [kind | {"share": share} for kind, share in zip(KINDS, starts, strict=False)]


def fit(data, starts, vary, **keys):
    keys = {"starts": 1, "sensitivity": False} | keys
    return hpcsim.fit(None, data, vary, mixture=mixture(starts), **LAB, **keys)


def linear_fit(data, base, directions):
    """The shares base + directions @ t that fit best, and their covariance."""
    curves = pure_curves()[:, : len(base)] / data["error"][:, None]
    design = curves @ directions
    inverse = np.linalg.inv(design.T @ design)
    t = inverse @ design.T @ (data["storage_modulus"] / data["error"] - curves @ base)
    return base + directions @ t, directions @ inverse @ directions.T


ANY_OF_THREE = [0, 0, 1], [[1, 0], [0, 1], [-1, -1]]


@pytest.mark.parametrize(
    ("truth", "starts", "varied", "base", "directions"),
    [
        ([0.9, 0.1], ["70%", "30%"], [0], [0, 1], [[1], [-1]]),
        ([0.9, 0.1], [7, 3], [1, 0], [0, 1], [[1], [-1]]),
        ([0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0], [0, 0.75, 0.25], [[1], [-0.75], [-0.25]]),
        ([0.6, 0.3, 0.1], ["20%", 0.3, "50%"], [2, 0], *ANY_OF_THREE),
        ([0.6, 0.3, 0.1], [1, 1, 1], [0, 1, 2], *ANY_OF_THREE),
    ],
)
def test_shares_are_parts_of_the_whole(truth, starts, varied, base, directions):
    data = measured(truth)
    found = fit(data, starts, [KEYS[index] for index in varied])
    shares, covariance = linear_fit(data, np.array(base), np.array(directions))
    errors = np.sqrt(covariance.diagonal())
    assert not found.warnings
    assert found.degrees_of_freedom == len(FREQUENCIES) - len(directions[0])
    for index, each in zip(varied, found.parameters.values(), strict=True):
        value, error = shares[index], errors[index]
        assert each.value == pytest.approx(value, abs=0.05 * error)
        assert each.error == pytest.approx(error, rel=0.02)
        assert each.interval == pytest.approx(
            value + np.array([-1.96, 1.96]) * error, abs=error / 10
        )
        assert json.loads(found.to_json())["parameters"][KEYS[index]]["value"] == each.value
    expected = (covariance / np.outer(errors, errors))[np.ix_(varied, varied)]
    np.testing.assert_allclose(found.correlations, expected, atol=0.01)
    again = hpcsim.solve(**found.card)
    np.testing.assert_allclose(again.array("storage_modulus"), found.data[0].fitted, rtol=1e-4)
    assert not any("add up to" in str(note) for note in again._study.notes)


def test_an_absent_kind_gets_a_limit_and_spoils_no_other():
    found = fit(measured([0.7, 0.3, 0]), [1, 1, 1], KEYS)
    first, second, absent = found.parameters.values()
    for each, truth in ((first, 0.7), (second, 0.3)):
        assert not each.flag and abs(each.value - truth) < 3 * each.error < 0.05
    assert absent.flag == "not determined" and absent.interval[1] < 0.002
    assert "only an upper limit" in found.warnings[0]


def test_kinds_that_look_alike_are_not_determined():
    twins = [KINDS[0] | {"share": "70%"}, KINDS[0] | {"share": "30%"}]
    found = hpcsim.fit(None, measured([1.0]), KEYS[:2], mixture=twins, starts=1, **LAB)
    assert [each.flag for each in found.parameters.values()] == ["not determined"] * 2


def test_a_bound_holds_for_any_share_and_on_the_fitted_card():
    vary = {KEYS[0]: {}, KEYS[1]: {"min": 3.5}, KEYS[2]: {"max": "50%"}}
    found = fit(measured([0.55, 0.349, 0.101]), [2, 4, 4], vary)
    assert found.parameters[KEYS[1]].value == pytest.approx(0.35, abs=1e-4)
    assert [each.flag for each in found.parameters.values()] == ["", "at a bound", ""]
    assert sum(each.value for each in found.parameters.values()) == pytest.approx(1)
    assert found._problem.model.root["fit"]["vary"][KEYS[1]] == {"min": "35 %"}


def test_every_point_of_the_search_keeps_all_bounds_whichever_share_leads():
    bounds = np.array([(0.1, 0.5), (0.25, 0.6), (0.05, 0.45)])
    vary = {key: {"min": low, "max": high} for key, (low, high) in zip(KEYS, bounds, strict=True)}
    data = {"table": {"angular_frequency": [1, 2, 3], "storage_modulus": [1, 2, 3]}, "error": 1}
    data["units"] = {"angular_frequency": "rad/s", "storage_modulus": "Pa"}
    card = {"mixture": mixture([0.3, 0.3, 0.4]), "fit": {"vary": vary, "data": data}} | LAB
    model = problem_of(Document.from_mapping(card)).model
    assert list(model.shares_at(np.zeros(2)).values()) == pytest.approx([0.3, 0.3, 0.4])
    lows, highs = np.transpose([(each.low, each.high) for each in model.variables])
    for x in np.random.default_rng(0).uniform(lows, highs, (30, 2)):
        shares = np.array(list(model.shares_at(x).values()))
        assert (bounds[:, 0] <= shares).all() and (shares <= bounds[:, 1]).all()
        for key in model.keys:
            other = model.led_by(key)
            moved = other.converted(x, model)
            assert other.shares_at(moved) == pytest.approx(model.shares_at(x))
            assert key.value(moved[other.index(key)]) == pytest.approx(
                model.shares_at(x)[key.number]
            )


@pytest.mark.parametrize(
    ("starts", "vary", "message"),
    [
        ([1], KEYS[0], "its share is 100 %"),
        ([1, 0], KEYS[0], "mixture.1.share must be above 0"),
        ([7, 3], {KEYS[0]: {"max": 0.95}}, "70 % of the volume, must lie between"),
        ([7, 3], {KEYS[0]: {"max": "1 nm"}}, "is no share"),
        ([7, 3], {KEYS[0]: {"max": 7}, KEYS[1]: {"max": 3}}, "no room"),
    ],
)
def test_shares_that_cannot_be_fitted_are_refused(starts, vary, message):
    with pytest.raises(hpcsim.InputError, match=message):
        fit(measured([0.9, 0.1]), starts, vary)
