"""A problem with vector variables as plain rows, read without any of the solver's code."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np


def objective(level):
    return lambda x, y: (-1 if level.maximize else 1) * jnp.sum(level.objective(x, y))


def constraints(level, own):
    """(x, y) -> (inequalities with the bounds, equalities); `own` is 0 for x and 1 for y."""

    def block(function, x, y):
        return jnp.zeros(0) if function is None else jnp.ravel(jnp.asarray(function(x, y), float))

    def rows(x, y):
        variable, pieces = (x, y)[own], [block(level.ineq, x, y)]
        for sign, side in zip((-1, 1), level.bounds or (None, None), strict=True):
            side = np.broadcast_to(np.array(side, float), variable.shape)  # None becomes NaN
            finite = np.flatnonzero(np.isfinite(side))
            pieces.append(sign * (variable[finite] - side[finite]))
        return jnp.concatenate(pieces), block(level.eq, x, y)

    return rows


def levels(problem):
    """(x, y) -> ((F, G, H), (f, g, h)), with both objectives to be minimised."""
    return lambda x, y: tuple(
        (objective(level)(x, y), *constraints(level, own)(x, y))
        for own, level in enumerate((problem.leader, problem.follower))
    )


def tilted(problem):
    """The problem with params (a, b), which add a·(x, y) to F and b·y to f."""

    def with_params(level, tilt):
        return replace(
            level,
            objective=lambda x, y, p: objective(level)(x, y) + tilt(x, y, *p),
            ineq=level.ineq and (lambda x, y, p: level.ineq(x, y)),
            eq=level.eq and (lambda x, y, p: level.eq(x, y)),
            maximize=False,
        )

    return replace(
        problem,
        leader=with_params(problem.leader, lambda x, y, a, b: a @ jnp.concatenate([x, y])),
        follower=with_params(problem.follower, lambda x, y, a, b: b @ y),
    )
