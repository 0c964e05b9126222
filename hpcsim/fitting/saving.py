"""The files of a fit: the fitted card, the report as JSON, the rows as CSV, and the figure.

The card has the fitted values in place, and runs from the folder that it is written to.
"""

import io
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcsim import whole_files
from hpcsim.card import as_text
from hpcsim.driver.job import run_study
from hpcsim.errors import InputError, option
from hpcsim.fitting.keys import CONDITIONS
from hpcsim.fitting.measurements import si_unit
from hpcsim.fitting.model import RATE_KEYS, Tree, tree_for
from hpcsim.fitting.problem import Problem
from hpcsim.model import Array
from hpcsim.observables.results import ResultData
from hpcsim.storage.output import save as save_result
from hpcsim.tables.table import visible

if TYPE_CHECKING:
    from hpcsim.fitting.outcome import Fit


_ALWAYS = (".yaml", ".json", ".csv", ".png")
_KINDS = {kind: kind for kind in (*_ALWAYS, ".pdf", ".svg", ".h5")} | {
    ".yml": ".yaml",
    ".hdf5": ".h5",
}
_DIGITS = 8
_MARKS_OF_A_STOP = {".yaml": b"\n# warning: Stopped early by ", ".json": b'"complete": false'}
_UNFINISHED = ".unfinished.fit"


def name_after(card: str) -> str:
    """Name a fit's files after its card. Going on from a stopped fit must not pass on its mark."""
    return f"{Path(card).stem.replace(_UNFINISHED, '.fit')}.fit"


def targets(
    problem: Problem, output: str | os.PathLike[str], card: str | None = None
) -> dict[str, Path]:
    """Choose the path of each file, by its suffix, and check that it may be written.

    Files that `output` does not name itself have `.fit` in their names, to keep clear of the
    inputs.
    """
    name = os.path.expanduser(output)
    path = Path(name)
    if name.endswith(("/", os.sep)) or os.path.isdir(path):
        path /= name_after(card) if card else "result"
    kind = _KINDS.get(path.suffix.lower())
    if not kind and whole_files.is_stream(path):  # nothing can go beside /dev/stdout
        return {".yaml": path}
    stem = (path.stem if kind else path.name).removesuffix(".fit")
    found = {each: path.with_name(f"{stem}.fit{each}") for each in _ALWAYS}
    if kind == ".pdf":  # as `plot` does
        found |= {each: path.with_suffix(each) for each in (".pdf", ".png")}
    elif kind:
        found[kind] = path
    inputs = [card, *_files(problem.model.root, problem.model.document.sources.folder)]
    for target in found.values():
        # A fit that goes on from a fitted card may replace it.
        is_own = target.name.endswith(".fit.yaml")
        if not is_own and any(each and _is_same(target, each) for each in inputs):
            raise InputError(
                f"{target} is an input of this fit. Choose another {option('output')}."
            )
    existing = next(folder for folder in path.absolute().parents if folder.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(f"cannot write in {existing}. Choose another {option('output')}.")
    return found


def _is_same(first: Path, second: str) -> bool:
    return first.exists() and os.path.exists(second) and first.samefile(second)


def _with_files(branch: Any, change: Any) -> Any:
    """Copy part of a card, with `change` applied to each name of a data file."""
    if isinstance(branch, list):
        return [_with_files(item, change) for item in branch]
    if not isinstance(branch, dict):
        return branch
    copy = {}
    for key, value in branch.items():
        if key in ("table", "file") and isinstance(value, str):
            copy[key] = change(value)
        elif key == "where":  # its keys are a table's headers, and one may be "file"
            copy[key] = value
        else:
            copy[key] = _with_files(value, change)
    return copy


def _files(root: Tree, folder: str) -> list[str]:
    """List the paths of the data files that a card names."""
    names: list[str] = []
    _with_files(root, names.append)
    return [os.path.join(folder, os.path.expanduser(name)) for name in names]


def _runnable(problem: Problem, x: Array) -> Tree:
    """Build a card with the fitted values that can be run.

    Where the card leaves the rates to the data, it gets those of the first data set. It keeps
    its `fit` section, unless that would change what the section means.
    """
    root, document = problem.model.typed_root(x, _DIGITS), problem.model.document
    # A result of the starting values may lie at `output`, and a fit's time limit is not a run's.
    root = {key: value for key, value in root.items() if key not in ("output", "checkpoint")}
    root.setdefault("method", "solver")
    section = root.pop("fit")
    first, *others = problem.data
    whole = tree_for(root | {"fit": section}, first)
    if "scattering" in root:
        # A card that is only fitted need not have the q that a run needs.
        trees = (tree_for(root | {"fit": section}, data) for data in problem.data)
        rings = next((tree["scattering"]["q"] for tree in trees if "scattering" in tree), None)
        root["scattering"] = ({"q": rings} if rings else {}) | root["scattering"]
    lacking = {key: value for key, value in whole.items() if key not in root}
    items = list(section["data"])
    for data in others:
        inherited = [key for key in lacking if key in CONDITIONS]
        stray = [key for key in inherited if data.is_within_a_flow or key not in RATE_KEYS]
        items[data.index] = items[data.index] | {
            k: "none" for k in stray if k not in items[data.index]
        }
    clashes = "angular_frequency" in lacking and any(data.is_one_curve for data in others)
    for tree, fit in ((root, section), (root | lacking, section | {"data": items})):
        try:
            document.study(tree)
        except InputError:
            continue
        return tree if clashes and tree is not root else tree | {"fit": fit}
    return whole


def keywords(problem: Problem, x: Array) -> Tree:
    """The fitted card as the arguments of a Python call."""
    sources = problem.model.document.sources
    tree = {
        key: value for key, value in _runnable(problem, x).items() if key not in ("fit", "method")
    }
    return _with_files(
        tree, lambda name: sources.arrays.get(name) or os.path.join(sources.folder, name)
    )


def _card(fit: "Fit", path: Path) -> tuple[str, dict[Path, bytes]]:
    """Return the card's text, and files for the arrays from Python, so that it stands alone."""
    sources, folder = fit._problem.model.document.sources, path.parent.resolve()
    written: dict[str, str] = {}
    files: dict[Path, bytes] = {}

    def moved(name: str) -> str:
        if name in sources.arrays:
            own = written.setdefault(name, f"{path.stem}.data{len(written)}.npz")
            arrays: dict[str, Any] = {
                key: array.astype(str) if array.dtype == object else array
                for key, array in sources.arrays[name].items()
            }
            np.savez(buffer := io.BytesIO(), **arrays)
            files[path.with_name(own)] = buffer.getvalue()
            return own
        file = Path(sources.folder, os.path.expanduser(name)).resolve()
        # A file nearby is likely to move with the card, and one far away to stay.
        is_near = any(file.is_relative_to(above) for above in (folder, *folder.parents[:-1][:2]))
        return os.path.relpath(file, folder) if is_near else str(file)

    heading = "".join(f"# {visible(line)}".rstrip() + "\n" for line in repr(fit).splitlines())
    return f"{heading}\n{as_text(_with_files(_runnable(fit._problem, fit._x), moved))}", files


def save(fit: "Fit", paths: dict[str, Path]) -> list[Path]:
    """Write the files of `targets`, all or none, and return their paths."""
    if not fit.complete:
        paths = _after_a_stop(paths)
    card, contents = _card(fit, paths[".yaml"])
    contents[paths[".yaml"]] = card.encode()
    if ".json" in paths:
        contents[paths[".json"]] = f"{fit.to_json()}\n".encode()
    if ".csv" in paths:
        contents[paths[".csv"]] = _rows_as_csv(fit).encode()
    if ".png" in paths:
        contents |= _images(fit, paths)
    result = _solved(fit, card) if ".h5" in paths else None
    with whole_files.drafted(contents):
        if result is not None:
            save_result(result, paths[".h5"])
    return list(paths.values())


def _after_a_stop(paths: dict[str, Path]) -> dict[str, Path]:
    """Choose the card and the report, which are all that there is time for.

    They get other names if these would replace a finished fit, or stand among its files.
    """
    kept = {kind: path for kind, path in paths.items() if kind in _MARKS_OF_A_STOP}
    if not any(_is_finished(kind, path) for kind, path in paths.items()):
        return kept
    stem = paths[".json"].name.removesuffix(".json").removesuffix(".fit")
    return {kind: path.with_name(f"{stem}{_UNFINISHED}{kind}") for kind, path in kept.items()}


def _is_finished(kind: str, path: Path) -> bool:
    """Tell whether there is a file, and one that no stopped fit has written."""
    if whole_files.is_stream(path) or not os.path.isfile(path):
        return False
    if kind not in _MARKS_OF_A_STOP or not os.access(path, os.R_OK):
        return True
    return _MARKS_OF_A_STOP[kind] not in path.read_bytes()


def _images(fit: "Fit", paths: dict[str, Path]) -> dict[Path, bytes]:
    """Render the figure in each format that `paths` asks for."""
    from hpcsim import plotting  # matplotlib is slow to import

    figure = fit.plot()
    if ".pdf" in paths:
        return plotting.rendered(figure, paths[".pdf"].with_suffix(""))
    images = {paths[".png"]: plotting.image(figure, "png", dpi=200)}
    if ".svg" in paths:
        images[paths[".svg"]] = plotting.image(figure, "svg")
    return images


def _solved(fit: "Fit", card: str) -> ResultData:
    """Solve the fitted card, whose text is `card`."""
    tree = {key: value for key, value in _runnable(fit._problem, fit._x).items() if key != "fit"}
    study = fit._problem.model.document.study(tree)
    return run_study(lambda: replace(study, method="solver", card_text=card, overrides=()))


def _rows_as_csv(fit: "Fit") -> str:
    """Write each measured row with its fit and residual as CSV.

    Data sets go by number, so that no text of the user's can pass for a formula.
    """
    names = [data.name for data in fit._problem.data]
    lines = ["data_set,axis,x,field,unit,measured,error,fitted,residual,left_out"]
    has_patterns = any(each.azimuth is not None for each in fit.data)
    if has_patterns:
        lines[0] += ",azimuth,shear_rate"
    for each in fit.data:
        start = [names.index(each.name), each.axis]
        columns = np.column_stack([each.x, each.measured, each.error, each.fitted, each.residuals])
        unit, places = si_unit(each.field), [["", ""] if has_patterns else []] * len(each.x)
        if each.azimuth is not None and each.shear_rate is not None:
            places = np.column_stack([each.azimuth, each.shear_rate]).tolist()
        for (x, *values), left_out, place in zip(
            columns.tolist(), each.left_out, places, strict=True
        ):
            cells = [*start, x, each.field, unit, *values, int(left_out), *place]
            lines.append(",".join(map(str, cells)))
    return "\n".join(lines) + "\n"
