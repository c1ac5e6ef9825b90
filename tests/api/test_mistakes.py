"""Mistakes are explained in the user's terms, before anything is compiled."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import FREE, counting


def fine(x, y):
    return x @ x + y @ y


def solve(leader=None, follower=None, x0=(1.0, 1.0), y0=(1.0, 1.0), **options):
    levels = (jb.Level(**{"objective": fine} | (level or {})) for level in (leader, follower))
    return jb.solve(jb.Problem(*levels), np.array(x0), np.array(y0), **options)


MISTAKES = {
    "leader objective.*scalar": lambda: solve({"objective": lambda x, y: x - y}),
    "follower objective returned None": lambda: solve(None, {"objective": lambda x, y: None}),
    "follower ineq returned booleans": lambda: solve(None, {"ineq": lambda x, y: y <= x}),
    "leader eq returned booleans": lambda: solve({"eq": lambda x, y: [x[0] == y[0]]}),
    "leader ineq must be one function": lambda: solve({"ineq": [fine, fine]}),
    r"follower bounds are crossed at y\[1\]": lambda: solve(None, {"bounds": ([0, 2], 1)}),
    "leader bounds have shape": lambda: solve({"bounds": (np.zeros(3), None)}),
    "leader bounds must be a pair": lambda: solve({"bounds": 0}),
    "leader bounds contain NaN": lambda: solve({"bounds": (np.nan, 1)}),
    "x0 contains NaN": lambda: solve(x0=(np.nan, 1)),
    "y0 is empty": lambda: solve(y0=()),
    "follower objective failed.*\n.*x0 and y0": lambda: solve(
        None, {"objective": jnp.dot}, x0=(1, 2, 3)
    ),
    "objective.*No params was given": lambda: jb.solve(FREE, 1, 1),
    "objective.*When params is given": lambda: solve(params=1.0),
    "params must be a pytree": lambda: jb.solve(FREE, 1, 1, "fast"),
    "leader objective.*NumPy": lambda: solve({"objective": lambda x, y: np.exp(x[0])}),
    "follower eq.*`math`": lambda: solve(None, {"eq": lambda x, y: math.exp(y[0])}),
    "leader ineq.*`if`": lambda: solve({"ineq": lambda x, y: x if x[0] > 0 else y}),
    "only the leader": lambda: solve(None, {"reads_multipliers": True}),
    r"\(x, y, multipliers\)": lambda: solve({"reads_multipliers": True}),
    "leader must be a Level": lambda: jb.Problem(fine, jb.Level(fine)),
    "penalty must be positive": lambda: jb.find_stationary(FREE, 1, 1, 1.0, penalty=0),
    "penalties.*positive": lambda: solve(penalties=(1, -1)),
    "tol must be positive": lambda: solve(tol=0),
    "starts must be positive": lambda: solve(starts=0),
    "starts must be a positive integer": lambda: solve(starts=2.5),
    "starts must hold points shaped": lambda: solve(starts=(np.ones((4, 3)), np.ones((4, 2)))),
    "max_steps must be positive": lambda: jb.GaussNewton(max_steps=-1),
    "smoothing must be zero or positive": lambda: jb.PseudoNewton(smoothing=-1),
    "method must be GaussNewton": lambda: solve(method=jb.GaussNewton),
    "key must be": lambda: solve(key="seed"),
    "x0s and y0s.*same": lambda: jb.sweep(FREE, np.ones(3), np.ones(4), 1.0),
    "params.*batch axis": lambda: jb.solve_batch(FREE, 1, 1, {"a": np.ones(2), "b": np.ones(3)}),
    "engine must be None or one of": lambda: solve(engine="fast"),
    "time_limit must be positive": lambda: solve(time_limit=0),
    "cannot state the follower objective, because of its use of erf": lambda: solve(
        {"integer": True}, {"objective": lambda x, y: jax.scipy.special.erf(y).sum()}
    ),
    "only the linear engine": lambda: solve({"integer": True}, engine="descent"),
    "follower ineq must be affine.*multiplies y by x": lambda: solve(
        None, {"ineq": lambda x, y: x * y}, engine="linear"
    ),
    "leader eq must be affine": lambda: solve({"eq": fine}, engine="linear"),
    "index 2 on an axis of length 2": lambda: solve({"objective": lambda x, y: x[2]}),
    "index -3 on an axis": lambda: solve(None, {"ineq": lambda x, y: y[np.array([0, -3])]}),
    "follower eq uses the index 2": lambda: solve(None, {"eq": lambda x, y: y.at[2].set(1.0)}),
    r"SciPy's pair.*bounds=\(0.0, None\)": lambda: solve({"bounds": [(0, None)] * 3}),
    "bounds are a function of params": lambda: solve({"bounds": lambda p: (0, p)}),
    "KeyError: 'b'\n.*params holds": lambda: jb.solve(
        jb.Problem(*[jb.Level(lambda x, y, p: p["b"])] * 2), 1, 1, {"a": 1.0}
    ),
    "in_axes must be": lambda: jb.solve_batch(FREE, 1, 1, np.ones(2), in_axes={"a": 0}),
    "follower objective can be differentiated in neither.*": lambda: solve(
        None, {"objective": lambda x, y: jax.pure_callback(np.sum, jax.typeof(y[0]), y)}
    ),
    "mesh must be": lambda: jb.sweep(FREE, [1], [1], 1.0, mesh=2),
    "too large.*5002.*limit is": lambda: solve(y0=np.ones(5000), engine="multistart"),
    "too large for the linear engine.*limit is 1,000,000": lambda: solve(
        None, {"objective": lambda x, y: y.sum(), "bounds": (0, 1)}, y0=np.ones(200_000)
    ),
    "too large: the follower has 1,000,001": lambda: solve(y0=np.ones(1_000_001)),
    "too large: 3,001 .* densely coupled.*What would fit": lambda: solve(
        None,
        {"objective": lambda x, y: jax.nn.logsumexp(y), "ineq": lambda x, y: y - y.mean() - 1},
        y0=np.ones(3001),
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with (
        counting("backend_compile") as compiled,
        pytest.raises((TypeError, ValueError), match=message),
    ):
        MISTAKES[message]()
    assert not compiled
