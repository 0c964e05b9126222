"""`show`."""

import logging
import sys
from argparse import Namespace

from hpcsim.driver.methods import tell_notes
from hpcsim.driver.results import load
from hpcsim.errors import InputError
from hpcsim.observables import export, report, views

log = logging.getLogger(__name__)

_VIEWS = {"series": views.series, "components": views.components, "angles": views.angles}


def main(arguments: Namespace) -> None:
    asked = [name for name in _VIEWS if getattr(arguments, name, False)]
    if len(asked) > 1:
        raise InputError(f"--{asked[0]} and --{asked[1]} are different tables. Give one of them.")
    if arguments.units and arguments.json:
        raise InputError("--units is for --csv. The units of JSON are those of the table.")
    is_whole = arguments.json and not arguments.columns and asked in ([], ["series"])
    with_series = is_whole or arguments.series or "angles" in asked
    result = load(arguments.result, series=with_series)
    if is_whole:
        print(export.as_json(result))
    else:
        view = _VIEWS[asked[0]](result) if asked else views.cases(result)
        if arguments.json:
            print(export.view_as_json(result, view, arguments.columns))
        elif arguments.csv:
            export.write_csv(view, sys.stdout, arguments.columns, arguments.units)
        else:
            print(report.table(result, view, arguments.columns))
    sys.stdout.flush()
    if arguments.csv and not asked and views.has_curves(result):
        log.info("This leaves out the curves against time. Add --series for those.")
    if result._study:
        tell_notes(result._study)
    for warning in result.warnings():
        log.warning("%s", warning)
