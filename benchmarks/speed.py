"""Time jaxbilevel beside its peers in one run. Use a quiet machine."""

import argparse
import resource
import tempfile
import time
from functools import partial
from statistics import geometric_mean

import jax
import numpy as np
from tqdm import tqdm

import jaxbilevel as jb
from benchmarks import harness, peers
from benchmarks.ipopt import Baseline
from benchmarks.statement import tilted
from jaxbilevel import bolib
from jaxbilevel._api.options import PENALTIES

PROBLEMS = {
    "Bard1988Ex1": "quadratic",
    "Bard1988Ex3": "curved rows",
    "CandlerTownsley1982": "linear",
    "ClarkWesterberg1990a": "several local optima",
    "HendersonQuandt1958": "Stackelberg market",
    "LamparielloSagratella2017Ex31": "free follower variable",
    "Mirrlees1999": "nonconvex, no rows",
    "MitsosBarton2006Ex314": "nonconvex, boxed",
    "ShimizuAiyoshi1981Ex2": "projection",
    "TollSettingP1": "tolls",
}
STARTS, STEPS = 1024, 50
_LOOPED = 100  # of the lanes, for SciPy
BATCHED = "Bard1988Ex1", "Bard1988Ex3", "ShimizuAiyoshi1981Ex2"
# By the follower. Most tilts make the tolls' problem unbounded.
CONVEX = [name for name, kind in PROBLEMS.items() if not kind.startswith(("nonconvex", "tolls"))]
NONCONVEX = [
    "Mirrlees1999",
    "MitsosBarton2006Ex314",
    "MitsosBarton2006Ex322",
    "PaulaviciusAdjiman2017a",
    "YeZhu2010Ex42",
]
MANY = 100_000


def scattered_starts(example, count):
    rng = np.random.default_rng(0)
    return [z + rng.normal(size=(count, len(z))) for z in (example.x0, example.y0)]


def time_sweeps(name):
    example = bolib.get(name)
    xs, ys = scattered_starts(example, STARTS)
    method = jb.GaussNewton(max_steps=STEPS)
    sweep = partial(jb.sweep, example.problem, xs, ys, method=method)
    first, _ = harness.timed(sweep)

    vectors = np.tile(peers.starting_vectors(example, xs, ys), (len(PENALTIES), 1))
    penalties = np.repeat(PENALTIES, STARTS)
    batched = partial(peers.optimistix_sweep(example, STEPS), vectors, penalties)
    run, lanes = peers.minpack(example), np.linspace(0, len(vectors) - 1, _LOOPED, dtype=int)

    def loop():
        return [run(vectors[i], penalties[i], STEPS).x for i in lanes]

    runs, norms, _ = jax.block_until_ready((sweep(), batched(), loop()))
    alone = harness.on_one_core(sweep)
    alone()
    ours, one_core, theirs, looped = harness.in_turns([sweep, alone, batched, loop], repeats=3)
    return {
        "first s": first,
        "sweep ms": 1e3 * ours,
        "one core ms": 1e3 * one_core,
        "Optimistix ms": 1e3 * theirs,
        "SciPy ms": 1e3 * looped * len(vectors) / _LOOPED,
        "converged": int(runs.converged.sum()),
        "Optimistix converged": int((norms < method.tol).sum()),
    }


def time_pseudo_newton(name):
    example = bolib.get(name)
    sweep = partial(jb.sweep, example.problem, *scattered_starts(example, STARTS))
    calls = [partial(sweep, method=m(max_steps=STEPS)) for m in (jb.PseudoNewton, jb.GaussNewton)]
    runs, _ = jax.block_until_ready([call() for call in calls])
    pseudo, gauss = harness.in_turns(calls, repeats=3)
    return {
        "PseudoNewton ms": 1e3 * pseudo,
        "GaussNewton ms": 1e3 * gauss,
        "converged": int(runs.converged.sum()),
    }


def time_first_solve(name, engine=None, cache=None):
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    example = bolib.get(name)
    return harness.timed(partial(jb.solve, example.problem, example.x0, example.y0, engine=engine))[
        0
    ]


def time_solves(name):
    example = bolib.get(name)
    start = example.x0, example.y0
    with tempfile.TemporaryDirectory() as cache:
        harness.in_fresh_process(time_first_solve, name, None, cache)
        cached = harness.in_fresh_process(time_first_solve, name, None, cache)
    by_branching = harness.in_fresh_process(time_first_solve, name, "global")
    first = time_first_solve(name)
    solve = partial(jb.solve, example.problem, *start)
    slowest = max(harness.timed(solve)[0] for _ in range(4))
    search = partial(solve, engine="multistart")
    search()
    jitted = partial(jax.jit(partial(jb.solve, example.problem)), *start)
    first_jitted, _ = harness.timed(jitted)
    peer = Baseline(example.problem, *start).solve
    later, whole, baseline = harness.in_turns([search, jitted, peer], repeats=5)
    return {
        "first ms": 1e3 * first,
        "global ms": 1e3 * by_branching,
        "cached ms": 1e3 * cached,
        "slowest ms": 1e3 * slowest,
        "search ms": 1e3 * later,
        "first jit ms": 1e3 * first_jitted,
        "under jit ms": 1e3 * whole,
        "IPOPT ms": 1e3 * baseline,
    }


def small_tilts(example, instances):
    rng = np.random.default_rng(0)
    sizes = len(example.x0) + len(example.y0), len(example.y0)
    return tuple(0.01 * rng.normal(size=(instances, size)) for size in sizes)


def time_cold_gradients(name, instances):
    """`jit(grad)` of a batch of small random tilts, with no warm start."""
    example = bolib.get(name)
    problem, start = tilted(example.problem), (example.x0, example.y0)

    def loss(params):
        solutions = jb.solve_batch(problem, *start, params)
        return solutions.x.sum() + solutions.y.sum(), solutions.success

    step = partial(jax.jit(jax.grad(loss, has_aux=True)), small_tilts(example, instances))
    first, (_, success) = harness.timed(step)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # on Linux
    peer = Baseline(example.problem, *start).solve
    peer()
    later, baseline = harness.in_turns([step, peer], repeats=5 if instances < MANY else 1)
    return {
        "compile ms": 1e3 * (first - later),
        "ms each": 1e3 * later / instances,
        "IPOPT ms": 1e3 * baseline,
        "peak MB": peak,
        "solved": int(success.sum()),
    }


def time_batches(name, instances):
    """A cold batch of small random tilts, and a training step after they have moved by 1%."""
    example, rng = bolib.get(name), np.random.default_rng(1)
    start, problem = (example.x0, example.y0), tilted(example.problem)
    params = small_tilts(example, instances)
    moved = tuple(part * (1 + 0.01 * rng.normal(size=part.shape)) for part in params)
    batch = partial(jb.solve_batch, problem, *start)
    first, last = harness.timed(partial(batch, params))

    def loss(params, starts):
        solutions = batch(params, starts=starts)
        return solutions.x.sum() + solutions.y.sum(), solutions

    step = partial(jax.jit(jax.grad(loss, has_aux=True)), moved, last)
    first_step, (_, warm) = harness.timed(step)
    cold, jitted = partial(batch, moved), partial(jax.jit(batch), moved)
    peer = Baseline(example.problem, *start).solve
    jax.block_until_ready(jitted())
    plain, later_step, baseline = harness.in_turns([cold, step, peer], repeats=3)
    plain_cpu, jitted_cpu = harness.in_turns([cold, jitted], repeats=3, clock=time.process_time)
    return {
        "first batch s": first,
        "first step s": first_step,
        "batch ms each": 1e3 * plain / instances,
        "step ms each": 1e3 * later_step / instances,
        "CPU ms each": 1e3 * plain_cpu / instances,
        "under jit CPU ms each": 1e3 * jitted_cpu / instances,
        "IPOPT ms": 1e3 * baseline,
        "solved": int(warm.success.sum()),
    }


def time_gradients(name):
    example = bolib.get(name)
    problem, start = tilted(example.problem), (example.x0, example.y0)
    params = np.zeros(sum(map(len, start))), np.zeros(len(example.y0))

    def loss(params):
        solution = jb.solve(problem, *start, params)
        return solution.x.sum() + solution.y.sum()

    calls = [partial(harness.compiled(f, params), params) for f in (loss, jax.grad(loss))]
    forward, both = harness.in_turns(calls, repeats=15)
    return {"solve ms": 1e3 * forward, "grad ms": 1e3 * both}


RATIOS = {
    "sweep": [
        ("`sweep`, 5 λ × 1,024 starts", "Optimistix", "Optimistix ms", "sweep ms"),
        ("the same, per run", "SciPy `lm`", "SciPy ms", "sweep ms"),
        ("the same on all cores", "one core", "one core ms", "sweep ms"),
    ],
    "pseudo": [("`PseudoNewton` sweep", "`GaussNewton`", "GaussNewton ms", "PseudoNewton ms")],
    "solve": [
        ("first `solve`", "IPOPT", "IPOPT ms", "first ms"),
        ("the same with the global engine", "IPOPT", "IPOPT ms", "global ms"),
        ("the same in a new process with the cache", "IPOPT", "IPOPT ms", "cached ms"),
        ("the slowest of the next four", "IPOPT", "IPOPT ms", "slowest ms"),
        ("a later one with the multistart engine", "IPOPT", "IPOPT ms", "search ms"),
        ("first `solve` under `jit`", "IPOPT", "IPOPT ms", "first jit ms"),
        ("a later one under `jit`", "IPOPT", "IPOPT ms", "under jit ms"),
    ],
    **{
        part: [
            (f"`jit(grad)` of {batch}, per instance", "IPOPT", "IPOPT ms", "ms each"),
            ("compiling that", "IPOPT", "IPOPT ms", "compile ms"),
        ]
        for part, batch in {
            "convex": "a batch with a convex follower",
            "nonconvex": "a batch with a nonconvex follower",
            "many": f"{MANY:,} instances",
        }.items()
    },
    "batch": [
        ("`solve_batch`, per instance", "IPOPT", "IPOPT ms", "batch ms each"),
        ("a jitted warm step with its gradient", "the batch", "batch ms each", "step ms each"),
        ("its first call", "the batch's", "first batch s", "first step s"),
        ("`jit(solve_batch)`, CPU time", "a plain call", "CPU ms each", "under jit CPU ms each"),
    ],
    "grad": [("`grad` of `solve`", "`solve`", "solve ms", "grad ms")],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these problems")
    parser.add_argument("--only", choices=RATIOS, help="only this part of the table")
    parser.add_argument("--instances", type=int, default=1024, help="in a batch")
    options = parser.parse_args()
    cold = partial(time_cold_gradients, instances=options.instances)
    parts = {
        "sweep": (time_sweeps, PROBLEMS),
        "pseudo": (time_pseudo_newton, PROBLEMS),
        "solve": (time_solves, PROBLEMS),
        "convex": (cold, CONVEX),
        "nonconvex": (cold, NONCONVEX),
        "many": (partial(time_cold_gradients, instances=MANY), [CONVEX[1], NONCONVEX[1]]),
        "batch": (partial(time_batches, instances=options.instances), BATCHED),
        "grad": (time_gradients, PROBLEMS),
    }
    print(harness.machine())
    summary = []
    for part, (measure, usual) in parts.items():
        if options.only not in (None, part):
            continue
        results, names = {}, options.names or list(usual)
        for name in tqdm(names, part):
            results[name] = harness.in_fresh_process(measure, name)
            tqdm.write(f"{name}: " + ", ".join(f"{k} {v:.4g}" for k, v in results[name].items()))
        columns = list(results[names[0]])
        harness.print_table(["Problem", *columns], [[n, *r.values()] for n, r in results.items()])
        for work, peer, theirs, ours in RATIOS[part]:
            ratio = geometric_mean(result[theirs] / result[ours] for result in results.values())
            verdict = f"{ratio:.3g}× faster" if ratio >= 1 else f"{1 / ratio:.3g}× slower"
            summary.append([work, peer, verdict])
    harness.print_table(["Work", "Peer", "Geometric mean"], summary)


if __name__ == "__main__":
    main()
