"""First and later calls, here and in another checkout, in fresh processes."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import geometric_mean

from benchmarks import harness
from benchmarks.speed import PROBLEMS

# It must run in either checkout, so it uses only the public interface.
_SCRIPT = """
import statistics, sys, time, jax, numpy
import jaxbilevel as jb
from jaxbilevel import bolib
jax.config.update("jax_enable_x64", True)
example, times = bolib.get(sys.argv[1]), []
call, count, starts, options = jb.solve, 16, [example.x0, example.y0], {}
if sys.argv[2] == "pseudo":
    call, count, options = jb.sweep, 2, {"method": jb.PseudoNewton(max_steps=50)}
    starts = [z + numpy.random.default_rng(len(z)).normal(size=(256, len(z))) for z in starts]
while len(times) < count or sum(times[1:]) < 1:  # a shorter sample is mostly the machine's noise
    began = time.perf_counter()
    jax.block_until_ready(call(example.problem, *starts, **options))
    times.append(time.perf_counter() - began)
print([times[0], 1e3 * statistics.median(times[1:])])
"""


def measure(folder, name, work):
    settings = os.environ | {"PYTHONPATH": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", _SCRIPT, name, work]
    return json.loads(subprocess.check_output(command, cwd=folder, env=settings))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    parser.add_argument("names", nargs="*", default=list(PROBLEMS), help="BOLIB problems")
    parser.add_argument("--work", choices=("solve", "pseudo"), default="solve", help="what to time")
    options = parser.parse_args()
    folders = Path(__file__).parents[1], options.other.resolve()
    rows = [
        [name, *(t for folder in folders for t in measure(folder, name, options.work))]
        for name in options.names
    ]
    print(harness.machine())
    harness.print_table(["Problem", "First s", "Later ms", "Other: first", "Other: later"], rows)
    for column, call in ((1, "First"), (2, "Later")):
        ratio = geometric_mean(row[column] / row[column + 2] for row in rows)
        print(f"{call} calls take {ratio:.2f} times as long as in the other checkout.")


if __name__ == "__main__":
    main()
