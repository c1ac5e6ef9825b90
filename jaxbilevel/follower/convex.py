"""The lean solver of a dense or banded convex follower, and its certificate."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxbilevel.follower import predictor_corrector
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.dense_program import DenseProgram, Point
from jaxbilevel.follower.solvers import BestReply, FollowerSolver, Newton, Search, kind_of
from jaxbilevel.model.convexity import is_convex_at
from jaxbilevel.model.model import Convexity, Model
from jaxbilevel.model.status import FollowerCheck, Status
from jaxbilevel.numerics.banded import Band
from jaxbilevel.runtime.staging import outside_compiled_code, stage, when


@dataclass(frozen=True)
class PredictorCorrector(FollowerSolver):
    """Where it gives no certified reply, the `fallback` takes over.

    Compiled code holds the fallback only if convexity, or the existence of multipliers, depends on
    the numbers.
    """

    fallback: FollowerSolver = Search()
    most_steps: int = predictor_corrector.MOST_STEPS
    band: Band | None = None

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
        def fall_back(_: BestReply) -> BestReply:
            return self.fallback.respond(model, z, tolerance, seed, smoothing)

        reply, failed, is_unfit = _solved(
            model, z, tolerance, smoothing, most_steps=self.most_steps, band=self.band
        )
        structure = model.structure
        if structure.convexity < Convexity.ALWAYS or not structure.follower_is_polyhedral:
            reply = when(is_unfit, fall_back, reply)
        return outside_compiled_code(failed, fall_back, reply)[0]


@dataclass(frozen=True)
class NewtonIfConvex(Newton):
    """For a large follower whose convexity depends on the numbers; without it, it is searched."""

    def solve(self, model: Model, z: jax.Array, tolerance: Tolerance, *options: Any) -> BestReply:
        def search(_: BestReply) -> BestReply:
            return Search().solve(model, z, tolerance, *options)

        reply = super().solve(model, z, tolerance)
        return when(_is_not_convex(model, z, reply.w), search, reply)


@stage()
def _is_not_convex(model: Model, z: jax.Array, w: jax.Array) -> jax.Array:
    return ~is_convex_at(model, z, w)


@stage("solving the follower", loops=True)
def _solved(
    model: Model,
    z: jax.Array,
    tolerance: Tolerance,
    smoothing: jax.Array | None,
    most_steps: int,
    band: Band | None,
) -> tuple[BestReply, jax.Array, jax.Array]:
    """Return the reply, whether the method failed, and whether the follower does not fit it."""
    x, y = jnp.split(model.completed(z), [model.structure.n])
    program = DenseProgram.at(model, x, band)
    point, status, centre = predictor_corrector.minimise(
        program, y, tolerance, smoothing, most_steps
    )
    reply, is_convex = certified(program, point, status, tolerance)
    failed = reply.status != Status.SOLVED.value
    fits = is_convex & model.structure.follower_is_polyhedral
    return (
        reply._replace(centre=None if smoothing is None else centre),
        failed & fits,
        failed & ~fits,
    )


def certified(
    program: DenseProgram, point: Point, claim: jax.Array, tolerance: Tolerance
) -> tuple[BestReply, jax.Array]:
    """Return a point as a reply, a success only with its certificate, and whether f is convex."""
    w, is_optimal, dips = program.certify(point, tolerance)
    is_convex = is_convex_at(program.model, jnp.append(program.x, point.y), w)
    is_claimed = claim == Status.SOLVED.value
    status = jnp.where(is_claimed & ~(is_optimal & is_convex), Status.STEP_LIMIT.value, claim)
    reply = BestReply(
        y=point.y,
        w=w,
        status=status,
        kind=kind_of(status, is_convex, FollowerCheck.NONE),
        gap=jnp.abs(w) @ jnp.abs(point.constraints),
        competitors=jnp.int32(0),
        undercut=jnp.asarray(False),
        needs_newton=jnp.asarray(False),
        misread=is_claimed & is_convex & dips,
    )
    return reply, is_convex
