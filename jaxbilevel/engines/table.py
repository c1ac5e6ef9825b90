"""The engines, and the rule that chooses among them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxbilevel.engines import portfolio
from jaxbilevel.engines.base import Answer, Engine, Request, Task
from jaxbilevel.engines.descent.engine import Descent
from jaxbilevel.engines.integer.engine import Integer
from jaxbilevel.engines.linear.engine import Linear
from jaxbilevel.engines.multistart.effort import effort_for
from jaxbilevel.engines.multistart.engine import Multistart
from jaxbilevel.engines.nonlinear.engine import Global
from jaxbilevel.model.model import Structure
from jaxbilevel.runtime.context import warn


class Entry(NamedTuple):
    engine: type[Engine[Any]]
    # Lets another engine finish what this one resolves poorly.
    hand_over: Callable[[Task, Any, Answer], Answer] = lambda task, engine, answer: answer
    # Gives the engine as it first runs, if it leaves time for that.
    first_turn: Callable[[Task, Any], Engine[Any]] = lambda task, engine: engine


ENGINES = {
    entry.engine.name: entry
    for entry in (
        Entry(Multistart, portfolio.hand_over_to_descent),
        Entry(Linear),
        Entry(Descent),
        Entry(Integer),
        Entry(Global, portfolio.ask_multistart, portfolio.first_turn),
    )
}


def choose(request: Request, name: str | None) -> tuple[type[Engine[Any]], str]:
    """Return the named engine, or else the first that suits the model, or the first that takes it.

    Also returns the reason. A call that stays in JAX passes over an engine that runs on the host.
    """
    if name is not None and name not in ENGINES:
        raise ValueError(
            f"engine must be None or one of {', '.join(map(repr, ENGINES))}, but is {name!r}."
        )
    if name == Linear.name and request.model.structure.integer_y:
        name = Integer.name
    engines = [ENGINES[each].engine for each in ([name] if name else ENGINES)]
    reasons = {engine: "it was named" if name else None for engine in engines}
    if not name and (last := ENGINES.get(request.started_by or "")) and not last.engine.is_local:
        reasons = {last.engine: "it found the start"} | {
            e: None for e in engines if e is not last.engine
        }
    for engine, reason in reasons.items():
        if not (reason := reason or engine.suits(request)) or engine.rejects(request):
            continue
        if not (engine.on_host and request.stays_in_jax):
            return engine, reason
        _warn_once(engine.name, request.model.structure)
        break
    rejections = []
    for engine in engines:
        if rejection := engine.rejects(request):
            rejections.append(rejection)
        elif not (engine.on_host and request.stays_in_jax):
            return engine, "it takes the model, and no other engine that may run here suits it"
    raise ValueError(rejections[-1])


def usual_starts(structure: Structure) -> int:
    """Return from how many points a default search of a small model starts."""
    return effort_for(structure).lanes


def warn_of_ignored_options(engine: type[Engine[Any]], request: Request) -> None:
    ignored = sorted(request.options - engine.options)
    if request.has_points and "starts" in ignored:  # every engine begins at the first of them
        ignored.remove("starts")
        ignored += ["all starts but the first"] * (request.starts != 1)
    if ignored:
        warn(f"The {engine.name} engine ignores {' and '.join(ignored)}.")


@functools.lru_cache(16)
def _warn_once(name: str, _: Structure) -> None:
    warn(
        f"The {name} engine would solve this model much better, but it runs on the host, which a "
        f"call under jit, vmap, grad or solve_batch does only when asked. Pass engine={name!r}, or "
        "engine='multistart' to silence this."
    )
