"""Export scattering patterns: the rings as a listing, and a detector's image for SasView.

SasView loads two-dimensional data from NIST's text format. That has a few lines of header, which
end with one that says "ASCII data", and then a row of Qx, Qy, I and its error for each pixel.
"""

import io
import os
from pathlib import Path

import numpy as np

from hpcsim import whole_files
from hpcsim.errors import InputError
from hpcsim.model import Array
from hpcsim.observables.case_result import CaseResult, identity
from hpcsim.observables.results import ResultData
from hpcsim.output.export import Listing, Rows

PIXELS = 128  # along each side of the image
UNITS = {"q": "1/m", "azimuth": "deg", "intensity": "m^3", "suspension_intensity": "1/m"}
_PER_ANGSTROM, _PER_CM = 1e10, 100.0  # in 1/m
_UNIT_CONTRAST = 1e14  # SasView's 10⁻⁶ Å⁻², in 1/m²
_MOST_FILES = 1000


def _with_patterns(result: ResultData) -> list[CaseResult]:
    """Select the cases that have a pattern, or say why none has."""
    if cases := [case for case in result if case.scattering]:
        return cases
    if result._study and result._study.scattering:
        raise InputError("the run has no patterns yet. Let it go on first.")
    raise InputError("this result has no patterns. Run its card with the key 'scattering'.")


def list_rings(result: ResultData) -> Listing:
    """List the patterns, with a row for each case, q and azimuth."""
    parts = []
    for case in _with_patterns(result):
        pattern = dict(case.scattering or {})
        pattern["q"], pattern["azimuth"] = np.meshgrid(
            pattern["q"], pattern["azimuth"], indexing="ij"
        )
        columns = {name: values.ravel() for name, values in pattern.items()}
        parts.append(Rows(case, identity(case) | columns, len(columns["q"])))
    units = UNITS | {f"{name}_err": unit for name, unit in UNITS.items()}
    return Listing(list(parts[0].columns), lambda _: parts, ("q", "azimuth"), units)


def detector(case: CaseResult) -> tuple[Array, Array]:
    """Return qx and qy in 1/m, at the pixels of the square that just holds a case's rings."""
    assert case.scattering
    centres = case.scattering["q"].max() * (2 * np.arange(PIXELS) + 1 - PIXELS) / PIXELS
    qx, qy = np.meshgrid(centres, centres)
    return qx, qy


def _for_sasview(case: CaseResult) -> bytes:
    """Make the text of one case's image."""
    assert case.scattering
    qx, qy = detector(case)
    is_absolute = "suspension_intensity" in case.scattering
    values = np.array(case.scattering.at(qx, qy, absolute=is_absolute))
    scale = "I is that of the suspension, with no background."
    if not is_absolute:
        values *= _UNIT_CONTRAST**2
        scale = "I is for a volume fraction of 1 and a contrast of 1e-6 1/A^2, with no background."
    first, second = (axis for axis in "xyz" if axis != case["view"])
    # A path's name is the user's, and could hold the words that SasView looks for.
    about = ", ".join(f"{name} {value}".lower() for name, value in identity(case).items())
    header = [
        f"Computed by hpcsim: {about.encode('ascii', 'replace').decode()}",
        f"The beam is along {case['view']}, Qx along {first} and Qy along {second}.",
        f"Q is in 1/A and I in 1/cm. {scale}",
        "Data columns are Qx - Qy - I(Qx,Qy) - err(I)",
        "ASCII data",
    ]
    rows = np.vstack([np.array([qx, qy]) / _PER_ANGSTROM, values / _PER_CM]).reshape(4, -1).T
    text = io.BytesIO()
    np.savetxt(text, rows, "%.7e", "\t", header="\n".join(header), comments="")
    return text.getvalue()


def write_for_sasview(result: ResultData, name: str) -> list[Path]:
    """Write each case's image, and return the files. Those of several cases are numbered."""
    cases, path = _with_patterns(result), Path(os.path.expanduser(name))
    if path.suffix.lower() != ".dat":
        raise InputError(f"SasView knows this format by its ending. Give FILE.dat, not {name!r}.")
    if len(cases) > _MOST_FILES:
        raise InputError(f"this would write {len(cases):,} files. Run the cases that you need.")
    files = {}
    for number, case in enumerate(result, start=1):
        own = path.with_stem(f"{path.stem}-{number}") if len(result) > 1 else path
        if case.scattering:
            files[own] = _for_sasview(case)
    whole_files.write(files)
    return list(files)
