"""Results and plans as text."""

import csv
import io
import json
import math
from typing import Any

import numpy as np

from hpcsim.observables.result import CaseResult, Result
from hpcsim.study import Study
from hpcsim.walkers.kernel.variant import NARROW
from hpcsim.walkers.plan import Plan, state_bytes


def _columns(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)


def _number(value: float, digits: int = 6) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}g}"


def _with_error(value: float, error: float) -> str:
    """The value down to the second digit of its error."""
    if math.isnan(value) or not math.isfinite(error):
        return _number(value)
    decimals = max(0, 1 - math.floor(math.log10(error))) if error else math.inf
    if decimals <= 10:
        return f"{value:.{decimals}f} ± {error:.{decimals}f}"
    digits = 1 + decimals + math.floor(math.log10(abs(value))) if value else 1
    return f"{value:.{int(min(max(digits, 1), 12))}g} ± {error:.1g}"


def table(result: Result) -> str:
    first = result.cases[0]
    given = [name for name in ("lambda", "kappa", "shear_rate", "peclet") if name in first]
    wanted = ("eta", "eta_total", "eta_extensional", "n1", "n2", "suspension_viscosity")
    estimated = [name for name in wanted if name in first]
    extra = ["eta_std", "dt"] if result.method == "walkers" else ["degree"]
    rows = [[*given, *estimated, *extra, ""]]
    for case in result.cases:
        mark = "NOT CONVERGED" if case.get("converged") is False else "!" * bool(case["warnings"])
        rows.append(
            [_number(case[name], 10) for name in given]
            + [_with_error(case[name], case[f"{name}_err"]) for name in estimated]
            + [_number(case[name], 3) for name in extra]
            + [mark]
        )
    error = "standard error" if result.method == "walkers" else "truncation error"
    state = "" if result.complete else "UNFINISHED. "
    heading = f"{state}Flow: {result.flow}; {result.viscosity_definition}; ± is the {error}."
    return f"{heading}\n{_columns(rows)}"


def _plain(value: Any) -> Any:
    """JSON has neither NaN nor infinity: they become null and "inf"."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _case_json(case: CaseResult) -> Any:
    return _plain(dict(case) | ({"startup": case.startup} if case.startup else {}))


def as_json(result: Result) -> str:
    document = {
        "complete": result.complete,
        "method": result.method,
        "flow": result.flow,
        "gradient": result.gradient.tolist(),
        "viscosity_definition": result.viscosity_definition,
        "cases": [_case_json(case) for case in result.cases],
    }
    return json.dumps(document, allow_nan=False)


def as_csv(result: Result) -> str:
    rows, text = result.table(), io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({name: _plain(value) for name, value in row.items()})
    return text.getvalue().rstrip("\n")


def _wall_time(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds > 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.2g} s"


def plan_table(study: Study, plans: list[Plan]) -> str:
    rows = [["lambda", "kappa", "peclet", "dt", "precision", "duration", "burn_in", "steps"]]
    for case, plan in zip(study.cases, plans, strict=True):
        duration = plan.samples * plan.interval
        steps = float(plan.samples * plan.steps_per_sample * study.realizations)
        rows.append(
            [_number(value, 10) for value in (case.lam, case.kappa, case.peclet)]
            + [_number(plan.dt), "single" if plan.single else "double", _number(duration, 4)]
            + [_number(plan.burn_in(study), 3), _number(steps, 3)]
        )
    each = [plan.samples * plan.cost_per_sample(study) * 1e-9 for plan in plans]
    # A tile costs the same however few of its lanes are in use.
    seconds = max(sum(each) * study.realizations, NARROW * max(each))
    ranks = math.ceil(seconds / (NARROW * max(each)))
    return (
        f"{len(plans)} case(s) of {study.realizations} realization(s); "
        f"flow: {study.flow.name}; scheme: {study.scheme}\n{_columns(rows)}\n"
        f"Estimated cost: {'at most ' if study.target_error else ''}about {_wall_time(seconds)} on "
        f"one AVX-512 core; up to {ranks} rank(s) can share it. "
        f"The result takes {state_bytes(study, plans) / 1e6:.3g} MB."
    )
