"""Give the answer of a plain call the least of the follower's multipliers."""

import itertools
from dataclasses import replace

import jax
import numpy as np

from jaxbilevel._exact.prices import least_multipliers
from jaxbilevel._model.traced import Arrays
from jaxbilevel._pipeline.found import Found
from jaxbilevel._pipeline.plan import Instance, Plan
from jaxbilevel._runtime.arrays import is_traced


def with_least_prices(
    found: Found, plan: Plan, instance: Instance, stacked: Arrays = ()
) -> tuple[Found, Plan]:
    """Choose them in a plain call, for one follower whose constraints are affine in y.

    `stacked` are the params of a batch. That is left alone unless its engine runs on the host,
    since these LPs take much longer than a compiled search.
    """
    structure = instance.flat.structure
    multipliers = found.values.multipliers
    is_plain = not (plan.strategy or instance.tree or is_traced((found.values, instance)))
    if not (is_plain and multipliers) or (stacked and not plan.engine.on_host):
        return found, plan
    if structure.reads_multipliers or structure.follower.is_bound.all():
        return found, plan
    z, w, rows = map(np.array, (found.values.z, multipliers.w, found.values.constraints.follower))
    tol = float(instance.task.tolerance.feasibility)
    for at in map(tuple, np.argwhere(found.is_solved)):
        pairs = itertools.zip_longest(instance.task.model.params, stacked)
        params = tuple(shared if own is None else own[at] for shared, own in pairs)
        least = least_multipliers(instance.flat.with_params(params), z[at], w[at], -rows[at], tol)
        if least is not None:
            w[at] = least
            plan = replace(plan, has_other_prices=True)
    multipliers = multipliers._replace(w=jax.device_put(w))
    return found._replace(values=found.values._replace(multipliers=multipliers)), plan
