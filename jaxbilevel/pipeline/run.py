"""The path of every `solve` and `solve_batch`, from the problem as it was read."""

import jax
import numpy as np

from jaxbilevel.model.reading import Reading
from jaxbilevel.pipeline import batch, instance, turns
from jaxbilevel.pipeline.found import Found
from jaxbilevel.pipeline.plan import Instance, Options, Plan, retry_without_rewrites
from jaxbilevel.pipeline.prices import with_least_prices
from jaxbilevel.pipeline.routes import route_for
from jaxbilevel.runtime.monitor import current_monitor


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

    def attempt(reading: Reading) -> tuple[jax.Array, tuple[Found, Plan]]:
        if reading.is_trusted not in plans:
            plans[reading.is_trusted] = plan_for(reading, z0, options)
        plan, numbers = plans[reading.is_trusted]
        current_monitor().start_clock(options.time_limit)
        # Search, map back and check in `instance.find`; then `instance.differentiate`.
        if many:
            found = batch.solve(numbers, plan, reading.stacked, many)
        else:
            found = instance.solve(numbers, plan)
        return found.verdict.status, (found, plan)

    def turn(options: Options, incumbent: jax.Array | None) -> Found | None:
        try:
            plan, numbers = plan_for(reading, z0 if incumbent is None else incumbent, options)
            return instance.solve(numbers, plan)
        except (ValueError, ModuleNotFoundError):  # the user did not ask for this engine
            return None

    found, plan = turns.take_turns(*retry_without_rewrites(attempt, reading), options, turn)
    stacked = reading.stacked
    if many and many.instances is not None:
        stacked = jax.tree.map(lambda leaf: leaf[np.array(many.instances)], stacked)
    return with_least_prices(found, plan, plans[reading.is_trusted][1], stacked)


def plan_for(reading: Reading, z0: jax.Array, options: Options) -> tuple[Plan, Instance]:
    """Reduce the model, and choose an engine."""
    return route_for(reading).make_plan(reading, z0, options)
