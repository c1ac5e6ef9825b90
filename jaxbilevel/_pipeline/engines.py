"""The engines, and the rule that chooses among them."""

import functools
from typing import Any

from jaxbilevel._engines.base import LARGEST_BRANCHED, Engine, Request
from jaxbilevel._engines.descent.engine import Descent
from jaxbilevel._engines.multistart.effort import usual_lanes
from jaxbilevel._engines.multistart.engine import Multistart
from jaxbilevel._exact.enumeration import Enumeration, choices_of
from jaxbilevel._exact.integer.engine import Integer
from jaxbilevel._exact.linear.engine import Cautious, Linear, WorstReplies
from jaxbilevel._exact.linear.fit import misfit
from jaxbilevel._exact.robust.engine import Generation
from jaxbilevel._exact.spatial.engine import Global
from jaxbilevel._model.model import Model, Structure
from jaxbilevel._runtime.context import warn

# In the order of preference.
ENGINES: dict[str, type[Engine[Any]]] = {
    engine.name: engine for engine in (Multistart, Linear, Descent, Integer, Enumeration, Global)
}
FOR_MIN_MAX_MIN = Generation  # the form of the linear engine that takes three levels
FOR_PRICED_TIES = Cautious  # and that takes a pessimist who reads multipliers


def choose(request: Request) -> tuple[type[Engine[Any]], str]:
    """Return the named engine, or else the first that suits the model, or the first that takes it.

    Also returns the reason. A call that stays in JAX passes over an engine that runs on the host.
    """
    options = request.options
    name = options.engine
    if name is not None and name not in ENGINES:
        raise ValueError(
            f"engine must be None or one of {', '.join(map(repr, ENGINES))}, but is {name!r}."
        )
    engines = [ENGINES[each] for each in ([name] if name else ENGINES)]
    reasons = {engine: options.named_as if name else None for engine in engines}
    last = ENGINES.get(options.started_by or "")
    if not name and last and not (last.is_local and options.given - last.options):
        reasons = {last: "it found the start"} | {e: None for e in engines if e is not last}
    for engine, reason in reasons.items():
        if not (reason := reason or engine.suits(request)) or engine.rejects(request):
            continue
        if not (engine.on_host and request.stays_in_jax):
            return engine, reason
        _warn_once(engine.name, request.model.structure)
        break
    rejections = []
    # Enumeration proves nothing among tied replies, so the engine that branches comes before it.
    for engine in sorted(engines, key=lambda engine: engine is Enumeration):
        if rejection := engine.rejects(request):
            rejections += [rejection] * bool(name or engine is not Enumeration)
        elif not (engine.on_host and request.stays_in_jax):
            return engine, "it takes the model, and no other engine that may run here suits it"
    raise ValueError(rejections[-1])


def provers(variables: int, has_integer_reply: bool) -> tuple[str, ...]:
    """Return the engines to try, in turn, for a proof that is one of many and must be quick."""
    first = Integer.name if has_integer_reply else Linear.name
    return (first, Global.name) if variables <= LARGEST_BRANCHED else (first,)


def can_bound_worst_replies(engine: Engine[Any], model: Model) -> bool:
    """Say whether `for_worst_replies` suits the engine that searches a pessimist's model."""
    structure = model.structure
    is_whole = 0 < len(structure.integer) == structure.n
    is_linear = structure.follower_is_linear and structure.leader.objective.degree_in_y <= 1
    if not (isinstance(engine, Linear) and is_whole and is_linear):
        return False
    return choices_of(model) is not None


def can_step_back(structure: Structure) -> bool:
    """Say whether `FOR_PRICED_TIES` takes the optimist's form of a model."""
    return structure.reads_multipliers and structure.follower_is_linear and not misfit(structure)


def for_worst_replies(engine: Engine[Any]) -> Engine[Any]:
    """Return the form of an optimist's engine that bounds the pessimist's value."""
    return WorstReplies(**vars(engine))


def usual_starts(structure: Structure) -> int:
    """Return from how many points a default search of a small model starts."""
    return usual_lanes(structure)


def warn_of_ignored_options(engine: type[Engine[Any]], request: Request) -> None:
    ignored = sorted(request.options.given - engine.options)
    if (
        request.options.has_points and "starts" in ignored
    ):  # every engine begins at the first of them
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
