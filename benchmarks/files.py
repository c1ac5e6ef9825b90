"""Solve every MPS + AUX instance in a folder, each in a fresh process, and count the proofs."""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

from tqdm import tqdm

from benchmarks import harness


def measure(path, seconds):
    command = [
        sys.executable,
        "-m",
        "jaxbilevel",
        "solve",
        path,
        "--json",
        f"--time-limit={seconds}",
    ]
    began = time.perf_counter()
    run = subprocess.run(command, capture_output=True, text=True)
    took = time.perf_counter() - began
    if not run.stdout:
        return [path.name, run.stderr.strip().rpartition("\n")[2], None, None, False, took]
    result = json.loads(run.stdout)
    return [path.name, *(result[k] for k in ("status", "leader_value", "bound", "proved")), took]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="searched for *.mps and *.mps.gz, at any depth")
    parser.add_argument("--seconds", type=float, default=20, help="for each instance")
    options = parser.parse_args()
    paths = sorted([*options.folder.rglob("*.mps"), *options.folder.rglob("*.mps.gz")])
    if not paths:
        parser.error(f"there is no MPS file in {options.folder}")
    rows = [measure(path, options.seconds) for path in tqdm(paths)]
    print(harness.machine())
    harness.print_table(["Instance", "Status", "F", "Bound", "Proved", "s"], rows)
    print(f"{sum(row[4] for row in rows)} of {len(rows)} are proved.")


if __name__ == "__main__":
    main()
