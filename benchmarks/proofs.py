"""How many BOLIB problems the global engine proves. A false proof or success fails the run."""

import sys
import warnings
from functools import partial
from statistics import median

import jaxbilevel as jb
from benchmarks import harness
from benchmarks.judge import Judge
from jaxbilevel import bolib


def proof(example, solution, outcome):
    """Return "proved" or "false proof", or else the judge's outcome. Every problem minimises."""
    if example.reference:
        best = example.reference.leader_value
        if solution.bound > best + 1e-3 * (1 + abs(best)):
            return "false proof"
        if solution.proved and outcome != "false success":
            return "proved" if outcome == "solved" else "false proof"
    return outcome


def measure(seconds, name):
    example = bolib.get(name)
    solve = partial(jb.solve, example.problem, example.x0, example.y0, engine="global")
    try:
        with warnings.catch_warnings(action="ignore"):
            took, solution = harness.timed(partial(solve, time_limit=seconds))
    except ValueError:
        return {"outcome": "refused", "seconds": 0.0}
    outcome = Judge(example).outcome(solution.x, solution.y, solution.success)
    return {"outcome": proof(example, solution, outcome), "seconds": took}


def main():
    parser = harness.arguments(__doc__)
    parser.set_defaults(names=[name for name in bolib.names() if bolib.get(name).reference])
    parser.add_argument("--seconds", type=float, default=20, help="for each problem")
    options = parser.parse_args()
    results = harness.collect(
        f"proofs-{options.seconds:g}", partial(measure, options.seconds), options
    )
    outcomes = [result["outcome"] for result in results.values()]
    print(harness.machine())
    harness.print_table(
        ["Outcome", "Problems"], [[o, outcomes.count(o)] for o in sorted(set(outcomes))]
    )
    print(f"The median first call took {median(r['seconds'] for r in results.values()):.1f} s.")
    for name, result in results.items():
        if result["outcome"] != "proved":
            print(f"not proved: {name} ({result['outcome']})")
    has_fallen = len(outcomes) - outcomes.count("proved") > options.most_missed
    return has_fallen or any(outcome.startswith("false") for outcome in outcomes)


if __name__ == "__main__":
    sys.exit(main())
