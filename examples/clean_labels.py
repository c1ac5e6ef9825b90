"""Find the wrong labels in a training set, by giving every sample a weight.

The follower fits a softmax classifier to the weighted samples. The leader sets the weights so that
it does well on a small clean set. The data are scikit-learn's copy of the handwritten digits of
E. Alpaydin and C. Kaynak; this script spoils three labels in ten.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)


def losses(weights, images, labels):
    scores = images @ weights
    return jax.nn.logsumexp(scores, axis=1) - (scores * jax.nn.one_hot(labels, 10)).sum(axis=1)


problem = jb.Problem(
    leader=jb.Level(lambda trust, w, data: losses(w, *data["clean"]).mean(), bounds=(0, 1)),
    follower=jb.Level(
        lambda trust, w, data: jnp.mean(trust * losses(w, *data["noisy"])) + 1e-3 * (w**2).sum()
    ),
)


def clean(samples=900):
    """The solution, which labels were spoilt, and the test accuracy before and after."""
    images, labels = load_digits(return_X_y=True)
    rng = np.random.default_rng(0)
    order = rng.permutation(len(labels))
    images, labels = np.c_[images / 16, np.ones(len(labels))][order], labels[order]
    spoilt = rng.random(samples) < 0.3
    noisy = (labels[:samples] + spoilt * rng.integers(1, 10, samples)) % 10
    data = {"noisy": (images[:samples], noisy), "clean": (images[900:1200], labels[900:1200])}

    trust, weights = np.full(samples, 0.5), np.zeros((65, 10))
    solution = jb.solve(problem, trust, weights, data)
    fits = jb.best_response(problem, trust, weights, data).y, solution.y
    return solution, spoilt, [np.mean((images[1200:] @ w).argmax(1) == labels[1200:]) for w in fits]


def draw(solution, spoilt, accuracy, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3), layout="constrained")
    ax, trust = figure.subplots(), np.asarray(solution.x)
    ax.hist([trust[~spoilt], trust[spoilt]], 10, label=["right label", "wrong label"])
    title = "Accuracy on unseen digits: {:.1%} before, {:.1%} after".format(*accuracy)
    ax.set(xlabel="weight", ylabel="samples", title=title)
    ax.legend()
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    results = clean()
    print(results[0])
    draw(*results, sys.argv[1] if sys.argv[1:] else "clean_labels.png")
