"""The path of every `solve` and `solve_batch`, from the problem as it was read."""

from dataclasses import replace

import jax
import numpy as np

from jaxbilevel._engines.base import LARGEST_BRANCHED
from jaxbilevel._engines.options import Options
from jaxbilevel._model.reading import Reading
from jaxbilevel._model.status import Termination
from jaxbilevel._pipeline import batch, instance, schedule
from jaxbilevel._pipeline.found import Found
from jaxbilevel._pipeline.plan import Instance, Plan
from jaxbilevel._pipeline.prices import with_least_prices
from jaxbilevel._pipeline.routes import route_for
from jaxbilevel._runtime.arrays import is_traced
from jaxbilevel._runtime.compat import is_transformed
from jaxbilevel._runtime.context import without_warnings
from jaxbilevel._runtime.monitor import current_monitor


def run(
    reading: Reading,
    z0: jax.Array,
    options: Options,
    many: batch.Batch | None = None,
    plans: dict[bool, tuple[Plan, Instance]] | None = None,
) -> tuple[Found, Plan]:
    """Solve one instance, or `many`, under the clock and the progress line of the call.

    `plans` keeps the planning for a caller who solves one batch in several parts.
    """
    plans = {} if plans is None else plans
    if not (many or is_transformed() or options.engine or options.given - {"gap"}):
        options = options._replace(proves=True)
        if len(z0) <= LARGEST_BRANCHED:
            budget = schedule.first_turn(options.time_limit)
            options = options._replace(budget=budget, given=frozenset())

    def attempt(reading: Reading) -> tuple[jax.Array, tuple[Found, Reading]]:
        if reading.is_trusted not in plans:
            plans[reading.is_trusted] = plan_for(reading, z0, options)
        plan, numbers = plans[reading.is_trusted]
        current_monitor().start_clock(options.time_limit)
        # Search, map back and check in `instance.find`; then `instance.differentiate`.
        if many:
            found = batch.solve(numbers, plan, reading.stacked, many)
        else:
            found = instance.solve(numbers, plan)
        return found.verdict.status, (found, reading)

    def take_turn(options: Options, incumbent: jax.Array | None) -> Found | None:
        start = z0 if incumbent is None else jax.lax.stop_gradient(incumbent)
        try:
            with without_warnings():
                plan, numbers = plan_for(reading, start, options)
            return instance.solve(numbers, plan)
        except (ValueError, ModuleNotFoundError):  # the user did not ask for this engine
            return None

    found, reading = schedule.as_stated_if_misread(attempt, reading)
    plan, numbers = plans[reading.is_trusted]
    if not (many or is_traced(found.verdict)):
        is_spent = plan.strategy or int(found.termination) == Termination.WORK_LIMIT
        was_paused = bool(options.budget and plan.engine.on_host and is_spent)
        structure = numbers.task.model.structure
        first = schedule.Standing(found, plan.engine.name, was_paused, structure, options)
        found, helper = schedule.take_turns(first, take_turn)
        plan = replace(plan, helper=helper)
    stacked = reading.stacked
    if many and many.instances is not None:
        stacked = jax.tree.map(lambda leaf: leaf[np.array(many.instances)], stacked)
    return with_least_prices(found, plan, numbers, stacked)


def plan_for(reading: Reading, z0: jax.Array, options: Options) -> tuple[Plan, Instance]:
    """Reduce the model, and choose an engine."""
    return route_for(reading).make_plan(reading, z0, options)
