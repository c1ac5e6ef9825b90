"""Time jaxbilevel beside its peers in one run. Use a quiet machine."""

import argparse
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
from jaxbilevel.api.options import PENALTIES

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
_TRAINED = 256  # of the solved instances, for the training step and for one core against all


def scattered_starts(example, count):
    rng = np.random.default_rng(0)
    return [z + rng.normal(size=(count, len(z))) for z in (example.x0, example.y0)]


def time_sweeps(name):
    example = bolib.get(name)
    xs, ys = scattered_starts(example, STARTS)
    method = jb.GaussNewton(max_steps=STEPS)
    sweep = partial(jb.sweep, example.problem, xs, ys, method=method)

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


def time_solves(name, instances):
    example = bolib.get(name)
    start = example.x0, example.y0
    solve = partial(jb.solve, example.problem, *start)
    first, _ = harness.timed(solve)
    jitted = partial(jax.jit(partial(jb.solve, example.problem)), *start)
    peer = Baseline(example.problem, *start).solve
    jax.block_until_ready([solve(), jitted()])
    later, whole, baseline = harness.in_turns([solve, jitted, peer], repeats=5)

    rng, problem = np.random.default_rng(0), tilted(example.problem)
    sizes = len(example.x0) + len(example.y0), len(example.y0)
    params = tuple(0.01 * rng.normal(size=(instances, size)) for size in sizes)
    batch = partial(jb.solve_batch, problem, *start)
    batch(tuple(part[:1] for part in params))  # one program serves every length
    seconds, solutions = harness.timed(lambda: batch(params))

    def loss(params, starts):
        solutions = batch(params, starts=starts)
        return solutions.x.sum() + solutions.y.sum()

    chosen = np.flatnonzero(solutions.success)[:_TRAINED]
    last = jax.tree.map(lambda leaf: np.asarray(leaf)[chosen], solutions)
    moved = tuple(
        part[chosen] * (1 + 0.01 * rng.normal(size=part[chosen].shape)) for part in params
    )
    warm, cold = (partial(jax.grad(loss), moved, starts) for starts in (last, None))
    few = partial(batch, moved)
    calls = [warm, cold, few, harness.on_one_core(few)]
    jax.block_until_ready([warm(), cold()])
    times = harness.in_turns(calls, repeats=3 if seconds < 20 else 1)
    names = "warm step", "cold step", "all cores", "one core"
    return {
        "first solve ms": 1e3 * first,
        "solve ms": 1e3 * later,
        "under jit ms": 1e3 * whole,
        "batch ms each": 1e3 * seconds / instances,
        **{f"{k} ms each": 1e3 * t / len(chosen) for k, t in zip(names, times, strict=True)},
        "IPOPT ms": 1e3 * baseline,
        "batch solved": int(solutions.success.sum()),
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
        ("one `solve`, compiled", "IPOPT", "IPOPT ms", "solve ms"),
        ("the same under `jit`", "IPOPT", "IPOPT ms", "under jit ms"),
        ("`solve_batch`, per instance", "IPOPT", "IPOPT ms", "batch ms each"),
        ("a batch on all cores", "one core", "one core ms each", "all cores ms each"),
        ("the batch and its gradient, warm", "cold", "cold step ms each", "warm step ms each"),
        ("first `solve`", "IPOPT", "IPOPT ms", "first solve ms"),
    ],
    "grad": [("`grad` of `solve`", "`solve`", "solve ms", "grad ms")],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS), help="only these problems")
    parser.add_argument("--only", choices=RATIOS, help="only this part of the table")
    parser.add_argument("--instances", type=int, default=1000, help="in the batch")
    options = parser.parse_args()
    solves = partial(time_solves, instances=options.instances)
    measures = time_sweeps, time_pseudo_newton, solves, time_gradients
    print(harness.machine())
    summary = []
    for part, measure in zip(RATIOS, measures, strict=True):
        if options.only not in (None, part):
            continue
        results = {}
        for name in tqdm(options.names, part):
            results[name] = harness.in_fresh_process(measure, name)
            tqdm.write(f"{name}: " + ", ".join(f"{k} {v:.4g}" for k, v in results[name].items()))
        columns = list(results[options.names[0]])
        harness.print_table(["Problem", *columns], [[n, *r.values()] for n, r in results.items()])
        for work, peer, theirs, ours in RATIOS[part]:
            ratio = geometric_mean(result[theirs] / result[ours] for result in results.values())
            verdict = f"{ratio:.3g}× faster" if ratio >= 1 else f"{1 / ratio:.3g}× slower"
            summary.append([work, peer, verdict])
    harness.print_table(["Work", "Peer", "Geometric mean"], summary)


if __name__ == "__main__":
    main()
