"""How many BOLIB problems `solve` gets right and proves, beside IPOPT."""

import sys
import warnings
from functools import partial

import jax

import jaxbilevel as jb
from benchmarks import harness
from benchmarks.judge import OUTCOMES, Judge
from benchmarks.proofs import proof
from jaxbilevel import bolib

SOLVE, IPOPT, PROOF = "`solve`", "IPOPT, 16 starts", "proof"


def measure_solve(name):
    example = bolib.get(name)
    solution = jb.solve(example.problem, example.x0, example.y0)
    outcome = Judge(example).outcome(solution.x, solution.y, solution.success)
    return {SOLVE: outcome, PROOF: proof(example, solution, outcome)}


def measure_compiled(name):
    example = bolib.get(name)
    with warnings.catch_warnings(action="ignore"):  # that a host engine would suit it better
        solution = jax.jit(partial(jb.solve, example.problem))(example.x0, example.y0)
    return {"`solve` under `jit`": Judge(example).outcome(solution.x, solution.y, solution.success)}


def measure_baseline(name):
    from benchmarks.ipopt import Baseline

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
    parser.add_argument("--float32", action="store_true", help="`solve` in float32")
    parser.add_argument("--jit", action="store_true", help="`solve` under `jit`")
    parser.add_argument("--baseline", action="store_true", help="IPOPT instead of `solve`")
    parser.add_argument("--least-proved", type=int, default=0, help="fail if fewer are proved")
    options = parser.parse_args()
    if options.float32:
        harness.collect("float32-points", solve_in_float32, options)
        results = harness.collect("float32", judge_float32, options)
    elif options.jit:
        results = harness.collect("compiled", measure_compiled, options)
    elif options.baseline:
        results = harness.collect("baseline", measure_baseline, options)
    else:
        results = harness.collect("accuracy", measure_solve, options)
    scored = [name for name in results if bolib.get(name).reference]
    rows = [row for row in results[scored[0]] if row != PROOF]

    print(f"{harness.machine()}; {len(results)} problems, {len(scored)} with a known optimum.")

    def count(row, outcome):
        on_all = outcome == "false success"
        return sum(results[name][row] == outcome for name in (results if on_all else scored))

    print("False successes are counted on all, the rest on those with an optimum.")
    harness.print_table(
        ["Solver", *OUTCOMES], [[r, *(count(r, o) for o in OUTCOMES)] for r in rows]
    )
    for name, outcomes in results.items():
        outcome = outcomes[rows[0]]
        if outcome == "false success" or (name in scored and outcome != "solved"):
            print(f"missed: {name} ({outcome})")
    has_fallen = len(scored) - count(rows[0], "solved") > options.most_missed
    if rows == [SOLVE]:
        proofs = [results[name][PROOF] for name in scored]
        print(f"Proved: {proofs.count('proved')}. False proofs: {proofs.count('false proof')}.")
        has_fallen |= "false proof" in proofs or proofs.count("proved") < options.least_proved
    return has_fallen or (rows[0] != IPOPT and count(rows[0], "false success") > 0)


if __name__ == "__main__":
    sys.exit(main())
