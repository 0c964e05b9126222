"""Write fields for ParaView: along paths as a .vtp file, and on a mesh as a .vtu file.

Paths are written without the package vtk. `along_path` and `at_points` give a case's fields with
their positions and directors, and the maps of `plotting` use them too.
"""

import base64
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from hpcsim import whole_files
from hpcsim.errors import InputError
from hpcsim.model import Array
from hpcsim.model.study import Mesh
from hpcsim.observables import fields
from hpcsim.observables.case_result import CaseResult, Series, curve_of
from hpcsim.observables.maps import NAMES_ONLY
from hpcsim.observables.results import ResultData

_TYPES = {"<f4": "Float32", "<f8": "Float64", "<i8": "Int64", "|u1": "String"}
# VTK's order for a symmetric tensor: xx, yy, zz, xy, yz, xz.
_ROWS, _COLUMNS = [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]
_OF_EACH_LINE = ("lambda", "kappa", "peclet")


def write_vtk(
    result: ResultData, path: str | os.PathLike[str], columns: Sequence[str] | None = None
) -> None:
    """Write a .vtp file with a line for each case, or a .vtu file with the points of a mesh.

    The points have the director and the named fields, or by default every field.
    """
    file, mesh = Path(path).expanduser(), result._study.mesh if result._study else None
    if file.suffix.lower() != (ending := ".vtu" if mesh else ".vtp"):
        raise InputError(
            f"ParaView knows this format by its ending. Name the file {file.stem}{ending}."
        )
    if mesh:
        whole_files.write({file: _on_the_mesh(result, mesh, file, columns)})
        return
    first = next(filter(None, map(curve_of, result.cases)), None)
    if first is None or "x" not in first:
        raise InputError(f"a VTK file needs the curves of {NEEDS_POSITIONS}.")
    has_noise = any(case._has_noise for case in result)
    wanted = _chosen(first, columns) if columns else _every_field(first, has_noise)
    cases = []
    points: dict[str, list[np.ndarray]] = {n: [] for n in ("position", "time", "director", *wanted)}
    for case in result:
        if curve := along_path(case, wanted):
            cases.append(case)
            for name, parts in points.items():
                parts.append(_stored(name, curve, first))
    if not cases:
        raise InputError("no path has two points with a position. Check the table's positions.")
    whole_files.write({file: _document(cases, points)})


def _on_the_mesh(
    result: ResultData, mesh: Mesh, file: Path, columns: Sequence[str] | None
) -> bytes:
    """Make the .vtu file of a result on a mesh. With several cases, names end in their numbers."""
    from hpcsim.meshes.dataset import as_vtu, dataset_of

    if file.exists() and os.path.exists(mesh.file) and file.samefile(mesh.file):
        raise InputError(f"{file} is the mesh itself, which would be lost. Choose another name.")
    arrays: dict[str, np.ndarray] = {}
    for number, case in enumerate(result, start=1):
        if not (known := curve_of(case, NAMES_ONLY)):
            raise InputError("the run has no points yet. Let it go on first.")
        wanted = _chosen(known, columns) if columns else _every_field(known, has_noise=False)
        found = at_points(case, wanted)
        suffix = f"_case{number}" if len(result) > 1 else ""
        arrays |= {name + suffix: _stored(name, found, known) for name in ("director", *wanted)}
    return as_vtu(dataset_of(mesh, arrays))


def _every_field(curve: Mapping[str, np.ndarray], has_noise: bool) -> list[str]:
    """List the fields that a file has by default.

    Errors double the size of the file, so it has only the walkers' errors of scalars.
    """
    left_out = {"x", "y", "z", "gradient"}
    for name, values in curve.items():
        if name.endswith("_err") and not (has_noise and values.ndim == 1):
            left_out.add(name)
    return [name for name in curve if name not in left_out]


def _chosen(curve: Mapping[str, np.ndarray], columns: Sequence[str]) -> list[str]:
    """Return the columns that the user named, refusing any that does not exist."""
    known = {"director": None} | dict(curve) | fields.flat_fields(curve, rows=1)
    for name in columns:
        if name not in known:
            raise InputError(str(fields.unknown_field(name, known)))
    return list(columns)


def _stored(
    name: str, curve: Mapping[str, np.ndarray], like: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Return one field of a curve in the layout and the precision of the file.

    A field that this curve lacks is NaN, in the shape that it has in the curve `like`.
    """
    values = curve.get(name)
    if values is None:  # a component, or a field that only other paths have
        absent = np.full((len(curve["director"]), *np.shape(like.get(name, [0]))[1:]), np.nan)
        values = fields.flat_fields(curve, rows=1).get(name, absent)
    if values.ndim == 3:
        values = values.reshape(-1, 9) if name == "gradient" else values[:, _ROWS, _COLUMNS]
    # Seven digits are more than any estimate has, but too few for the time on a long clock.
    is_exact = name in ("position", "time", "time_seconds")
    return values.astype("<f8" if is_exact else "<f4")


def _document(cases: list[CaseResult], points: dict[str, list[np.ndarray]]) -> Iterator[bytes]:
    """Yield the XML of the file, piece by piece."""
    ends = np.cumsum([len(part) for part in points["time"]]).astype("<i8")
    scalars = ' Scalars="order_parameter"' if "order_parameter" in points else ""
    yield (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="PolyData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<PolyData>\n<Piece NumberOfPoints="{ends[-1]}" NumberOfLines="{len(ends)}">\n<Points>\n'
    ).encode()
    yield _array("Points", np.concatenate(points.pop("position")))
    yield b"</Points>\n<Lines>\n"
    yield _array("connectivity", np.arange(ends[-1], dtype="<i8"))
    yield _array("offsets", ends)
    yield f'</Lines>\n<PointData Vectors="director"{scalars}>\n'.encode()
    for name, parts in points.items():
        yield _array(name, np.concatenate(parts))
    yield b"</PointData>\n<CellData>\n"
    # Strings are stored end to end, each closed by a zero.
    paths = "".join(str(case.get("path") or "").replace("\0", "") + "\0" for case in cases)
    yield _array("path", np.frombuffer(paths.encode(), "u1"))
    for name in _OF_EACH_LINE:
        yield _array(name, np.array([case[name] for case in cases], "<f8"))
    yield b"</CellData>\n</Piece>\n</PolyData>\n</VTKFile>\n"


def _array(name: str, values: np.ndarray) -> bytes:
    """Encode an array as an XML element, in base64 after its length in bytes."""
    kind = _TYPES[values.dtype.str]
    tag = b"Array" if kind == "String" else b"DataArray"
    keys = f'type="{kind}" Name="{name}" NumberOfComponents="{values[0].size}" format="binary"'
    content = base64.b64encode(values.nbytes.to_bytes(8, "little") + values.tobytes())
    return b"<%s %s>%s</%s>\n" % (tag, keys.encode(), content, tag)


NEEDS_POSITIONS = "a `protocol.table` with positions, in columns such as x, y, z or Points:0"
_ISOTROPIC = 1e-9  # below this excess of the largest eigenvalue, the director is only rounding


def along_path(case: CaseResult, wanted: Collection[str]) -> Series | None:
    """Return a case's wanted fields wherever its position is known, or None without a path.

    "position" and "director" are added, each with shape (n, 3). The director is that of a disk's
    normal, and otherwise of the long axis.
    """
    axis = _own_axis(case)
    curve = curve_of(case, [*wanted, axis])
    if not curve or "x" not in curve:
        return None
    positions = np.column_stack([curve[name] for name in "xyz"])
    known = np.isfinite(positions).all(axis=1)
    if np.count_nonzero(known) < 2:
        return None
    found = {name: values[known] for name, values in curve.items()}
    return found | {"position": positions[known], "director": _directors(found[axis])}


def at_points(case: CaseResult, wanted: Collection[str]) -> Series:
    """Return the wanted fields of a case on a mesh, with what `along_path` adds to them."""
    axis = _own_axis(case)
    found = curve_of(case, [*wanted, axis])
    assert found is not None
    directors = _directors(found[axis])
    directors[np.isnan(found[axis][:, 0, 0])] = np.nan
    # The points are in no order, so all directors are turned towards the same side.
    directors[directors @ [1, 1e-3, 1e-6] < 0] *= -1
    positions = np.column_stack([found[name] for name in "xyz"])
    return dict(found) | {"position": positions, "director": directors}


def _own_axis(case: CaseResult) -> str:
    """Name the field with ⟨nn⟩ of a disk's normal, or else of the long axis."""
    return "n1n1" if case.get("alignment_axis") == "short" else "n3n3"


def _directors(tensors: Array) -> Array:
    """Return the unit eigenvector of each ⟨nn⟩'s largest eigenvalue, or zero if it is isotropic."""
    values, vectors = np.linalg.eigh(np.nan_to_num(tensors))
    directors = vectors[..., -1] * (values[:, -1] - values[:, 0] > _ISOTROPIC)[:, None]
    # n and −n are the same direction, but a viewer that interpolates between them gets zero.
    turns = np.einsum("ij,ij->i", directors[1:], directors[:-1]) < 0
    return directors * np.cumprod(np.where(np.append(False, turns), -1, 1))[:, None] + 0.0
