"""For each follower solver, the derivatives of its reply."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxbilevel.follower import equilibrium
from jaxbilevel.follower.certificate import Tolerance
from jaxbilevel.follower.conic import Conic, minimise, program_at
from jaxbilevel.follower.convex import PredictorCorrector
from jaxbilevel.follower.dense_program import DenseProgram
from jaxbilevel.follower.solvers import BestReply, FollowerSolver
from jaxbilevel.model.cones import ConicForm
from jaxbilevel.model.model import Model
from jaxbilevel.model.status import Status
from jaxbilevel.numerics.solvers import Solver
from jaxbilevel.sensitivity import conic, dense_reply, follower, game


class ReplyActiveSet(Protocol):
    """A pytree with all that the derivatives of a reply need."""

    def follow(self, model: Model, x: jax.Array, exact: jax.Array) -> Sequence[jax.Array]:
        """Return y, w and f as functions of x and the model's numbers. `exact` is (y, w)."""


def examine_reply(
    model: Model,
    x: jax.Array,
    reply: BestReply,
    tolerance: Tolerance,
    smoothing: jax.Array | None,
    solver: FollowerSolver,
    algebra: Solver,
) -> tuple[ReplyActiveSet, jax.Array]:
    """Return the active set of a solver's reply at x, and whether its derivatives are sound."""
    if isinstance(solver, Conic):
        return conic.examine_reply(solver.form, model, x, reply, tolerance, smoothing)
    if isinstance(solver, PredictorCorrector):
        program = DenseProgram.at(model, x, solver.band)
        return dense_reply.examine_reply(program, reply, tolerance, smoothing)
    return follower.examine_reply(model, x, reply, smoothing, algebra)


class MovingReply(Protocol):
    def reply(self, model: Model, x: jax.Array, shift: Any = 0.0) -> Sequence[jax.Array]:
        """Return y and w as functions of x, the model and a `shift` of the constraints."""


class Followed(NamedTuple):
    active_set: MovingReply
    status: jax.Array
    regular: jax.Array


class Replies(ABC):
    """Followers who are solved and differentiated whole, and not by the barrier method."""

    @abstractmethod
    def at(self, model: Model, x: jax.Array, y: jax.Array, smoothing: jax.Array) -> Followed:
        """Return the reply at x that is reached from y."""


@dataclass(frozen=True)
class Equilibria(Replies):
    """They are exact at any smoothing."""

    def at(self, model: Model, x: jax.Array, y: jax.Array, smoothing: jax.Array) -> Followed:
        found, is_solved = equilibrium.solve(model, x, y)
        active_set, regular = game.examine_equilibrium(model, x, found)
        status = jnp.where(is_solved, Status.SOLVED.value, Status.NO_EQUILIBRIUM.value)
        # With a constraint in common, the followers have other equilibria nearby.
        is_shared = (found.w != 0) & model.structure.reads_a_copy
        return Followed(active_set, status.astype(jnp.int32), regular & (is_shared.sum() <= 1))


@dataclass(frozen=True)
class ConicReplies(Replies):
    form: ConicForm

    def at(self, model: Model, x: jax.Array, y: jax.Array, smoothing: jax.Array) -> Followed:
        program = program_at(self.form, model, x, Tolerance.of_solver(), smoothing)
        point, status = minimise(program, y)
        active_set, regular = conic.examine_point(self.form, program, point.y, point.w, status)
        return Followed(active_set, status, regular)
