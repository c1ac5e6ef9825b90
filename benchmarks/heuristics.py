"""Switch off each of the linear engine's heuristics, on random markets.

A heuristic stays in the library only while some model ends worse without it.
"""

import argparse
import contextlib
from unittest import mock

import jax

from benchmarks import harness
from benchmarks.models.planning import Bids
from jaxbilevel._exact.linear import blocks, search

SWITCHES = {
    "Nothing": contextlib.nullcontext,
    "The search along lines": lambda: mock.patch.object(
        search, "_SETTINGS", search._Settings(most_sampled=0)
    ),
    "The cuts on each scenario's share": lambda: mock.patch.object(
        blocks.BlockCuts, "_bound_share"
    ),
}


def profits_and_bounds(name, options):
    jax.config.update("jax_enable_x64", True)
    with SWITCHES[name]():
        solutions = [
            Bids(options.scenarios, seed, options.caution).solve(time_limit=options.seconds)
            for seed in options.seeds
        ]
    return [f"{each.leader_value:,.0f} / {each.bound:,.0f}" for each in solutions]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=[1, 2])
    parser.add_argument("--scenarios", type=int, default=24)
    parser.add_argument("--caution", type=float, default=0.0, help="the weight of the CVaR")
    parser.add_argument("--seconds", type=float, help="a time limit, in place of the usual effort")
    options = parser.parse_args()
    print("Each cell is a profit and its bound.")
    rows = [
        [name, *harness.in_fresh_process(profits_and_bounds, name, options)] for name in SWITCHES
    ]
    harness.print_table(["Switched off", *(f"Seed {seed}" for seed in options.seeds)], rows)


if __name__ == "__main__":
    main()
