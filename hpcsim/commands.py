"""What each command does, as one function of the command's name. `solve` is a form of `run`.

Each function imports what it needs when it is called, so that no command waits for the libraries
of another. `run` and `fit` are called on every rank, and the rest on rank 0 alone.
"""

import logging
import os
import re
import sys
from argparse import Namespace
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcsim import whole_files
from hpcsim.driver.launcher import STOPPED_EARLY, StopSignals, report_progress, warn_of_idle_cpus
from hpcsim.errors import HpcsimError, InputError, counted, option

if TYPE_CHECKING:
    from hpcsim.card import Document
    from hpcsim.driver.job import Outcome
    from hpcsim.fitting.outcome import Fit
    from hpcsim.model.study import Study
    from hpcsim.tables import Column, Table

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).parent
# Finds the data files that an example card names.
_DATA_FILE = r"^[^#\n]*\b(?:table|file): *([\w.-]+)"
_SHOWN = 3  # cells that `read` shows from each end of a column


def run(arguments: Namespace, signals: StopSignals, started: float) -> int:
    """Compute or resume a card, print its result, and return the exit status."""
    from hpcsim.driver.mpi import World

    world = World.from_launcher()
    signals.listen()  # MPI's start-up may have taken a signal for itself
    if not world.is_root:
        logging.disable()
    warn_of_idle_cpus(world.size)
    try:
        with world.abort_on_crash():
            from hpcsim.driver.job import run_job

            study, path = world.on_root(lambda: _study_and_output(arguments))
            outcome = run_job(study, path, world, signals, started, arguments.fresh)
    except HpcsimError as error:
        # Every rank has this error, and only MPI knows for sure which is the root.
        if world.is_root:
            log.error("%s", error)
        world.barrier()
        return error.exit_status
    finally:
        signals.ignore()
    try:
        if world.is_root:
            _conclude_run(outcome, path, arguments.fresh)
    finally:
        # A launcher may kill the rest when one rank exits with a status.
        world.barrier()
    return 0 if outcome.complete else STOPPED_EARLY


def _with_output(study: "Study", arguments: Namespace) -> "Study":
    """Put the file of --output in the place of the card's."""
    if arguments.output == "":
        raise InputError("--output is empty. Name a file, like run.h5.")
    return replace(study, output=arguments.output or study.output)


def _study_and_output(arguments: Namespace) -> tuple["Study", Path]:
    """Read the card of `run` or `solve`, and choose the file of its result."""
    from hpcsim.card import read_card
    from hpcsim.storage.output import locate
    from hpcsim.storage.reader import holds_walkers

    study = _with_output(read_card(arguments.card, arguments.set), arguments)
    if arguments.command == "solve":
        study = replace(study, method="solver")
    path = locate(study.output or f"results/{Path(arguments.card).stem}.h5")
    # One card serves both methods, and the solver must not take the walkers' file.
    may_move = arguments.command == "solve" and not arguments.output
    if may_move and (study.output is None or holds_walkers(path)):
        path = path.with_suffix(".solve.h5")
    return study, path


def _conclude_run(outcome: "Outcome", path: Path, fresh: bool) -> None:
    """Print the result of a finished run, or say how a stopped one resumes."""
    from hpcsim.output import report

    if outcome.result is not None:
        print(report.first_screen(outcome.result), flush=True)
        log.info("%s", report.what_next(outcome.result, path))
        return
    command = "The same command, without --fresh," if fresh else "The same command"
    reason = outcome.stop_reason
    log.info("Stopped early by %s, with a checkpoint in %s. %s resumes.", reason, path, command)
    report_progress(outcome.share_done)


def check(arguments: Namespace) -> None:
    """Print the cases of a card, how each would be run, and what that would cost."""
    from hpcsim.card import Document
    from hpcsim.driver import methods
    from hpcsim.driver.forecast import (
        Forecast,
        answers_size,
        foreseen,
        sizes_in_words,
        table_of_cases,
        tell_notes,
    )
    from hpcsim.driver.memory import refusal_here
    from hpcsim.observables.warnings import once_each
    from hpcsim.runs import Run

    # The card is read only once, since it may come from a pipe.
    document = Document.read(arguments.card, arguments.set)
    try:
        study = _with_output(document.study(), arguments)
    except InputError as error:
        # A card for a fit may leave its rates and its q to the data.
        if document.fit is None or "is missing" not in str(error):
            raise
        _check_fit(document)
        return
    run = Run(study)
    waiting = methods.assign(run)
    forecast, answers = Forecast.of(run, waiting), answers_size(run, waiting)
    print(table_of_cases(forecast))
    print(f"Estimated cost: {forecast.time_on(1)} on one core of this machine.")
    print(forecast.suggested_job())
    print(sizes_in_words(run, answers))
    for hint in forecast.hints():
        print(hint)
    sys.stdout.flush()
    tell_notes(study)
    output = Path(study.output or "results/result.h5").expanduser()
    if waiting and (refusal := refusal_here(run, answers, output)):
        log.warning("On this machine the run would be refused, as %s", refusal)
    of_job = forecast.about_the_job(forecast.suggested_ranks)
    for warning in [*of_job, *once_each(foreseen(run), len(study.cases))]:
        log.warning("%s", warning)


def _check_fit(document: "Document") -> None:
    """Read the data of a card that can only be fitted, and print how they were understood."""
    from hpcsim.fitting.problem import problem_of
    from hpcsim.model.caveat import Caveat

    problem = problem_of(document)
    keys = ", ".join(each.key for each in problem.model.keys)
    print(f"This card cannot be run as it stands, but `hpcsim fit` can fit {keys} to:")
    for data in problem.data:
        for series in data.series:
            print(f"  {data.name}: {series.field} at {counted(len(series.x), 'point')}")
    sys.stdout.flush()
    for remark in dict.fromkeys([*problem.remarks, *problem.study.notes]):
        if isinstance(remark, Caveat):
            log.warning("%s", remark)
        else:
            log.info("note: %s", remark)


def fit(arguments: Namespace, signals: StopSignals, started: float) -> int:
    """Fit a card to its data, print and save the outcome, and return the exit status."""
    from hpcsim.card import Document
    from hpcsim.driver.mpi import World
    from hpcsim.fitting import saving
    from hpcsim.fitting.job import run_fit

    if arguments.output == "":
        raise InputError("--output is empty. Name a file, like fitted.yaml.")
    world = World.from_launcher()
    signals.listen()  # MPI's start-up may have taken a signal for itself
    output = arguments.output or f"results/{saving.name_after(arguments.card)}"
    try:
        with world.abort_on_crash():
            fitted, files = run_fit(
                lambda: Document.read(arguments.card, arguments.set),
                world,
                signals,
                started,
                output,
                arguments.card,
            )
            world.on_root(lambda: _conclude_fit(fitted, files, arguments.json))
    finally:
        signals.ignore()
    # A launcher may kill the rest when one rank exits with a status.
    world.barrier()
    return 0 if fitted.complete else STOPPED_EARLY


def _conclude_fit(fitted: "Fit", files: dict[str, Path], as_json: bool) -> None:
    """Print the outcome and then save it. If either fails, the other still keeps the answer."""
    from hpcsim.fitting import saving

    try:
        print(fitted.to_json() if as_json else fitted, flush=True)
        if as_json:  # the printed report has these in it
            for note in fitted.notes:
                log.info("note: %s", note)
            for warning in fitted.warnings:
                log.warning("%s", warning)
    finally:
        log.info("Wrote %s.", ", ".join(map(str, saving.save(fitted, files))))


def show(arguments: Namespace) -> None:
    """Print a result as a table, as JSON or as CSV, or write it for ParaView or SasView."""
    from hpcsim.driver.forecast import tell_notes
    from hpcsim.driver.results import load
    from hpcsim.observables.maps import by_point
    from hpcsim.output import export, patterns, provenance, report, vtk

    if arguments.provenance:
        _show_provenance(arguments)
        return
    listings = {
        "series": export.list_series,
        "components": export.list_components,
        "angles": export.list_angles,
        "scattering": patterns.list_rings,
    }
    asked = [name for name in listings if getattr(arguments, name)]
    if len(asked) > 1:
        raise InputError(f"--{asked[0]} and --{asked[1]} are different tables. Give one of them.")
    if arguments.units and arguments.json:
        raise InputError("--units is for --csv. The units of JSON are those of the table.")
    to_vtk = arguments.vtk is not None
    if to_vtk and asked not in ([], ["series"]):
        raise InputError(f"--vtk writes the curves along the paths. Leave out --{asked[0]}.")
    to_sasview = arguments.sasview is not None
    if to_sasview and (arguments.columns or asked not in ([], ["scattering"])):
        raise InputError("--sasview writes whole patterns. Leave out the options for tables.")
    is_whole = arguments.json and not arguments.columns and asked in ([], ["series"])
    with_series = is_whole or to_vtk or arguments.series or arguments.angles
    with_series = with_series or to_sasview or arguments.scattering
    if view := arguments.view:
        from hpcsim.api.compute import view_axis  # the card's reader is slow to import

        view = view_axis(arguments.result, view)
    result = load(arguments.result, with_series, view)
    if to_sasview or arguments.scattering:
        result = by_point(result)
    if to_vtk:
        vtk.write_vtk(result, arguments.vtk, arguments.columns)
        if not whole_files.is_stream(Path(arguments.vtk)):
            print(arguments.vtk)
    elif to_sasview:
        print(*patterns.write_for_sasview(result, arguments.sasview), sep="\n")
    elif is_whole:
        export.write_json(result, sys.stdout)
    else:
        listing = listings[asked[0]](result) if asked else export.usual_listing(result)
        if arguments.json:
            export.write_listing_as_json(result, listing, sys.stdout, arguments.columns)
        elif arguments.csv:
            export.write_csv(listing, sys.stdout, arguments.columns, arguments.units)
        else:
            print(report.table(result, listing, arguments.columns), flush=True)
            log.info("%s", provenance.in_one_line(result))
    sys.stdout.flush()
    if arguments.csv and not asked and export.has_curves(result):
        log.info("This leaves out the curves against time. Add --series for those.")
    if not with_series and not asked and result._study and result._study.scattering:
        log.info("This leaves out the patterns. Add --scattering for those.")
    if result._study:
        tell_notes(result._study)
    for warning in result.warnings():
        log.warning("%s", warning)


def _show_provenance(arguments: Namespace) -> None:
    """Print where a result came from, as a card with comments or as JSON."""
    import json

    from hpcsim.driver.results import load
    from hpcsim.output import provenance

    tables = ("series", "angles", "components", "scattering")
    for name in ("csv", "vtk", "sasview", "columns", "units", "view", *tables):
        if getattr(arguments, name):
            raise InputError(f"--provenance prints no results. Leave out --{name}.")
    result = load(arguments.result, series=False)
    if arguments.json:
        print(json.dumps(provenance.provenance(result), indent=2))
    else:
        print(provenance.as_card(result))


def plot(arguments: Namespace) -> None:
    """Draw the figures of some results, and print the names of their files."""
    from hpcsim import plotting
    from hpcsim.api import load

    # Files are named without their folders, unless only those tell them apart.
    files = [Path(name).name for name in arguments.results]
    figures = plotting.draw(
        [load(name, view=arguments.view) for name in arguments.results],
        arguments.kind,
        labels=arguments.label,
        files=files if len(set(files)) == len(files) else arguments.results,
        against=arguments.against,
        bare=arguments.bare,
    )
    stem = Path(os.path.expanduser(arguments.output or arguments.results[0]))
    if os.path.isdir(stem):
        stem /= Path(arguments.results[0]).name
    ending = stem.suffix
    named_image = ending.lower() in (".png", ".pdf", ".svg")
    if whole_files.is_stream(stem) and not named_image:
        raise InputError(f"{stem} cannot take several files. Give --output a name like figures/a.")
    if named_image or ending.lower() in (".h5", ".hdf5"):
        stem = stem.with_suffix("")
    images: dict[Path, bytes] = {}
    for position, (suffix, figure) in enumerate(figures.items()):
        # Whoever names an image gets the most apt figure under exactly that name.
        name = stem.name if named_image and position == 0 else f"{stem.name}-{suffix}"
        if ending.lower() == ".svg":
            images[stem.with_name(name + ending)] = plotting.svg(figure)
        else:
            images |= plotting.rendered(figure, stem.with_name(name))
    whole_files.write(images)
    print(*images, sep="\n")


def read(arguments: Namespace) -> None:
    """Print what the reader understands of a data file."""
    import json

    from hpcsim import tables

    source = tables.Source(arguments.file, decimal=arguments.decimal, encoding=arguments.encoding)
    found = tables.read(source)
    if not arguments.json:
        print("\n\n".join(map(_table_description, found)))
        return
    print(json.dumps({"tables": [_table_record(table) for table in found]}))
    for remark in source.signed(remark for table in found for remark in table.all_remarks):
        log.info("%s", remark)


def _table_record(table: "Table") -> dict[str, Any]:
    """Return a table in full, as `read --json` prints it."""
    columns = [{"name": c.name, "unit": c.unit, "values": c.cells} for c in table.columns]
    return {"name": table.name, "columns": columns, "remarks": [*map(str, table.all_remarks)]}


def _table_description(table: "Table") -> str:
    """Describe a table: its extent, a line for each column, and the reader's remarks."""
    from hpcsim.tables.table import visible

    rows = [("", "name", "unit", "values")] + [
        (
            str(column.position),
            visible(column.name[:40]),
            visible(column.unit or ""),
            _column_ends(column),
        )
        for column in table.columns
    ]
    widths = [max(len(row[n]) for row in rows) for n in range(3)]
    extent = f"{table.row_word}s {table.lines[0]} to {table.lines[-1]}"
    lines = [f"Table {table.label}: {counted(len(table.lines), 'row')}, {extent}"]
    for number, name, unit, values in rows:
        lines.append(f"  {number:>{widths[0]}}  {name:<{widths[1]}}  {unit:<{widths[2]}}  {values}")
    lines += [f"  Note: {remark}" for remark in table.all_remarks]
    return "\n".join(lines)


def _column_ends(column: "Column") -> str:
    """Word the first and last values of a column, and the number of its empty cells."""
    import numpy as np

    from hpcsim.tables.table import quoted

    is_filled = ~np.isnan(column.numbers)
    if column.texts is not None:
        is_filled |= column.texts.astype(bool)
    rows = np.flatnonzero(is_filled)
    if column.is_numeric:
        ends = rows if len(rows) <= 2 * _SHOWN else np.r_[rows[:_SHOWN], rows[-_SHOWN:]]
        filled = column.take(ends).cells
    else:
        filled = list(dict.fromkeys(column.take(rows).cells))  # the labels that `where` can pick
    shown = [quoted(cell, 30) if isinstance(cell, str) else f"{cell:.6g}" for cell in filled]
    if len(shown) > _SHOWN + 2:
        shown = [*shown[:_SHOWN], "…", shown[-1]]
    empty = len(is_filled) - len(rows)
    return ", ".join(shown) + (f" ({empty} empty)" if empty else "")


def example(arguments: Namespace) -> None:
    """Write an example card with its data files, or list the examples."""
    cards = _example_cards()
    if arguments.name is None:
        width = max(map(len, cards))
        for name, card in cards.items():
            print(f"{name:{width}}  {_first_sentence(card).rstrip('.')}")
        return
    name = Path(arguments.name).name.lower().removesuffix(".yaml")
    if name not in cards:
        guesses = get_close_matches(name, cards, 1)
        hint = f"Did you mean '{guesses[0]}'? " if guesses else ""
        raise InputError(f"there is no example {name!r}. {hint}Choose from {', '.join(cards)}.")
    card, output = cards[name], os.path.expanduser(arguments.output or ".")
    is_folder = os.path.isdir(output) or output.endswith(("/", os.sep))
    target = Path(output) / card.name if is_folder else Path(output)
    if whole_files.is_stream(target):
        whole_files.write({target: card.read_bytes()})
        return
    copies = {target: card}
    for data in re.findall(_DATA_FILE, card.read_text(encoding="utf-8"), re.MULTILINE):
        if data == target.name:
            raise InputError(f"{target} is the name of the example's data. Give the card another.")
        copies[target.with_name(data)] = card.with_name(data)
    try:
        _copy(copies)
    except OSError as error:
        raise InputError(f"cannot write {error.filename} ({error.strerror}).") from None
    print(f"Wrote {' and '.join(map(str, copies))}.")


def _example_cards() -> dict[str, Path]:
    """Return the paths of the example cards, by their names."""
    # Installing copies inputs/ into the package.
    for folder in (_PACKAGE / "examples", _PACKAGE.parent / "inputs"):
        if cards := sorted(folder.glob("*.yaml")):
            return dict(sorted((card.stem, card) for card in cards))
    raise HpcsimError(
        "this installation has no examples. Install again from a whole copy of the source, with "
        "its folder inputs/."
    )


def _first_sentence(card: Path) -> str:
    """Return the first sentence of a card's opening comment."""
    return card.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ").partition(". ")[0]


def _copy(copies: dict[Path, Path]) -> None:
    """Copy to each target its source, unless a target exists with another content."""
    for target, source in copies.items():
        if target.exists() and target.read_bytes() != source.read_bytes():
            raise InputError(
                f"{target} exists already. Move it, or choose another folder with "
                f"{option('output')}."
            )
    whole_files.write({new: old.read_bytes() for new, old in copies.items() if not new.exists()})
