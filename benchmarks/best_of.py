"""The paper's job from end to end: sweep 5 λ × 16 starts, and keep the best checked answer."""

import sys

import numpy as np

import jaxbilevel as jb
from benchmarks import harness
from benchmarks.judge import Judge
from benchmarks.study_results import relative_error
from jaxbilevel import bolib

STARTS = 16
PAPERS_MARGIN = 0.2


def starts_around(example):
    """BOLIB's start, and others that differ from it by standard normal draws."""
    rng = np.random.default_rng(0)
    is_drawn = np.arange(STARTS)[:, None] > 0
    return [z + is_drawn * rng.normal(size=(STARTS, len(z))) for z in (example.x0, example.y0)]


def measure(name):
    example = bolib.get(name)
    runs = jb.sweep(example.problem, *starts_around(example))
    best = jb.best_of(example.problem, runs)
    outcome = Judge(example).outcome(best.x, best.y, best.success)
    return {"outcome": outcome, "F": best.leader_value}


def is_recovered(name, result):
    error = relative_error(result["F"], bolib.get(name).published.leader_value)
    return result["outcome"] in ("solved", "local") and error <= PAPERS_MARGIN


def main():
    options = harness.arguments(__doc__, "paper").parse_args()
    options.names = [name for name in options.names if bolib.get(name).published]
    results = harness.collect("best_of", measure, options)
    missed = [name for name, result in results.items() if not is_recovered(name, result)]
    rows = [
        [name, results[name]["outcome"], results[name]["F"], bolib.get(name).published.leader_value]
        for name in missed
    ]
    harness.print_table(["Missed", "Outcome", "F", "Published F"], rows)
    outcomes = [result["outcome"] for result in results.values()]
    print(f"Feasible, and at most 20% too high: {len(results) - len(missed)} of {len(results)}")
    print(f"Strictly solved: {outcomes.count('solved')}")
    print(f"False successes: {outcomes.count('false success')}")
    return "false success" in outcomes


if __name__ == "__main__":
    sys.exit(main())
