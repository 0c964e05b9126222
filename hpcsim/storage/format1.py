"""Format 1, as it maps to today's classes."""

import json
from dataclasses import asdict

from hpcsim.physics.flow import Flow
from hpcsim.study import Bins, Case, Lab, SolverLimits, Study, Times

_PLAIN = (
    *("realizations", "scheme", "precision", "steps_per_sample", "seed", "target_error"),
    *("output", "checkpoint_every", "stop_after"),
)


def study_to_json(study: Study) -> str:
    keys = {key: getattr(study, key) for key in (*_PLAIN, "initial", "duration", "burn_in", "dt")}
    for key in ("recording", "distribution", "solver", "lab"):
        keys[key] = asdict(getattr(study, key)) if getattr(study, key) else None
    cases = [{"lam": c.lam, "kappa": c.kappa, "peclet": c.peclet} for c in study.cases]
    return json.dumps(
        keys | {"cases": cases, "flow": study.flow.rows, "overrides": study.overrides}
    )


def study_from_json(text: str, card_text: str) -> Study:
    keys = json.loads(text)
    flow, recording, lab = Flow.from_gradient(keys["flow"]), keys["recording"] or {}, keys["lab"]
    times = Times(
        keys["duration"], keys["burn_in"], keys["dt"], *map(recording.get, ("until", "every"))
    )

    def rate(peclet: float) -> float | None:
        if lab is None:
            return None
        short, middle, long = lab["semi_axes"]
        volume = 4 / 3 * 3.141592653589793 * short * middle * long
        brownian_time = lab["viscosity"] * volume / (1.380649e-23 * lab["temperature"])
        # Pe has 12 digits, so rounding to 11 gives back the rate as typed.
        return float(f"{peclet / brownian_time:.11g}")

    return Study(
        tuple(
            Case(
                case["lam"], case["kappa"], case["peclet"], flow, None, times, rate(case["peclet"])
            )
            for case in keys["cases"]
        ),
        flow,
        **{key: keys[key] for key in _PLAIN},
        initial=keys["initial"] and tuple(keys["initial"]),
        startup=bool(recording) and recording["realizations"] is None,
        trajectories=recording.get("realizations") or 0,
        distribution=keys["distribution"] and Bins(**keys["distribution"]),
        solver=SolverLimits(**keys["solver"]),
        lab=lab and Lab(**lab | {"semi_axes": tuple(lab["semi_axes"])}),
        card_text=card_text,
        overrides=tuple(keys["overrides"]),
    )
