"""A first call compiles its stages side by side, and nothing of its dry run reaches the caller."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from jaxbilevel._runtime import staging
from jaxbilevel._runtime.control import loop, when
from jaxbilevel._runtime.dry_run import compiling_ahead


def test_only_a_first_call_has_a_dry_run_and_it_compiles_no_rare_branch():
    traced, runs = [], []

    @staging.stage()
    def halved(value):
        traced.append("halved")
        return value / 2, value > 2

    @staging.stage()
    def negated(state):
        traced.append("negated")
        return -state[0], state[1]

    def drive():
        state = loop(lambda state: state[1], lambda state: halved(state[0]), (np.array(16.0), True))
        runs.append(float(state[0]))
        return when(state[1], negated, state)[0]

    assert compiling_ahead(drive) == compiling_ahead(drive) == 1
    assert runs == [0, 1, 1] and traced == ["halved"]


@pytest.mark.slow
def test_the_progress_of_a_first_call_shows_no_value_of_the_dry_run():
    problem = jb.Problem(
        jb.Level(lambda x, y: 7 + jnp.cosh(x - 1) + y**2), jb.Level(lambda x, y: (y - x + 1) ** 2)
    )
    records = []
    solution = jb.solve(problem, 3.0, 3.0, engine="multistart", progress=records.append)
    values = [record.value for record in records if np.isfinite(record.value)]
    assert abs(solution.leader_value - 8) < 1e-9 and values and np.allclose(values, 8)
