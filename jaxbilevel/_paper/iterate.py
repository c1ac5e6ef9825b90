"""The loop that drives every method, one lane for each start and penalty."""

import functools
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxbilevel._analysis.scalars import straight_line
from jaxbilevel._model.derivatives import DenseDerivatives
from jaxbilevel._numerics.dense import dot, every
from jaxbilevel._numerics.lanes import run_queue, tile_width
from jaxbilevel._numerics.safe import select
from jaxbilevel._paper.methods import LeastSquares, Method, looped_step, unrolled_step
from jaxbilevel._paper.system import linearise
from jaxbilevel._runtime.compat import VECTORISES_WHOLE_LOOPS
from jaxbilevel._runtime.platform import is_cpu


class RunStatus(IntEnum):
    """How a run of one of the paper's methods ended."""

    CONVERGED = 0
    STALLED = 1
    STEP_LIMIT = 2
    SINGULAR = 3
    NON_FINITE = 4

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    RunStatus.CONVERGED: "The residual is below tol. Use verify to see if y is optimal.",
    RunStatus.STALLED: "Progress stopped at a nonzero residual. Try another penalty or start.",
    RunStatus.STEP_LIMIT: "max_steps was reached. Raise it, or try LevenbergMarquardt.",
    RunStatus.SINGULAR: "The Gauss-Newton system is singular. Try PseudoNewton.",
    RunStatus.NON_FINITE: "The residual or its Jacobian is not finite. Check the start and params.",
}
_RUNNING = -1
# Unrolling repays its compile time only on small systems, and on a CPU only with a full tile.
_LARGEST_UNROLLED = 24
_FEWEST_LANES_UNROLLED = 128
_LARGEST_SCALAR_ON_CPU = 10  # unknowns; beyond them scalars run no faster there than columns
# An accelerator's loop waits for the host on every trip, about as long as this many lanes take for
# a step. So a narrow tile takes several steps to a trip.
_STEPS_WORTH_A_WAIT = 2**16
_MOST_STEPS_PER_WAIT = 8
_SMALLEST_SMOOTHING = 1e-30  # the paper's rule underflows within a few steps


class Ends(NamedTuple):
    """Where runs ended, with lanes first."""

    vector: jax.Array
    residual_norm: jax.Array
    steps: jax.Array
    status: jax.Array
    regular: jax.Array  # an isolated least-squares point with no biactive pair


class _State(NamedTuple):
    trial: jax.Array
    vector: jax.Array  # the last accepted iterate
    residual_norm: jax.Array
    penalty: jax.Array
    smoothing: jax.Array
    damping: jax.Array
    steps: jax.Array  # taken to reach `vector`
    status: jax.Array
    regular: jax.Array


def _start(method: Method, vector: jax.Array, penalty: jax.Array) -> _State:
    return _State(
        trial=vector,
        vector=vector,
        residual_norm=jnp.full_like(penalty, jnp.inf),
        penalty=jnp.where(penalty > 0, penalty, jnp.nan),
        smoothing=jnp.full_like(penalty, method.smoothing),
        damping=jnp.full_like(penalty, 0.01),
        steps=jnp.full(penalty.shape, -1, jnp.int32),
        status=jnp.full(penalty.shape, _RUNNING, jnp.int32),
        regular=jnp.zeros(penalty.shape, bool),
    )


def _step(
    derivatives: DenseDerivatives, method: Method, solve: LeastSquares, state: _State
) -> _State:
    """Evaluate the trial point, decide whether the run has ended, and choose the next trial.

    The trial is accepted if it is finite and, for a monotone method, does not raise ‖Υ‖. The next
    one is then a full step from it, and otherwise half way back. Of the reasons to stop, the last
    in the list prevails.
    """
    eps = float(jnp.finfo(state.trial.dtype).eps)
    system = linearise(derivatives, state.trial, state.penalty, state.smoothing)
    direction, independence = method.step(system, state.damping, solve)
    norm = jnp.sqrt(dot(system.gradients, system.gradients) + dot(system.pairs, system.pairs))
    steps = state.steps + 1
    first = state.steps < 0

    # The Jacobian's other blocks are factors of the residual.
    finite = jnp.isfinite(norm + state.penalty + dot(system.hessians, system.hessians).sum(axis=0))
    accepted = finite & (norm <= state.residual_norm) if method.monotone else finite
    is_still = jnp.abs(state.trial - state.vector) <= eps**0.65 * (1 + jnp.abs(state.trial))
    no_progress = every(is_still) | (jnp.abs(norm - state.residual_norm) <= 2 * eps * norm)
    no_step = ~every(jnp.isfinite(direction))
    singular = (no_step | (independence <= 2 * eps)) & method.needs_full_rank
    status = jnp.int32(_RUNNING)
    for condition, outcome in (
        (accepted & no_step, RunStatus.NON_FINITE),
        (accepted & singular, RunStatus.SINGULAR),
        (steps >= method.max_steps, RunStatus.STEP_LIMIT),
        (~first & no_progress, RunStatus.STALLED),
        (~finite & (first | no_progress), RunStatus.NON_FINITE),
        (accepted & (norm < method.tol), RunStatus.CONVERGED),
    ):
        status = jnp.where(condition, outcome.value, status)

    smoothing = state.smoothing
    if method.decreasing:
        smoothing = jnp.maximum(smoothing ** (steps + 1), _SMALLEST_SMOOTHING)
    is_strict = every(system.pair_sizes > jnp.maximum(100 * method.tol, eps**0.5))
    regular = (independence > eps**0.65) & is_strict
    advanced = _State(
        # A refused trial, such as one outside a function's domain, shortens the step.
        trial=jnp.where(accepted, state.trial + direction, (state.trial + state.vector) / 2),
        vector=jnp.where(accepted, state.trial, state.vector),
        residual_norm=jnp.where(accepted, norm, state.residual_norm),
        penalty=state.penalty,
        smoothing=smoothing,
        damping=jnp.clip(state.damping * jnp.where(accepted, 0.2, 5.0), eps, 1 / eps),
        steps=steps,
        status=status,
        regular=jnp.where(accepted, regular, state.regular),
    )
    return select(state.status == _RUNNING, advanced, state)


def _result(state: _State) -> jax.Array:
    scalars = [state.residual_norm, state.steps, state.status, state.regular]
    return jnp.concatenate([state.vector, jnp.stack(scalars, dtype=state.vector.dtype)])


def _ends(results: jax.Array) -> Ends:
    norm, steps, status, regular = results[:, -4:].T
    settled = status <= RunStatus.STALLED.value
    return Ends(
        vector=results[:, :-4],
        residual_norm=norm,
        steps=steps.astype(jnp.int32),
        status=status.astype(jnp.int32),
        regular=(regular > 0) & settled,
    )


def _stepper(
    derivatives: DenseDerivatives, method: Method, state: _State, lanes: int
) -> Callable[[_State], _State]:
    """Return the step in the form that is fastest for so many lanes on this platform."""
    unknowns = derivatives.structure.unknowns
    is_worthwhile = lanes >= _FEWEST_LANES_UNROLLED or not is_cpu()
    is_unrolled = is_worthwhile and unknowns <= _LARGEST_UNROLLED
    solve = unrolled_step if is_unrolled else looped_step
    step = functools.partial(_step, derivatives, method, solve)
    suits_cpu = unknowns <= _LARGEST_SCALAR_ON_CPU and VECTORISES_WHOLE_LOOPS
    if is_unrolled and (suits_cpu or not is_cpu()):
        return straight_line(step, state)
    return step


def iterate(
    derivatives: DenseDerivatives, method: Method, vectors: jax.Array, penalties: jax.Array
) -> Ends:
    """Run `method` from each of `vectors` [runs, unknowns] with its own penalty."""
    width = tile_width(derivatives.structure.unknowns**2)
    lanes = min(width, len(vectors))
    step = _stepper(derivatives, method, _start(method, vectors[:1].T, penalties[:1]), lanes)
    repeats = 1 if is_cpu() else min(_MOST_STEPS_PER_WAIT, -(-_STEPS_WORTH_A_WAIT // lanes))

    def several_steps(state: _State) -> _State:
        return lax.fori_loop(0, repeats, lambda _, state: step(state), state)

    results = run_queue(
        start=lambda jobs: _start(method, vectors[jobs].T, penalties[jobs]),
        step=step if repeats == 1 else several_steps,
        running=lambda state: state.status == _RUNNING,
        result=_result,
        total=len(vectors),
        width=width,
    )
    return _ends(results)


def iterate_with_history(
    derivatives: DenseDerivatives, method: Method, vectors: jax.Array, penalties: jax.Array
) -> tuple[Ends, Ends]:
    """Return what `iterate` does, and every iterate [runs, max_steps + 1, ...], padded with NaN."""

    def advance(carry: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
        state, history = carry
        following = step(state)
        row = jnp.where(state.status == _RUNNING, _result(following), jnp.nan)
        return following, history.at[following.steps.max()].set(row)

    state = _start(method, vectors.T, penalties)
    step = _stepper(derivatives, method, state, len(vectors))
    history = jnp.full((method.max_steps + 1, vectors.shape[1] + 4, len(vectors)), jnp.nan)
    state, history = lax.while_loop(
        lambda carry: (carry[0].status == _RUNNING).any(), advance, (state, history)
    )
    return _ends(_result(state).T), jax.vmap(_ends)(history.transpose(2, 0, 1))
