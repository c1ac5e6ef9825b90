"""The solver of a convex follower, of one with cones, and of a game."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel.follower import path
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.program import Program
from jaxbilevel.follower.solvers import BestReply, FollowerSolver, Search, clock_for, kind_of
from jaxbilevel.model.cones import ConicForm
from jaxbilevel.model.convexity import is_convex_at
from jaxbilevel.model.model import Convexity, Model
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.numerics.kkt import Layout
from jaxbilevel.numerics.safe import select
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.runtime.callbacks import Clock
from jaxbilevel.runtime.control import mapped_like, outside_compiled_code, when
from jaxbilevel.runtime.staging import stage

_LARGEST_MULTIPLIER = 1e3  # of curved constraints, over f's size; more shows that they have none


@dataclass(frozen=True, kw_only=True)
class Convex(FollowerSolver):
    """Follows the `path`. Where that gives no certificate, the `fallback` takes over.

    Compiled code holds the fallback only if convexity, or the existence of multipliers, depends on
    the numbers. A reply's `detail` is the cones' multipliers, and so are those of its `centre`.
    """

    form: ConicForm
    layout: Layout = None
    fallback: FollowerSolver = Search()
    most_steps: int = path.MOST_STEPS

    @property
    def is_global(self) -> bool:  # type: ignore[override]
        return self.fallback.is_global

    def solve(
        self, model: Model, z: jax.Array, tolerance: Tolerance, seed: jax.Array, *_: Any
    ) -> BestReply:
        return self.respond(model, z, tolerance, seed, None)

    def respond(
        self,
        model: Model,
        z: jax.Array,
        tolerance: Tolerance,
        seed: jax.Array,
        smoothing: jax.Array | None,
    ) -> BestReply:
        def fall_back(failed: BestReply) -> BestReply:
            mu = None if self.form.has_cones else smoothing
            found = self.fallback.respond(model, z, tolerance, seed, mu)
            return _in_place_of(model, z, found, failed, form=self.form)

        clock = clock_for(model.structure) if isinstance(self.layout, Solver) else None
        reply, is_unsettled, is_unfit = _solved(model, z, tolerance, smoothing, clock, solver=self)
        structure = self.form.model(model).structure
        if structure.convexity < Convexity.ALWAYS or not structure.follower_is_polyhedral:
            reply = when(is_unfit, fall_back, reply)
        return outside_compiled_code(is_unsettled, fall_back, reply)[0]


@stage("solving the follower", loops=True)
def _solved(
    model: Model,
    z: jax.Array,
    tolerance: Tolerance,
    smoothing: jax.Array | None,
    clock: Clock | None,
    solver: Convex,
) -> tuple[BestReply, jax.Array, jax.Array]:
    """Return the reply, whether the method left it unsettled, and whether it does not fit."""
    z = model.completed(z)
    layout = solver.layout
    if isinstance(layout, Solver):
        layout = replace(layout, clock=clock)
    program = Program.at(solver.form, model, z, layout)
    start = z[model.structure.n :], jnp.zeros(len(solver.form.origins), z.dtype)

    def minimise(start: tuple[jax.Array, jax.Array], mu: Any) -> tuple[Any, path.End]:
        """Also return where the next solve starts."""
        end = path.minimise(program, *start, tolerance, mu, solver.most_steps)
        return select(end.status == Status.SOLVED.value, end.point[:2], start), end

    centre = None
    if smoothing is None:
        end = minimise(start, 0.0)[1]
    else:
        ends = lax.scan(
            minimise,
            mapped_like(start, (model, z, smoothing)),
            jnp.stack([smoothing, 0 * smoothing]),
        )[1]
        end = jax.tree.map(lambda pair: pair[1], ends)
        is_centred = ends.status[0] == Status.SOLVED.value
        centre = jnp.where(is_centred, ends.point.y[0], jnp.nan), ends.point.w[0]
    reply, is_convex = certified(solver.form, program, end)
    is_open = reply.status != Status.SOLVED.value
    is_open &= reply.status != Status.FOLLOWER_INFEASIBLE.value
    fits = is_convex & program.model.structure.follower_is_polyhedral
    return reply._replace(centre=centre), is_open & fits, is_open & ~fits


def certified(form: ConicForm, program: Program, end: path.End) -> tuple[BestReply, jax.Array]:
    """Return a path's end as a reply, and whether the convexity on which its claims rest holds."""
    point = end.point
    w = program.prices(point.w)
    z = program.with_x(point.y)
    is_convex = is_convex_at(program.model, z, w)
    is_claimed = end.status == Status.SOLVED.value
    is_void = (is_claimed | (end.status == Status.FOLLOWER_INFEASIBLE.value)) & ~is_convex
    if not program.model.structure.follower_is_polyhedral:
        size = end.sizes.gradient @ end.sizes.length
        is_void |= is_claimed & (jnp.abs(w) @ end.sizes.constraints > _LARGEST_MULTIPLIER * size)
    status = jnp.where(is_void, Status.STEP_LIMIT.value, end.status)
    reply = BestReply(
        y=point.y,
        w=form.stated_multipliers(program.model, z, w),
        status=status,
        kind=kind_of(status, is_convex, FollowerCheck.NONE),
        gap=jnp.abs(w @ point.constraints),
        competitors=jnp.int32(0),
        undercut=jnp.asarray(False),
        needs_newton=jnp.asarray(False),
        misread=is_claimed & is_convex & program.dips(point, end.residual, end.sizes),
        detail=point.w,
    )
    return reply, is_convex


@stage()
def _in_place_of(
    model: Model, z: jax.Array, found: BestReply, failed: BestReply, form: ConicForm
) -> BestReply:
    """Return another solver's reply with all that one of `Convex` has."""
    w = form.cone_multipliers(model, jnp.append(z[: model.structure.n], found.y), found.w)
    centre = found.centre or jax.tree.map(lambda leaf: jnp.nan * leaf, failed.centre)
    return found._replace(detail=w, centre=centre)
