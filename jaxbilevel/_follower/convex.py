"""The solver of a convex follower, of one with cones, and of a game."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxbilevel._follower import path
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._follower.program import Program
from jaxbilevel._follower.solvers import BestReply, FollowerSolver, Search, clock_for, kind_of
from jaxbilevel._model.cones import ConicForm
from jaxbilevel._model.convexity import is_convex_at
from jaxbilevel._model.model import Convexity, Model
from jaxbilevel._model.status import FollowerCheck, Status
from jaxbilevel._numerics.kkt import Layout
from jaxbilevel._numerics.safe import select
from jaxbilevel._numerics.solvers import Solver
from jaxbilevel._runtime.callbacks import Clock
from jaxbilevel._runtime.control import mapped_like, outside_compiled_code, when
from jaxbilevel._runtime.staging import stage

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

    def program(self, model: Model, z: jax.Array) -> Program:
        return Program.at(self.form, model, z, self.layout)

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


@dataclass(frozen=True, kw_only=True)
class Game(Convex):
    """Follows the path of all followers' conditions at once, to their variational equilibrium.

    That has one price for each shared constraint (Rosen, 1965). There is no fallback.

    Attributes:
        weight_of_rows: For each constraint, the place of its follower's weight among the exponents
            that end the params.
    """

    weight_of_rows: tuple[int, ...]

    def program(self, model: Model, z: jax.Array) -> Program:
        # Shares that undo the weights give a shared constraint one price in the stated units.
        exponents = model.params[-1]
        shares = jnp.ones(model.structure.follower.num_constraints, z.dtype)
        if self.weight_of_rows:
            own = exponents.min() - exponents[np.array(self.weight_of_rows)]
            shares = jnp.where(model.structure.reads_a_copy, jnp.exp2(own.astype(z.dtype)), 1)
        return Program.at(self.form, model, z, shares=shares[np.array(self.form.origins, int)])

    def respond(self, model: Model, z: jax.Array, tolerance: Tolerance, *_: Any) -> BestReply:
        return _equilibrium(model, z, tolerance, solver=self)


@stage("solving the game", loops=True)
def _equilibrium(model: Model, z: jax.Array, tolerance: Tolerance, solver: Game) -> BestReply:
    program = solver.program(model, z)
    w = jnp.zeros(len(solver.form.origins), z.dtype)
    end = path.minimise(program, z[model.structure.n :], w, tolerance)
    is_empty = end.status == Status.FOLLOWER_INFEASIBLE.value
    is_empty &= not model.structure.reads_a_copy.any()  # else only at these moves of the others
    stands = is_empty | (end.status == Status.SOLVED.value)
    end = end._replace(status=jnp.where(stands, end.status, Status.NO_EQUILIBRIUM.value))
    reply = certified(solver.form, program, end)[0]
    is_finite = jnp.isfinite(model.follower(program.with_x(reply.y))).all()
    status = jnp.where(is_finite, reply.status, Status.NON_FINITE.value)
    return reply._replace(status=status.astype(jnp.int32))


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

    def minimise(start: tuple[jax.Array, jax.Array], mu: ArrayLike) -> tuple[Any, path.End]:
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
