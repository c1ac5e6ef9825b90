"""Models and checks that several test files share."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxbilevel as jb
from jaxbilevel._model.reading import read
from jaxbilevel._rewrites import TO_TWO_PLAYERS, restate

ROOT = Path(__file__).parent.parent
COUNT = int(os.environ.get("JAXBILEVEL_DRAWS", 150))

# The follower answers y = px, so x = 1/(1 + p²).
FREE = jb.Problem(
    jb.Level(lambda x, y, p: (x - 1) ** 2 + y**2), jb.Level(lambda x, y, p: (y - p * x) ** 2)
)

# The paper's three worked examples.
FIRST = jb.Problem(
    jb.Level(lambda x, y: (x - 3) ** 2 + (y - 2) ** 2, ineq=lambda x, y: [x - 8, -x]),
    jb.Level(
        lambda x, y: (y - 5) ** 2,
        ineq=lambda x, y: jnp.array([-2 * x + y - 1, x - 2 * y - 2, x + 2 * y - 14]),
    ),
)
SECOND = jb.Problem(
    jb.Level(lambda x, y: x**2 + y.sum() ** 2, ineq=lambda x, y: 0.5 - x),
    jb.Level(lambda x, y: y[0], ineq=lambda x, y: jnp.array([1 - x - y.sum(), -y[0], -y[1]])),
)
THIRD = jb.Problem(
    jb.Level(lambda x, y: (x - 1) ** 2 + y**2),
    jb.Level(lambda x, y: x**2 * y, ineq=lambda x, y: y**2),
)


def close(actual, expected, tol=1e-7):
    np.testing.assert_allclose(np.asarray(actual), np.asarray(expected), rtol=tol, atol=tol)


@contextmanager
def counting(event):
    """Counts JAX's "jaxpr_trace" or "backend_compile" events."""
    seen = []

    def listen(name, *args, **kwargs):
        if event in name:
            seen.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def python(*arguments, **environment):
    """Start a Python process that sees this checkout."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    try:
        output, errors = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def flat_facts(problem, x, y, params=None):
    """Return the facts about the problem as one leader over one follower, and the flat point."""
    reading, z = read(problem, x, y, params)
    restated = restate(reading, TO_TWO_PLAYERS)
    return restated, restated.point(z)
