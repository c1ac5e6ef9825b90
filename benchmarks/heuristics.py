"""Switch off each of the solver's heuristics, on random models that it was not written for.

A heuristic stays in the library only while some model ends worse without it.
"""

import argparse
import contextlib
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxbilevel as jb
from benchmarks import harness
from jaxbilevel._engines.multistart import engine
from jaxbilevel._exact.linear import search

_CLEARLY = 1e-4  # relative: a smaller change of F is none


@functools.cache
def _nonconvex(n, m):
    """Quartic followers, roots in F, and a leader's constraint that leaves little room."""

    def leader(x, y, p):
        return p["c"] @ jnp.append(x, y) + x @ p["C"] @ y + p["r"] @ jnp.sqrt(x)

    def follower(x, y, p):
        return ((y - 1) ** 4).sum() + y @ p["Q"] @ y + x @ p["D"] @ y + p["d"] @ y

    def band(x, y, p):
        return (p["a"] @ (jnp.append(x, y) - 1)) ** 2 - p["width"] ** 2

    return jb.Problem(jb.Level(leader, ineq=band, bounds=(0, 2)), jb.Level(follower, bounds=(0, 2)))


def nonconvex(n, m, seed):
    rng = np.random.default_rng(seed)
    shapes = {"c": n + m, "C": (n, m), "r": n, "Q": (m, m), "D": (n, m), "d": m, "a": n + m}
    p = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    return _nonconvex(n, m), np.ones(n), np.ones(m), p | {"width": 10 ** rng.uniform(-4, 1)}


def few_levers(seed):
    """Three of the leader's variables move the limits of an LP with 60."""
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(60, 3)), rng.normal(size=(60, 60))
    c, d = rng.normal(size=63), rng.normal(size=60)
    leader = jb.Level(lambda x, y: c @ jnp.append(x, y), bounds=(-1, 1))
    follower = jb.Level(lambda x, y: d @ y, ineq=lambda x, y: A @ x + B @ y - 3, bounds=(-1, 1))
    return jb.Problem(leader, follower), np.zeros(3), np.zeros(60), None


# For each: the module, the name in it, what switches it off, the engine, the models, how many.
SWITCHES = {
    "backing off": (
        engine,
        "_BACKING_OFF",
        1,
        "multistart",
        functools.partial(nonconvex, 1, 1),
        200,
    ),
    "sampling": (search, "_SETTINGS", search._Settings(most_sampled=0), "linear", few_levers, 3),
}


def values(name, is_on):
    jax.config.update("jax_enable_x64", True)
    module, attribute, off, named, build, count = SWITCHES[name]
    with contextlib.nullcontext() if is_on else mock.patch.object(module, attribute, off):
        solutions = [jb.solve(*build(seed), engine=named) for seed in range(count)]
    return np.array([each.leader_value if each.success else np.inf for each in solutions])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SWITCHES), help="only these")
    rows = []
    for name in parser.parse_args().names:
        on, off = (harness.in_fresh_process(values, name, is_on) for is_on in (True, False))
        margin = _CLEARLY * (1 + np.abs(np.nan_to_num(np.minimum(on, off), posinf=0)))
        rows.append([name, len(on), int((off > on + margin).sum()), int((on > off + margin).sum())])
    harness.print_table(["Heuristic", "Models", "Worse without it", "Better without it"], rows)


if __name__ == "__main__":
    main()
