"""`show`."""

import logging
from argparse import Namespace

from hpcsim.observables import report

log = logging.getLogger(__name__)


def main(arguments: Namespace) -> None:
    from hpcsim.observables.summary import summarise
    from hpcsim.storage.reader import read_newest

    run, _ = read_newest(arguments.result)
    result = summarise(run, series=arguments.json and run.study.recording is not None)
    render = report.as_json if arguments.json else report.as_csv if arguments.csv else report.table
    print(render(result), flush=True)
    for warning in result.warnings():
        log.warning("%s", warning)
