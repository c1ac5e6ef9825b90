"""Derivatives of `solve` against central differences, under a random tilt of both objectives."""

import jax
import numpy as np

import jaxbilevel as jb
from benchmarks import harness
from benchmarks.statement import tilted
from jaxbilevel import bolib

# Too long a step leaves the active set and too short a one drowns in noise, so one must agree.
STEPS = (1e-3, 1e-4, 1e-5)
TOL = 1e-4


def measure(name):
    example, rng = bolib.get(name), np.random.default_rng(0)
    problem, m = tilted(example.problem), len(example.y0)
    leader, follower = rng.normal(size=len(example.x0) + m), rng.normal(size=m)

    def solve(t):
        return jb.solve(problem, example.x0, example.y0, (t * leader, t * follower))

    def outputs(t):
        solution = solve(t)
        return solution.x, solution.y, solution.leader_value

    def at(t):
        return np.hstack(outputs(t))

    solution = solve(0.0)
    result = {"success": solution.success, "regular": solution.differentiable, "error": None}
    if solution.differentiable:
        slope = np.hstack(jax.jvp(outputs, (0.0,), (1.0,))[1])
        differences = [(at(step) - at(-step)) / (2 * step) for step in STEPS]
        errors = np.abs(differences - slope).max(axis=1) / (1 + np.abs(slope).max())
        result["error"] = np.nan_to_num(errors, nan=np.inf).min()
    return result


def main():
    results = harness.collect("derivatives", measure, harness.arguments(__doc__).parse_args())
    errors = {name: result["error"] for name, result in results.items() if result["regular"]}
    wrong = {name: error for name, error in errors.items() if error > TOL}
    successes = sum(result["success"] for result in results.values())
    harness.print_table(
        ["Problems", "success", "regular", f"match to {TOL:g}", "median error"],
        [
            [
                len(results),
                successes,
                len(errors),
                len(errors) - len(wrong),
                np.median([*errors.values()]),
            ]
        ],
    )
    for name, error in wrong.items():
        print(f"differs: {name} by {error:.1e}")


if __name__ == "__main__":
    main()
