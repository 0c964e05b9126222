"""The table of fields against real results, and against the manual."""

import csv
import io
import json

import pytest

from hpcsim import Particle, solve
from hpcsim.observables.fields import FIELDS
from tools import fields

LAB = {"viscosity": "1 mPa s", "temperature": "295 K", "volume_fraction": 1e-5}
LIGHT = {"wavelength": "633 nm", "path_length": "1 mm", "polariser": "45 deg"}
LAB |= {"optics": {"particle_index": 1.57, "solvent_index": 1.33} | LIGHT}
MIXTURE = [
    (Particle(length="90 nm", diameter="30 nm"), 0.6),
    (Particle(length="60 nm", diameter="20 nm"), 0.4),
]
ADDED = {"shape", "view", "x", "y", "z"}
ADDED |= {f"order_parameter_{axis}{end}" for axis in "xyz" for end in ("", "_err")}
ADDED |= {f"{name}{end}" for name in ("retardance", "transmission") for end in ("", "_err")}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """Of two paths, only the second is an extension, and so has more fields."""
    folder = tmp_path_factory.mktemp("paths")
    (folder / "paths.csv").write_text(
        "path,t [s],x [m],y [m],dudx [1/s],dudy [1/s],dvdx [1/s],dvdy [1/s]\n"
        "a,0,0,1,0,1e4,0,0\na,1e-4,2,1,0,1e4,0,0\nb,0,0,3,1e4,0,0,-1e4\nb,1e-4,4,3,1e4,0,0,-1e4\n"
    )
    protocol = {"table": folder / "paths.csv", "every": "0.05 ms"}
    solve(mixture=MIXTURE, protocol=protocol, output=folder / "run.h5", **LAB)
    return folder / "run.h5"


def assert_added_names_come_last(names):
    is_added = [name in ADDED for name in names]
    assert any(is_added) and is_added == sorted(is_added)


def test_the_page_of_fields_is_current():
    assert fields.PAGE.read_text(encoding="utf-8") == fields.page(), "run python -m tools.fields"


def test_the_table_has_exactly_the_fields_that_results_have(path, command):
    case = json.loads(command("show", path, "--json").out)["cases"][1]
    found = {*case.pop("transient"), *case.pop("components")[0], *case}
    cycle = {"protocol": {"oscillation": {"strain": "linear"}}, "frequency": "1 Hz"}
    found |= set(solve(MIXTURE[0][0], **cycle, **LAB)[0])
    found |= set(solve(Particle(2), peclet=0.1, distribution=True)[0])
    found |= set(solve(Particle(2), peclet=0.1, cell="slit")[0])
    found.add("path_length")  # only a beam through a mesh has it
    assert {name.removesuffix("_err") for name in found} == set(FIELDS) - {"suspension_stress_xy"}


def test_added_fields_follow_all_released_ones(path, command):
    for case in json.loads(command("show", path, "--json").out)["cases"]:
        for fields_of in (case, case["transient"], case["components"][0]):
            assert_added_names_come_last(fields_of)
    for listing in ([], ["--series"], ["--components"]):
        header = command("show", path, "--csv", *listing).out.partition("\n")[0].split(",")
        assert "eta_extensional" in header
        assert_added_names_come_last(header)


def test_positions_come_back_and_chosen_columns_are_those_of_the_whole(path, command):
    def rows(*options):
        printed = command("show", path, "--csv", "--series", "--units", *options).out
        return list(csv.DictReader(io.StringIO(printed)))

    whole = rows()
    assert [float(row["x [m]"]) for row in whole] == pytest.approx([0, 1, 2, 0, 2, 4])
    assert [float(row["y [m]"]) for row in whole] == [1, 1, 1, 3, 3, 3]
    for columns in ("x,order_parameter", "n3n3_xy,eta_total_err", "birefringence_err,n1"):
        for few, every in zip(rows("--columns", columns), whole, strict=True):
            assert len(few) == 2
            for name, value in few.items():
                assert float(value) == pytest.approx(float(every[name]), rel=1e-12, abs=1e-18)
