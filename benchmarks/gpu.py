"""Time a sweep, a batch and a layer on a GPU, and compare their answers with the CPU's.

With no card, compile them for an H100 and count their kernels; that needs `jax[cuda13]`.
"""

import argparse
import contextlib
import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxbilevel as jb
from benchmarks import h100, harness
from jaxbilevel import bolib
from jaxbilevel._api.options import PENALTIES

SECONDS = 330  # after which no row is begun; the slowest takes about two minutes, to compile
COMPARED = 256  # inputs, which the CPU solves too and which larger sizes repeat
TRIED = 4  # inputs of a trial; with many, JAX 0.10's LAPACK can deadlock on two cores
DRIVER_FILES = "/dev/nvidiactl", "/dev/dxg"  # on Linux, and on WSL
TOLERANCE = {"float32": 1e-2, "float64": 1e-5}
LEAST_AGREEMENT = 0.95  # rounding sends a few of a sweep's runs elsewhere
STEPS, ASSETS = 50, 20

SWEPT = bolib.get("Bard1988Ex3").problem
DEMAND = np.array([[2.0, 0.5], [0.5, 1.0]])
PRICING = jb.Problem(  # params holds two costs, and then what buyers would pay for the two goods
    jb.Level(lambda x, y, p: (x - p[:2]) @ y, bounds=(0, 10), maximize=True),
    jb.Level(lambda x, y, p: y @ DEMAND @ y / 2 + (x - p[2:]) @ y, bounds=(0, 2)),
)
RISK = np.eye(ASSETS) + np.cov(np.random.default_rng(0).normal(size=(ASSETS, 2 * ASSETS)))
PORTFOLIO = jb.Problem(
    jb.Level(lambda x, y: 0.0),
    jb.Level(lambda x, y: y @ RISK @ y / 2 - x @ y, eq=lambda x, y: y.sum() - 1, bounds=(0, None)),
)


def residual_tol():
    return 1e-5 if jax.config.jax_enable_x64 else 1e-3


def sweep(starts):
    method = jb.GaussNewton(max_steps=STEPS, tol=residual_tol())
    runs = jb.sweep(SWEPT, starts[:, :2], starts[:, 2:], method=method, progress=False)
    return jnp.where(runs.converged, runs.leader_value, 0).T


def simple_sweep(starts):
    """Gauss-Newton as in a textbook: the whole Jacobian, and a Cholesky solve."""

    def run(start, penalty):
        def residual(z):
            return jb.residual(SWEPT, z[:2], z[2:4], z[4:], penalty=penalty, smoothing=1e-11)

        def step(state):
            z, _, steps = state
            value, jacobian = residual(z), jax.jacfwd(residual)(z)
            move = jax.scipy.linalg.solve(jacobian.T @ jacobian, jacobian.T @ value, assume_a="pos")
            return z - move, jnp.linalg.norm(value), steps + 1

        first = jnp.append(start, jnp.ones(11)), jnp.inf, 0
        return lax.while_loop(lambda s: (s[1] > residual_tol()) & (s[2] < STEPS), step, first)[0]

    return jax.vmap(jax.vmap(run, (None, 0)), (0, None))(starts, jnp.array(PENALTIES))


def batch(params):
    found = jb.solve_batch(PRICING, np.ones(2), np.ones(2), params, progress=False)
    return jnp.where(found.success, found.leader_value, jnp.nan)[:, None]


def simple_batch(params):
    """Projected gradient steps on both levels, from one start and with no check."""

    def profit(x, p):
        def respond(_, y):
            return jnp.clip(y - 0.4 * (DEMAND @ y + x - p[2:]), 0, 2)

        return (x - p[:2]) @ lax.fori_loop(0, STEPS, respond, jnp.ones(2))

    def climb(p):
        def step(_, x):
            return jnp.clip(x + 0.2 * jax.grad(profit)(x, p), 0, 10)

        return profit(lax.fori_loop(0, STEPS, step, p[2:] - 1), p)

    return jax.vmap(climb)(params)


def gradient_through(reply):
    return jax.jit(jax.vmap(jax.grad(lambda returns: (reply(returns) ** 2).sum())))


def portfolio(returns):
    return jb.best_response(PORTFOLIO, returns, np.full(ASSETS, 1 / ASSETS), smoothing=1e-3).y


def simple_portfolio(returns):
    """Fixed steps of a primal-dual interior-point method, which are differentiated in turn."""
    risk = RISK.astype(returns.dtype)

    def step(_, state):
        y, dual = state
        barrier = jnp.maximum(0.1 * y @ dual / ASSETS, 1e-3)
        sides = jnp.stack([returns - risk @ y + barrier / y, jnp.ones(ASSETS)], 1)
        free, across = jnp.linalg.solve(risk + jnp.diag(dual / y), sides).T
        move = free - across * free.sum() / across.sum()
        dual_move = barrier / y - dual - dual * move / y
        length = 1 / jnp.maximum(1, -1.01 * jnp.minimum(move / y, dual_move / dual).min())
        return y + length * move, dual + length * dual_move

    return lax.fori_loop(0, 12, step, (jnp.full(ASSETS, 1 / ASSETS), jnp.ones(ASSETS)))[0]


class Job(NamedTuple):
    ours: Callable
    simple: Callable
    box: tuple  # from which the inputs are drawn
    sizes: tuple


def jobs():
    return {
        "sweep": Job(sweep, simple_sweep, ([0] * 4, 2), (2**12, 2**16, 2**18)),
        "batch": Job(batch, simple_batch, ([0, 0, 3, 3], [1, 1, 5, 5]), (2**11, 2**13, 2**15)),
        "layer": Job(
            gradient_through(portfolio),
            gradient_through(simple_portfolio),
            ([-1] * ASSETS, 1),
            (2**9, 2**12, 2**15),
        ),
    }


def inputs_of(job, size, precision):
    drawn = np.random.default_rng(0).uniform(*job.box, (COMPARED, len(job.box[0])))
    return drawn[np.arange(size) % COMPARED].astype(precision)


def time_one(job, size, precision, expected):
    inputs, simple = inputs_of(job, size, precision), jax.jit(job.simple)
    first, answers = harness.timed(lambda: job.ours(inputs))
    jax.block_until_ready(simple(inputs))
    ours, theirs = harness.in_turns([lambda: job.ours(inputs), lambda: simple(inputs)], repeats=3)
    tol = TOLERANCE[precision]
    agreement = np.isclose(answers, expected[np.arange(size) % COMPARED], tol, tol).mean()
    return [first, 1e3 * ours, 1e3 * theirs, float(agreement)]


def time_all(names, is_trial):
    """Small sizes of every job go first, so that a slow compiler costs only the largest."""
    began, rows, expected, work = time.monotonic(), [], {}, jobs()
    cases = [(k, n, p) for k in range(1 if is_trial else 3) for p in TOLERANCE for n in names]
    for rank, name, precision in cases:
        job = work[name]
        size = TRIED if is_trial else job.sizes[rank]
        if time.monotonic() - began > SECONDS:
            print(f"{name}, {precision}, {size}: left out for lack of time")
            continue
        with jax.enable_x64(precision == "float64"):
            if not rank:
                with jax.default_device(jax.devices("cpu")[0]):
                    expected[name, precision] = job.ours(
                        inputs_of(job, min(size, COMPARED), precision)
                    )
            figures = time_one(job, size, precision, np.asarray(expected[name, precision]))
        rows.append([name, precision, size, *figures])
        print(rows[-1], flush=True)
    header = ["Job", "Precision", "Size", "First call, s", "ms", "Simple vmap, ms", "As on the CPU"]
    harness.print_table(header, sorted(rows))
    return any(row[-1] < LEAST_AGREEMENT for row in rows)


def count_all(names):
    try:
        card = h100.absent_card()
    except RuntimeError as error:
        return f'No GPU, and no CUDA compiler. Run `pip install "jax[cuda13]"`. ({error})'
    columns = ["kernels", "kernels in the deepest loop", "library calls", "waits", "scratch MB"]
    rows = []
    for name in names:
        job = jobs()[name]
        inputs = inputs_of(job, job.sizes[1], "float64")
        for title, function in ((name, job.ours), (f"simple {name}", job.simple)):
            counts = h100.launches(function, inputs, card)
            rows.append([title, len(inputs), *(counts[column] for column in columns)])
    print("No GPU was found. These are counts of code compiled for an H100; nothing has run.")
    harness.print_table(["Job", "Size", *columns], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these of sweep, batch and layer")
    parser.add_argument("--trial", action="store_true", help="run a GPU's code on the CPU, briefly")
    options = parser.parse_args()
    names = options.names or list(jobs())
    warnings.filterwarnings("ignore", ".*float32.*")
    if not any(map(os.path.exists, DRIVER_FILES)):  # else JAX drops its CUDA compiler too
        jax.config.update("jax_platforms", "cpu")
    print(harness.machine())
    if jax.default_backend() == "cpu" and not options.trial:
        return count_all(names)
    with h100.as_on_a_gpu() if options.trial else contextlib.nullcontext():
        return time_all(names, options.trial)


if __name__ == "__main__":
    sys.exit(main())
