"""What the benchmarks share: resumable runs over many problems, timing, and tables."""

import argparse
import contextlib
import functools
import hashlib
import json
import multiprocessing
import os
import platform
import statistics
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import jax

from jaxbilevel import bolib

RESULTS = Path(__file__).parent / "results"


def arguments(description, family=None):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", default=bolib.names(family), help="only these problems")
    parser.add_argument("--every", type=int, default=1, help="only every k-th problem")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    parser.add_argument("--fresh", action="store_true", help="discard the saved results")
    parser.add_argument("--most-missed", type=int, default=len(bolib.names()), help="or it fails")
    return parser


@functools.cache
def _version():
    """A digest of all that a result depends on, so that no run resumes other code's results."""
    folders = Path(bolib.__file__).parents[1], Path(__file__).parent
    sources = sorted(path for folder in folders for path in folder.rglob("*.py"))
    setting = f"{machine()} {os.environ.get('XLA_FLAGS')}".encode()
    return hashlib.sha256(b"".join([setting, *map(Path.read_bytes, sources)])).hexdigest()[:12]


def saved(title):
    path = RESULTS / f"{title}-{_version()}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return dict(map(json.loads, lines))


def collect(title, measure, options):
    """`measure(name)` for each chosen problem, saved as it comes, so that a run can resume."""
    from tqdm import tqdm  # not at the top, since the GPU benchmark must run without it

    path = RESULTS / f"{title}-{_version()}.jsonl"
    RESULTS.mkdir(exist_ok=True)
    if options.fresh:
        path.unlink(missing_ok=True)
    names, results = options.names[:: options.every], saved(title)
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        jobs = {pool.submit(_fetched, measure, n): n for n in names if n not in results}
        for job in tqdm(as_completed(jobs), title, len(names), initial=len(names) - len(jobs)):
            results[jobs[job]] = job.result()
            with path.open("a") as file:
                print(json.dumps([jobs[job], job.result()], default=_plain), file=file)
    results = saved(title)
    return {name: results[name] for name in names}


def _fetched(measure, name):
    return jax.device_get(measure(name))


def _plain(array):
    return array.tolist()


def in_fresh_process(function, *args):
    """For first calls and peak memory, which an earlier measurement would spoil."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def timed(function, clock=time.perf_counter):
    began = clock()
    result = jax.block_until_ready(function())
    return clock() - began, result


def in_turns(functions, repeats, clock=time.perf_counter):
    """Median seconds of each function. They take turns, so a drift in speed hits all alike."""
    rounds = [[timed(function, clock)[0] for function in functions] for _ in range(repeats)]
    return [statistics.median(seconds) for seconds in zip(*rounds, strict=True)]


def on_one_core(function):
    """`function`, with every thread of the process pinned to one core. It needs Linux."""

    def pin(cores):
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    def pinned():
        cores = os.sched_getaffinity(0)
        pin({min(cores)})
        try:
            return jax.block_until_ready(function())
        finally:
            pin(cores)

    return pinned


def compiled(function, *args):
    """Compiled ahead of time, for work that is too long to run twice."""
    return jax.jit(function).lower(*args).compile()


def machine():
    device = jax.devices()[0].device_kind
    return f"JAX {jax.__version__} on {device}, {os.cpu_count()} {platform.machine()} cores"


def print_table(header, rows):
    """As Markdown, ready for the docs."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(_cell, row)) + " |")
    print(flush=True)


def _cell(value):
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
