"""The values under tests/reference; its README names their sources."""

import csv
import json
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent / "reference"


def _rows(name):
    with open(FOLDER / name) as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


SINGLE_PARTICLE = json.loads((FOLDER / "single_particle.json").read_text())
STEADY_SHEAR = _rows("steady_shear.csv")
SLENDER_RODS = _rows("slender_rods.csv")
SPHEROID_ALIGNMENT = _rows("spheroid_alignment.csv")


def steady_row(lam, kappa, peclet):
    (row,) = (
        row
        for row in STEADY_SHEAR
        if (row["lambda"], row["kappa"], row["peclet"]) == (lam, kappa, peclet)
    )
    return row


def label(row):
    return "-".join(f"{row[key]:.10g}" for key in ("lambda", "kappa", "peclet") if key in row)


def assert_contains(found, expected):
    """Later versions may add fields, and word their warnings and definitions anew."""
    if isinstance(expected, dict):
        for key in expected.keys() - {"warnings", "viscosity_definition"}:
            assert_contains(found[key], expected[key])
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_contains(*pair)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-13)
    else:
        assert found == expected
