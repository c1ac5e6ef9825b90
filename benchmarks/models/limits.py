"""One follower at the size limit of each of the descent's linear solvers, under one weight."""

import jax.numpy as jnp
import numpy as np

import jaxbilevel as jb
from benchmarks.models.model import Model


def _tuning(loss, follower, size):
    problem = jb.Problem(jb.Level(lambda weight, y: loss(y), bounds=(-6, 6)), follower)
    return Model(problem, 0.0, np.zeros(size), judge=None, peer=None)


def _regression(features, samples, seed):
    rng = np.random.default_rng([features, seed])
    data = rng.normal(size=(2, samples, features)) / features**0.5
    (train, valid), (seen, unseen) = data, data.sum(axis=2) + rng.normal(size=(2, samples))

    def fit(weight, y):
        return ((train @ y - seen) ** 2).sum() + jnp.exp(weight) * y @ y

    return lambda y: ((valid @ y - unseen) ** 2).mean(), fit


def mixture(features, seed):
    """Dense: a ridge regression whose coefficients have a given mean."""
    loss, fit = _regression(features, features, seed)
    return _tuning(loss, jb.Level(fit, eq=lambda weight, y: y.mean() - 1), features)


def ridge(features, samples, seed):
    """Conjugate gradients: far more features than samples."""
    loss, fit = _regression(features, samples, seed)
    return _tuning(loss, jb.Level(fit), features)


def smoothing(length, seed):
    """Sparse: a series under a penalty on its second differences, with five entries a row."""
    noise = np.random.default_rng([length, seed]).normal(size=(2, length))
    seen, unseen = np.sin(np.arange(length) / 3) + noise / 2

    def fit(weight, y):
        return ((y - seen) ** 2).sum() + jnp.exp(weight) * (jnp.diff(y, 2) ** 2).sum()

    return _tuning(lambda y: ((y - unseen) ** 2).mean(), jb.Level(fit), length)
