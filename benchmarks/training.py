"""Time six training jobs in float32, each beside what its user would write otherwise."""

import argparse
import statistics
import warnings
from functools import partial

import jax

from benchmarks import harness
from benchmarks.models import training

JOBS = {
    "QP layer, 20 assets": partial(training.Portfolio, 20),
    "QP layer, 100 assets": partial(training.Portfolio, 100),
    "Meta-learning, tanh": partial(training.Waves, jax.nn.tanh, 20),
    "Meta-learning, ReLU": partial(training.Waves, jax.nn.relu, 40),
    "Weight decay": training.Decay,
    "Label cleaning": training.Cleaning,
}


def measure(name, seed):
    """The loss on unseen data, the median step in ms and the first in s; ours, then the peer's."""
    warnings.simplefilter("ignore")
    with jax.enable_x64(False):
        job = JOBS[name](seed=seed)
        sides = [job.ours(), job.peer()]
        states, steps = [side.state for side in sides], [jax.jit(side.step) for side in sides]
        seconds = [], []
        for number in range(job.steps):
            batch = jax.block_until_ready(job.batch(number))
            for k, step in enumerate(steps):
                took, states[k] = harness.timed(partial(step, states[k], batch))
                seconds[k].append(took)
        losses = [float(side.loss(state)) for side, state in zip(sides, states, strict=True)]
    return [*losses, *(1e3 * statistics.median(s[1:]) for s in seconds), *(s[0] for s in seconds)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="only jobs with one in their name")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    names = [name for name in JOBS if any(word in name for word in options.words)]
    rows = [[name, *harness.in_fresh_process(measure, name, options.seed)] for name in names]
    print(harness.machine())
    harness.print_table(["Job", "Loss", "Peer", "Step, ms", "Peer", "First step, s", "Peer"], rows)


if __name__ == "__main__":
    main()
