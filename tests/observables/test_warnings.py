"""Each kind of warning that holds for either method."""

from dataclasses import replace

import pytest
from observables.answers import moments, result_for, walked

from hpcsim import InputError, Particle, simulate, solve
from hpcsim.model.caveat import Caveat
from hpcsim.model.study import Case, Study
from hpcsim.observables.results import case_result

ROD = Particle(length="200 nm", diameter="20 nm")
DISK = Particle(diameter="200 nm", thickness="20 nm")
SPHERE = Particle(length="50 nm", diameter="50 nm")
LAB = {"viscosity": "1 mPa s", "temperature": "295 K", "shear_rate": "1e4 1/s"}


def kinds(case):
    assert case["warnings"] == [str(each) for each in case.caveats]
    return [each.kind for each in case.caveats]


def test_a_cylinder_is_dilute_up_to_half_as_much_again_as_the_ellipsoid():
    cylinder = Particle(length="200 nm", diameter="20 nm", shape="cylinder")
    assert kinds(solve(ROD, volume_fraction=1.4e-3, **LAB)[0]) == ["not dilute"]
    assert kinds(solve(cylinder, volume_fraction=1.4e-3, **LAB)[0]) == []
    assert "about 0.0015" in solve(cylinder, volume_fraction=1.6e-3, **LAB).warnings()[0]


@pytest.mark.parametrize(
    ("mixture", "expected"),
    [
        ([(ROD, 0.5), (DISK, 0.5)], ["rods and disks"]),
        ([(ROD, 0.999), (DISK, 0.001)], []),
        ([(SPHERE, 0.5), (DISK, 0.5)], []),
    ],
)
def test_rods_among_disks_are_warned_of(mixture, expected):
    assert kinds(solve(mixture=mixture, **LAB)[0]) == expected


def test_a_mean_over_a_startup_is_warned_of_and_is_no_flow_curve():
    keys = {"shear_over_diffusion": [300, 1000, 3000], "startup": {"until": 5}}
    result = simulate(Particle(10), realizations=16, **keys)
    assert all("mean over start-up" in kinds(case) for case in result)
    assert [type(each) for each in result["warnings"]] == [list] * 3
    assert "not steady" in result._repr_html_()
    with pytest.raises(InputError, match="not steady"):
        result.plot("flow-curve")
    with pytest.raises(InputError, match="not steady"):
        result.plot("alignment")


def test_noise_and_cases_that_wait_have_their_kinds():
    study = Study((Case(5, 1, 1.0),))
    assert kinds(result_for(study, lambda case: walked(moments(), 1))[0]) == ["mostly noise"]
    for method, kind in (("walkers", "no samples"), ("solver", "not solved")):
        assert kinds(case_result(replace(study, method=method), study.cases[0], [])) == [kind]


def test_the_warnings_of_a_card_are_in_every_case_and_each_is_shown_once():
    skipped = Caveat("path skipped", "Path {name} is left out.")
    cases = tuple(Case(5, 1, peclet) for peclet in (1.0, 2.0, 3.0))
    study = Study(cases, warnings=tuple(skipped(name=name) for name in "abcde"))
    result = result_for(study, lambda case: walked(moments([0, 0, 0, 0, 0, 3]), 0))
    assert all(kinds(case) == ["path skipped"] * 5 for case in result)
    assert result.warnings() == [f"all 3 cases: Path {name} is left out." for name in "abcde"]
