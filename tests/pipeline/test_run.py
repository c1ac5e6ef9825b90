"""An engine needs only its own class and a line in the table, and `jit` changes no answer."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from jaxbilevel._engines.base import Candidate, Engine
from jaxbilevel._follower.solvers import Newton
from jaxbilevel._pipeline import engines
from jaxbilevel._runtime.staging import stage
from tests.models import FREE, close


@stage()
def _as_candidate(model, z):
    return Candidate.at(model, z, jnp.int32(jb.Status.SOLVED.value))


@dataclass(frozen=True)
class Guess(Engine):
    """It proposes the user's start, with no multipliers."""

    name = "guess"

    @classmethod
    def configure(cls, request):
        return cls(Newton())

    def propose(self, task, state):
        candidate = _as_candidate(task.model, task.z0)
        return candidate, candidate.proposal


def test_a_new_engine_is_checked_and_not_believed(monkeypatch):
    monkeypatch.setitem(engines.ENGINES, "guess", Guess)
    right, wrong = (jb.solve(FREE, 1.0, y, 2.0, engine="guess") for y in (2.0, 2.1))
    assert right.success and right.multipliers is None and not right.differentiable
    assert "guess, as it was named" in repr(right)
    assert wrong.status == jb.Status.REFUTED


@pytest.mark.slow
@pytest.mark.heavy
def test_jit_gives_the_eager_answer_for_a_badly_scaled_follower():
    sizes = np.array([1e-4, 1e4])
    mixing = np.array([[1.0, 0.5], [0.3, 1.0]]) / sizes[None]
    problem = jb.Problem(
        jb.Level(lambda x, y: (x - 1) ** 2 + (y[0] / sizes[0]) ** 2),
        jb.Level(lambda x, y: ((mixing @ y - x * mixing @ sizes) ** 2).sum()),
    )

    def solve(x0):
        return jb.solve(problem, x0, jnp.zeros(2))

    eager, compiled = solve(0.0), jax.jit(solve)(0.0)
    assert eager.success and compiled.success
    assert eager.proved and not compiled.proved
    close([eager.x, compiled.x], [0.5, 0.5], 1e-6)
