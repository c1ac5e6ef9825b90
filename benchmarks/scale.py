"""Time and peak memory against the number of lanes and the size of the model."""

import argparse
import resource
import statistics
import sys

import jax.numpy as jnp
import numpy as np

import jaxbilevel as jb
from benchmarks import harness, speed
from benchmarks.ipopt import Baseline
from jaxbilevel import bolib
from jaxbilevel.bolib.applications import robust_portfolio


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def portfolio(assets):
    return robust_portfolio(assets), np.ones(assets + 1), np.ones(assets)


def ridge(size):
    """One weight for each coefficient, tuned on held-out data."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(2, 2 * size, size))
    targets = features @ (rng.normal(size=size) / size**0.5) + rng.normal(size=(2, 2 * size))

    def loss(part, y):
        return ((features[part] @ y - targets[part]) ** 2).sum() / (2 * size)

    problem = jb.Problem(
        jb.Level(lambda x, y: loss(1, y), bounds=(1e-3, 10)),
        jb.Level(lambda x, y: loss(0, y) + x @ y**2),
    )
    return problem, np.ones(size), np.zeros(size)


def index_by_index(half=10):
    rng = np.random.default_rng(0)
    A, c = rng.normal(size=(half, 2 * half)), rng.normal(size=(2, 2 * half))

    def dot(row, x, y):
        return sum(row[i] * x[i] + row[half + i] * y[i] for i in range(half))

    problem = jb.Problem(
        jb.Level(lambda x, y: dot(c[0], x, y) + sum(x[i] ** 2 for i in range(half)), bounds=(0, 5)),
        jb.Level(
            lambda x, y: dot(c[1], x, y) + sum(y[i] ** 2 - x[i] * y[i] for i in range(half)),
            ineq=lambda x, y: jnp.array([dot(row, x, y) - 3 for row in A]),
        ),
    )
    return problem, np.ones(half), np.ones(half)


def time_lanes(lanes):
    example, method = bolib.get("Bard1988Ex1"), jb.GaussNewton(max_steps=speed.STEPS)
    starts = speed.scattered_starts(example, lanes // len(speed.PENALTIES))
    sweep = harness.compiled(lambda *s: jb.sweep(example.problem, *s, method=method), *starts)
    seconds, _ = harness.timed(lambda: sweep(*starts))
    return [f"{lanes:,}", seconds, 1e6 * seconds / lanes, peak_gigabytes()]


def time_size(build, size, with_baseline):
    problem, *start = build(size)
    first, _ = harness.timed(lambda: jb.solve(problem, *start))
    later, solution = harness.timed(lambda: jb.solve(problem, *start))
    value = f"{solution.leader_value:.6f}" if solution.success else "failed"
    row = [f"{build.__name__} {size}", first, later, peak_gigabytes(), value]
    if not with_baseline:
        return [*row, "not run", ""]
    seconds, (x, y, success) = harness.timed(Baseline(problem, *start).solve)
    return [*row, seconds, f"{problem.leader.objective(x, y):.6f}" if success else "failed"]


def time_first_call(name):
    example = name and bolib.get(name)
    model = (example.problem, example.x0, example.y0) if name else index_by_index()
    return harness.timed(lambda: jb.solve(*model))[0]


def lanes():
    rows = [harness.in_fresh_process(time_lanes, count) for count in (10**4, 10**5, 10**6)]
    harness.print_table(["Lanes", "s", "µs a lane", "peak GB"], rows)


def sizes():
    models = [(portfolio, 25), (portfolio, 100), (portfolio, 200), (ridge, 50), (ridge, 200)]
    rows = [harness.in_fresh_process(time_size, *m, m[1] <= 100) for m in models]
    harness.print_table(
        ["Model", "first s", "later s", "peak GB", "F", "IPOPT s", "IPOPT's F"], rows
    )


def compiling():
    names = bolib.names()[::25]
    median = statistics.median(harness.in_fresh_process(time_first_call, name) for name in names)
    indexed = harness.in_fresh_process(time_first_call, None)
    header = [f"Median first call of {len(names)} BOLIB problems, s", "20 variables by index, s"]
    harness.print_table([*header, "ratio"], [[median, indexed, indexed / median]])


def main():
    parts = {part.__name__: part for part in (lanes, sizes, compiling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, help="only this table")
    only = parser.parse_args().only
    print(harness.machine())
    for name in [only] if only else parts:
        print(f"measuring {name} ...", flush=True)
        parts[name]()


if __name__ == "__main__":
    main()
