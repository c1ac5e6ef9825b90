"""The linear and descent engines beside their peers, on large models. Use a quiet machine."""

import argparse
import time

import jax
import numpy as np

import jaxbilevel as jb
from benchmarks import harness
from benchmarks.models import limits, linear, smooth, traffic
from benchmarks.scale import peak_gigabytes
from jaxbilevel._runtime.monitor import Monitor

PEER_SECONDS = 30
LINEAR = [
    (linear.random_lp, 60),
    (linear.patrol, 20, 6),
    (linear.tolls, 5, 12, 20),
    (linear.tariff, 50),
    (linear.storage, 168, 10),
    (linear.bidding, 5, 6, 12),
]
LEARNING = [
    (smooth.weight_decay, 200, 500),
    (smooth.cleaning, 20, 300),
    (smooth.weight_decay, 3000, 2000),
    (smooth.cleaning, 500, 5000),
]
GROWTH = [
    (linear.tolls, 5, 12, 200),
    (linear.tariff, 500),
    (linear.storage, 168, 100),
    (smooth.elastic_net, 150, 50),  # dense blocks
    (smooth.cleaning, 500, 50_000),  # conjugate gradients
    (smooth.control_chain, 4000),  # sparse factors
]
LIMITS = [
    (linear.tolls, 5, 12, 1300),
    (linear.tariff, 4000),
    (limits.mixture, 3000),
    (limits.smoothing, 1_000_000),
    (limits.ridge, 1_000_000, 20),
]
LASSO = [(smooth.lasso, 200, 3, spelling) for spelling in ("split", "abs")]


def _name(build, *sizes):
    return " ".join([build.__name__, *(str(size) for size in sizes if isinstance(size, int))])


def _solved(model, progress=None):
    seconds, solution = harness.timed(
        lambda: jb.solve(model.problem, model.x0, model.y0, progress=progress)
    )
    verdict = model.judge(solution)
    is_sound = solution.success and max(verdict.violation, verdict.follower_gap) <= 1e-5
    return seconds, solution, f"{verdict.value:.7g}" if is_sound else "failed"


def _seconds_to_reach(model, value):
    """Until the progress line first shows `value`, to 1e-4; also the result of the whole call."""
    sign, reached, report = -1 if model.problem.leader.maximize else 1, [], Monitor.report

    def listen(monitor, stage=None, **figures):
        best = figures.get("best", np.nan)
        if np.isfinite(best) and not sign * (best - value) > 1e-4 * abs(value):
            reached.append(time.monotonic() - monitor.began)
        report(monitor, stage, **figures)

    Monitor.report = listen
    result = _solved(model, progress=True)
    Monitor.report = report
    return reached[0] if reached else "never", result


def against_branching(build, *sizes):
    model = build(*sizes, 0)
    peer_seconds, peer = harness.timed(lambda: model.peer(PEER_SECONDS))
    reached, (seconds, solution, value) = _seconds_to_reach(model, peer.value)
    theirs = "none" if np.isnan(peer.value) else f"{peer.value:.7g}"
    bound = f"{solution.bound:.7g}" + " (proved)" * bool(solution.proved)
    return [_name(build, *sizes), value, bound, seconds, theirs, peer_seconds, reached]


def against_descent(build, *sizes):
    model = build(*sizes, 0)
    limit = 600 if build is traffic.sioux_falls else 120
    peer_seconds, peer = harness.timed(lambda: model.peer(limit))
    first = _solved(model)[0]
    reached, (seconds, _, value) = _seconds_to_reach(model, peer.value)
    return [_name(build, *sizes), value, first, seconds, f"{peer.value:.7g}", peer_seconds, reached]


def growth(build, *sizes):
    model = build(*sizes, 0)
    seconds, solution = harness.timed(lambda: jb.solve(model.problem, model.x0, model.y0))
    variables = sum(np.size(leaf) for leaf in jax.tree.leaves((model.x0, model.y0)))
    value = f"{solution.leader_value:.7g}" if solution.success else "failed"
    return [
        _name(build, *sizes),
        f"{variables:,}",
        value,
        f"{solution.bound:.7g}",
        seconds,
        peak_gigabytes(),
    ]


def spelt(build, *sizes):
    model = build(*sizes, 0)
    calls = [harness.timed(lambda: jb.solve(model.problem, model.x0, model.y0)) for _ in range(2)]
    (first, solution), (later, _) = calls
    value = f"{solution.leader_value:.7g}" if solution.success else "failed"
    return [f"{_name(build, *sizes)}, {sizes[-1]}", value, first, later]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = "linear", "descent", "growth", "limits", "kinks"
    parser.add_argument("--only", choices=names, help="only this table")
    parser.add_argument("--data", help="a folder with the files of Sioux Falls")
    options = parser.parse_args()
    roads = [(traffic.sioux_falls, options.data)] if options.data else []
    peer = ["Peer's F", "Peer s", "We reach it, s"]
    sizes = ["Variables", "F", "Bound", "First s", "Peak GB"]
    tables = {
        "linear": (against_branching, LINEAR, ["F", "Bound", "s", *peer]),
        "descent": (against_descent, LEARNING + roads, ["F", "First s", "Compiled s", *peer]),
        "growth": (growth, GROWTH, sizes),
        "limits": (growth, LIMITS, sizes),
        "kinks": (spelt, LASSO, ["F", "First s", "Compiled s"]),
    }
    print(harness.machine())
    for name in [options.only] if options.only else names:
        measure, models, header = tables[name]
        rows = []
        for model in models:
            rows.append(harness.in_fresh_process(measure, *model))
            print(*rows[-1], flush=True)
        harness.print_table(["Model", *header], rows)


if __name__ == "__main__":
    main()
