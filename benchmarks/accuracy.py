"""How many BOLIB problems `solve` gets right, beside IPOPT, and what each of its stages adds."""

import warnings
from dataclasses import replace

import jax
import numpy as np

import jaxbilevel as jb
from benchmarks import harness
from benchmarks.ipopt import Baseline
from benchmarks.judge import OUTCOMES, Judge
from jaxbilevel import bolib
from jaxbilevel.api import inputs
from jaxbilevel.api.preparing import Options, prepare
from jaxbilevel.api.solve import run
from jaxbilevel.engines.multistart.effort import Plan

STAGES = {
    "starts and the follower's reply": Plan(1, False, False, False, False, 0),
    "+ Gauss-Newton first": Plan(1, True, False, False, False, 0),
    "+ refine": Plan(rounds=1, restart=False, cut=False, certifications=0),
    "+ cuts": Plan(restart=False, certifications=0),
    "+ restarts": Plan(certifications=0),
    "+ retries after the check: `solve`": Plan(),
    "`solve` without Gauss-Newton": Plan(explore=False),
}
SOLVE, IPOPT = "+ retries after the check: `solve`", "IPOPT, 16 starts"


def solve_by(plan, problem, x0, y0):
    if plan == Plan():
        return jb.solve(problem, x0, y0)
    prepared = prepare(*inputs.read(problem, x0, y0, None), Options(engine="multistart"), False)
    knobs = prepared.task.knobs._replace(switches=np.array(plan, np.int32))
    # A single round would otherwise never explore a convex follower's problem.
    exploration = prepared.settings.exploration._replace(waits=False)
    settings = replace(prepared.settings, exploration=exploration)
    return run(prepared._replace(settings=settings, task=prepared.task._replace(knobs=knobs)))


def measure(name):
    example = bolib.get(name)
    judge, start = Judge(example), (example.x0, example.y0)
    outcomes = {}
    for stage, plan in (STAGES if example.reference else {SOLVE: Plan()}).items():
        solution = solve_by(plan, example.problem, *start)
        outcomes[stage] = judge.outcome(solution.x, solution.y, solution.success)
    return outcomes | measure_baseline(name)


def measure_baseline(name):
    example = bolib.get(name)
    point = Baseline(example.problem, example.x0, example.y0).solve()
    return {IPOPT: Judge(example).outcome(*point)}


def solve_in_float32(name):
    example = bolib.get(name)
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        solution = jb.solve(example.problem, example.x0, example.y0)
    return solution.x, solution.y, solution.success


def judge_float32(name):
    """In other processes than the solves: JAX keeps a NumPy constant in its first precision."""
    judge, point = Judge(bolib.get(name)), harness.saved("float32-points")[name]
    return {f"float32, judged at {tol:g}": judge.outcome(*point, tol) for tol in (1e-3, 1e-5)}


def main():
    parser = harness.arguments(__doc__)
    parser.add_argument("--float32", action="store_true", help="only `solve`, in float32")
    parser.add_argument("--baseline", action="store_true", help="only IPOPT")
    options = parser.parse_args()
    if options.float32:
        harness.collect("float32-points", solve_in_float32, options)
        results = harness.collect("float32", judge_float32, options)
    elif options.baseline:
        results = harness.collect("baseline", measure_baseline, options)
    else:
        results = harness.collect("accuracy", measure, options)
    scored = [name for name in results if bolib.get(name).reference]
    rows = list(results[scored[0]])

    print(f"{harness.machine()}; {len(results)} problems, {len(scored)} with a known optimum.")

    def count(row, outcome):
        on_all = outcome == "false success" and (row == SOLVE or row not in STAGES)
        return sum(results[name][row] == outcome for name in (results if on_all else scored))

    print("False successes of whole solvers are counted on all, the rest on those with an optimum.")
    harness.print_table(
        ["Solver", *OUTCOMES], [[r, *(count(r, o) for o in OUTCOMES)] for r in rows]
    )
    for name, outcomes in results.items():
        outcome = outcomes[SOLVE if SOLVE in rows else rows[0]]
        if outcome == "false success" or (name in scored and outcome != "solved"):
            print(f"missed: {name} ({outcome})")


if __name__ == "__main__":
    main()
