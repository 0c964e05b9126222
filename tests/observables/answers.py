"""Answers made to order, so that a field can be held against what went in."""

import numpy as np

from hpcsim import Result
from hpcsim.model.moments import Answer, Curve, Moments
from hpcsim.model.study import Component, Lab, Study
from hpcsim.observables.results import case_result, result_of

WATER = Lab((1e-8, 2e-8, 1e-7), viscosity=1e-3, temperature=300, volume_fraction=0.01)


def moments(hydrodynamic=0, brownian=0, short=0, long=0):
    tensors = (hydrodynamic, brownian, short, long)
    return np.concatenate([np.broadcast_to(np.asarray(each, float), 6) for each in tensors])


def of_groups(groups):
    count, mean = len(groups), groups.mean(axis=0)
    return Moments(mean, (groups - mean) / np.sqrt(count * (count - 1)))


def walked(mean, error, method="walkers"):
    noise = np.random.default_rng(1).standard_normal((32, 24)) * error / np.sqrt(32)
    details = {"realizations": 32, "dt": 0.1, "duration": 100.0, "burn_in": 10.0}
    solved = {"degree": 8, "converged": True}
    return Answer(method, Moments(mean, noise), details=details if method == "walkers" else solved)


def curve_answer(time, mean_at, name="transient"):
    curves = {name: Curve(time, Moments.exact(mean_at(time)))}
    return Answer("solver", None, curves, {"degree": 8, "converged": True})


def made(case, answer, **options):
    study = Study((case,), method=answer.method, **options)
    return case_result(study, case, [(Component(case), answer)])


def result_for(study, answer_for):
    cases = [
        case_result(study, case, [(Component(case), answer_for(case))]) for case in study.cases
    ]
    return Result._of(result_of(study, study.method, True, cases))
