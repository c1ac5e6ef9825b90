"""Reduce a model, choose its engine, and state the options in the reduced model's terms."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxbilevel._engines.base import Engine, Given, Request, Task
from jaxbilevel._engines.options import Options, Starts
from jaxbilevel._follower.starts import random_seed
from jaxbilevel._model.layout import Layout
from jaxbilevel._model.limits import MAX_UNKNOWNS
from jaxbilevel._model.model import Model, without_derivatives
from jaxbilevel._model.packing import Packing, first_of_batch
from jaxbilevel._model.problem import PyTree
from jaxbilevel._model.reading import Reading, stacked_points
from jaxbilevel._pipeline import engines
from jaxbilevel._pipeline.found import Found, Sensitivity, Values
from jaxbilevel._pipeline.solvers import search_for
from jaxbilevel._rewrites import ALL
from jaxbilevel._rewrites.base import TreeInverse, TreeReduction, inverse_of, reduce, restate
from jaxbilevel._rewrites.inverse import Inverse
from jaxbilevel._runtime.arrays import working_dtype
from jaxbilevel._runtime.compat import is_transformed


class Strategy(Protocol):
    """How an instance is solved where one search is not enough. It is hashable."""

    def find(self, instance: "Instance", moving: tuple[bool, ...], plan: "Plan") -> Found: ...


class Inputs(NamedTuple):
    """The numbers in which an answer can be differentiated."""

    model: Model
    tree: TreeInverse | None
    extra: PyTree = None  # for a plan with derivatives of its own


class Derivatives(Protocol):
    """Gives an answer's values as functions of the numbers. It is hashable."""

    def __call__(self, inputs: Inputs, sensitivity: Sensitivity) -> Values: ...


@dataclass(frozen=True)
class Plan:
    """All that compiled code depends on, and what the report says of it."""

    engine: Engine[Any]
    layout: Layout
    inverse: Inverse  # of the rewrites of the flat model
    strategy: Strategy | None = None
    derivatives: Derivatives | None = None  # if they are not those of the engine's active set
    reason: str = field(default="", compare=False)  # for which the engine was chosen
    notes: tuple[str, ...] = field(default=(), compare=False)
    helper: str = field(default="", compare=False)  # the engine whose later turn found the answer
    has_other_prices: bool = field(default=False, compare=False)  # than those in the answer

    def with_strategy(self, strategy: Strategy) -> "Plan":
        return replace(self, strategy=strategy)


class Instance(NamedTuple):
    """The numbers of one instance. Only the task's model holds the params."""

    flat: Model  # before any rewrite
    task: Task
    tree: TreeInverse | None  # None if the user stated the flat model
    extra: PyTree = None  # for the plan's strategy

    def frozen(self) -> "Instance":
        """Return it without derivatives, and so the same whatever is differentiated."""
        task = self.task._replace(model=self.task.model.with_moving(()))
        return without_derivatives(self._replace(flat=self.flat.with_moving(()), task=task))

    def inputs(self, plan: Plan) -> Inputs:
        return Inputs(self.task.model, self.tree, self.extra if plan.derivatives else None)

    def with_model(self, model: Model) -> "Instance":
        return self._replace(task=self.task._replace(model=model))


def make_plan(
    reading: Reading,
    chain: Sequence[TreeReduction],
    z0: jax.Array,
    options: Options,
    kind: type[Engine[Any]] | None = None,
) -> tuple[Plan, Instance]:
    """Return the plan and its numbers, for the engine that the table chooses or of this `kind`.

    In a batch or under `jit` a small model stays in JAX.
    """
    facts = restate(reading, chain)
    flat = facts.model
    model, notes = reduce(facts, ALL)
    starts = options.starts
    given = stated_starts(reading.layout, starts) if isinstance(starts, Starts) else None
    is_compiled = bool(reading.stacked) or is_transformed()
    is_small = flat.structure.unknowns <= MAX_UNKNOWNS
    needs_host = options.is_named or flat.structure.is_integer.any()
    request = Request(
        facts=facts,
        model=model,
        options=options,
        starts=len(given.z) if given else starts,  # type: ignore[arg-type]
        stays_in_jax=is_compiled and is_small and not needs_host,
    )
    kind, reason = (kind, "") if kind else engines.choose(request)
    engines.warn_of_ignored_options(kind, request)
    wanted = kind.reductions(model.structure)
    if any(each.applies(flat) for each in set(wanted) ^ set(ALL)):
        model, notes = reduce(facts, wanted)
    search = search_for(model.structure, options.proves)
    engine = kind.configure(request._replace(model=model, search=search))
    inverse = inverse_of(facts, model)
    task = Task(
        model=facts.with_unit_weights(model),
        z0=inverse.variables.forth(facts.point(z0)),
        given=given and reduced_starts(given, facts.inverse, inverse),
        seed=random_seed(options.key, model.structure.n + model.structure.m),
        penalties=options.penalties,
        tolerance=options.tolerance,
        fresh_starts=np.int32(options.fresh_starts),
        to_beat=options.to_beat,
    )
    plan = Plan(engine, reading.layout, inverse, reason=reason, notes=notes)
    instance = Instance(flat.with_params(()), task, facts.inverse)
    if isinstance(options.starts, Starts) and options.started_by is not None:
        known = leader_multipliers(instance, options.starts, 1)
        task = task._replace(leader_multipliers=known and (known[0][0], known[1][0]))
    return plan, instance._replace(task=task)


def stated_starts(layout: Layout, starts: Starts) -> Given:
    """Return the points and the followers' multipliers, or zeros, as the rows of two matrices."""
    names = "starts[0]", "starts[1]"
    points, count = stacked_points(layout.arrangements, starts.xs, starts.ys, names)
    shapes = [Packing.of(first_of_batch(part)).shapes for part in points]
    if shapes != [
        each.variables.shapes for each in layout.leaders.levels + layout.followers.levels
    ]:
        raise ValueError("starts must hold points shaped like x0 and y0, stacked along axis 0.")
    w: Any = np.zeros((count, layout.followers.rows), working_dtype())
    if starts.multipliers is not None:
        with contextlib.suppress(TypeError, ValueError):  # it solved a model with other rows
            w = layout.followers.pack_rows(starts.multipliers.follower, (count,))
    return Given(layout.pack(points, (count,)), w)


def reduced_starts(given: Given, tree: TreeInverse | None, inverse: Inverse | None) -> Given:
    """Return stated starts as those of the reduced model, but for the scale of any weights."""
    for places in filter(None, (tree.places if tree else None, inverse)):
        assert given.w is not None
        given = Given(places.variables.forth(given.z), places.follower_rows.forth(given.w))
    return given


def leader_multipliers(
    instance: Instance, starts: Starts, count: int
) -> tuple[jax.Array, jax.Array] | None:
    """Return v and u along axis 0, if the starts have them for every constraint of the model."""
    structure = instance.task.model.structure
    given = starts.multipliers
    is_as_stated = instance.tree is None and instance.flat.structure.unknowns == structure.unknowns
    if given is None or given.leader is None or not is_as_stated:
        return None
    try:
        return (
            structure.leader.pack_multipliers(given.leader, (count,)),
            structure.follower.pack_multipliers(given.shared, (count,)),
        )
    except (TypeError, ValueError):  # it solved a model with other rows
        return None
