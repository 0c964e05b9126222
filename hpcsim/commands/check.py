"""`check`."""

import logging
from argparse import Namespace

from hpcsim.commands.compute import study_of
from hpcsim.observables import report

log = logging.getLogger(__name__)


def main(arguments: Namespace) -> None:
    from hpcsim.observables.cautions import before_running
    from hpcsim.walkers.plan import make_plans

    study = study_of(arguments)
    plans = make_plans(study)
    print(report.plan_table(study, plans), flush=True)
    for case, plan in zip(study.cases, plans, strict=True):
        for caution in before_running(study, case, plan):
            log.warning("%s: %s", case, caution)
