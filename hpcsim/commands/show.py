"""`show`."""

import logging
import sys
from argparse import Namespace
from pathlib import Path

from hpcsim.driver.forecast import tell_notes
from hpcsim.driver.results import load
from hpcsim.errors import InputError
from hpcsim.output import export, report, vtk
from hpcsim.whole_files import is_stream

log = logging.getLogger(__name__)

_LISTINGS = {
    "series": export.list_series,
    "components": export.list_components,
    "angles": export.list_angles,
}


def main(arguments: Namespace) -> None:
    asked = [name for name in _LISTINGS if getattr(arguments, name)]
    if len(asked) > 1:
        raise InputError(f"--{asked[0]} and --{asked[1]} are different tables. Give one of them.")
    if arguments.units and arguments.json:
        raise InputError("--units is for --csv. The units of JSON are those of the table.")
    to_vtk = arguments.vtk is not None
    if to_vtk and asked not in ([], ["series"]):
        raise InputError(f"--vtk writes the curves along the paths. Leave out --{asked[0]}.")
    is_whole = arguments.json and not arguments.columns and asked in ([], ["series"])
    with_series = is_whole or to_vtk or arguments.series or arguments.angles
    if view := arguments.view:
        from hpcsim.api.compute import view_axis  # the card's reader is slow to import

        view = view_axis(arguments.result, view)
    result = load(arguments.result, with_series, view)
    if to_vtk:
        vtk.write_vtk(result, arguments.vtk, arguments.columns)
        if not is_stream(Path(arguments.vtk)):
            print(arguments.vtk)
    elif is_whole:
        export.write_json(result, sys.stdout)
    else:
        listing = _LISTINGS[asked[0]](result) if asked else export.list_cases(result)
        if arguments.json:
            export.write_listing_as_json(result, listing, sys.stdout, arguments.columns)
        elif arguments.csv:
            export.write_csv(listing, sys.stdout, arguments.columns, arguments.units)
        else:
            print(report.table(result, listing, arguments.columns))
    sys.stdout.flush()
    if arguments.csv and not asked and export.has_curves(result):
        log.info("This leaves out the curves against time. Add --series for those.")
    if result._study:
        tell_notes(result._study)
    for warning in result.warnings():
        log.warning("%s", warning)
