"""The path of every `solve` and `solve_batch`."""

import jax

from jaxbilevel.model import inputs
from jaxbilevel.model.flatten import Facts
from jaxbilevel.model.problem import Problem, PyTree
from jaxbilevel.pipeline import batch, instance
from jaxbilevel.pipeline.instance import Found
from jaxbilevel.pipeline.plan import Options, Plan, make_plan, or_distrusting
from jaxbilevel.runtime.compat import is_transformed
from jaxbilevel.runtime.monitor import monitoring


def run(
    problem: Problem,
    x0: PyTree,
    y0: PyTree,
    params: PyTree,
    options: Options,
    many: batch.Batch | None = None,
) -> tuple[Found, Plan]:
    """Solve one instance, or `many`, under one clock and one progress line."""

    def attempt(facts: Facts) -> tuple[jax.Array, tuple[Found, Plan]]:
        # Reduce the model, and choose an engine.
        plan, numbers = make_plan(facts, z0, options, bool(many) or is_transformed())
        monitor.start_clock(options.time_limit)
        # Search, map back and check in `instance.find`; then `instance.differentiate`.
        found = batch.solve(numbers, plan, facts, many) if many else instance.solve(numbers, plan)
        return found.verdict.status, (found, plan)

    with monitoring(None, options.progress) as monitor:
        # Trace the functions, and analyse their structure.
        if many:
            facts, z0 = inputs.read_instances(problem, x0, y0, params, many.in_axes)
        else:
            facts, z0 = inputs.read(problem, x0, y0, params)
        return or_distrusting(attempt, facts)
