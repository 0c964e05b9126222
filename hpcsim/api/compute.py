"""From the arguments of a Python call to a study, and on to its result."""

import functools
import inspect
import os
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, ParamSpec

from hpcsim.api.particle import Particle
from hpcsim.driver.job import run_job
from hpcsim.driver.ranks import World
from hpcsim.driver.signals import deferred_signals
from hpcsim.driver.threads import one_blas_thread
from hpcsim.errors import InputError
from hpcsim.observables.result import Result
from hpcsim.observables.summary import summarise
from hpcsim.study import Study

Arguments = ParamSpec("Arguments")


def takes_any_spelling(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Lets keywords be spelt as on a card, and refuses unknown ones as a card does."""
    names = inspect.signature(function).parameters

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Result:
        for typed in [key for key in keywords if key not in names]:
            from hpcsim.card import top_level_key

            if (value := keywords.pop(typed)) is None:
                continue
            name = top_level_key(typed)
            if name in list(names)[: len(arguments)] or keywords.get(name) is not None:
                raise InputError(f"{name}: the key is given twice. Remove one.")
            keywords[name] = value
        return function(*arguments, **keywords)

    return call


def card_keys(particle: Any, keys: Mapping[str, Any]) -> dict[str, Any]:
    """A call's arguments as the keys of a card."""
    if isinstance(particle, Particle):
        particle = particle._keys()
    if not isinstance(particle, Mapping) and (particle is not None or keys.get("mixture") is None):
        raise InputError("the first argument must be a Particle, like Particle(10, 2).")
    card = {"particle": particle, **keys}
    if isinstance(mixture := keys.get("mixture"), Iterable) and not isinstance(mixture, str):
        card["mixture"] = mixture if isinstance(mixture, Mapping) else map(_population, mixture)
    return card


def _population(item: Any) -> Any:
    match item:
        case (Particle() as particle, share):
            return particle._keys() | {"share": share}
        case Particle():
            raise InputError("mixture: a Particle has no share. Give pairs like (particle, 0.7).")
    return item


def compute(function: Callable[..., Result], arguments: Mapping[str, Any]) -> Result:
    """Run a call of `simulate` or `solve`. Only what differs from the defaults goes on the card."""
    defaults = {
        name: found.default for name, found in inspect.signature(function).parameters.items()
    }
    keys = {
        name: arguments[name]
        for name, default in defaults.items()
        if name == "method"
        or type(arguments[name]) is not type(default)
        or arguments[name] != default
    }
    particle, comm, fresh = (keys.pop(name, None) for name in ("particle", "comm", "fresh"))
    keys["method"] = keys["method"] or defaults["method"]

    def read() -> tuple[Study, Path | None]:
        from hpcsim.card import study_from_mapping
        from hpcsim.storage.output import locate

        study = study_from_mapping(card_keys(particle, keys))
        return study, locate(study.output) if study.output else None

    started, world = time.monotonic(), World(comm)
    with world.abort_on_crash(), deferred_signals(world) as signals, one_blas_thread(world.size):
        study, path = world.on_root(read)
        outcome = run_job(study.method, study, path, world, signals, started, bool(fresh))
        result = world.on_root(lambda: summarise(outcome.state) if outcome.state else None)
    assert result is not None
    return result


def load(path: str | os.PathLike[str]) -> Result:
    """The result in a file, finished or not."""
    from hpcsim.storage.reader import read_newest

    return summarise(read_newest(path)[0])
