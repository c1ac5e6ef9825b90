"""Training jobs. Each has `steps`, a `batch` for each step, and two sides, `ours` and `peer`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.sparse.linalg import cg
from sklearn.datasets import load_digits

import jaxbilevel as jb


class Side(NamedTuple):
    state: Any
    step: Callable  # (state, batch) -> state
    loss: Callable  # of a state, on unseen data


def initial_weights(rng, *widths):
    shapes = zip(widths, widths[1:], strict=False)
    return [(jnp.asarray(rng.normal(size=s) / s[0] ** 0.5), jnp.zeros(s[1])) for s in shapes]


def network(activation, weights, inputs):
    for matrix, bias in weights[:-1]:
        inputs = activation(inputs @ matrix + bias)
    return inputs @ weights[-1][0] + weights[-1][1]


def squared_norm(tree):
    return optax.tree.vdot(tree, tree)


def optimised(optimizer, gradient, variables, moments):
    updates, moments = optimizer.update(gradient, moments)
    return optax.apply_updates(variables, updates), moments


def descended(optimizer, steps, f, y, moments):
    return lax.fori_loop(
        0, steps, lambda _, s: optimised(optimizer, jax.grad(f)(s[0]), *s), (y, moments)
    )


def pulled_back(method, f, x, y, cotangent):
    """The reply's implicit derivative, transposed, by damped conjugate gradients."""
    _, hessian = jax.linearize(partial(jax.grad(f, 1), x), y)
    adjoint, _ = cg(
        lambda v: optax.tree.add_scale(hessian(v), method.damping, v),
        cotangent,
        maxiter=method.linear_steps,
    )
    return jax.grad(lambda x: -optax.tree.vdot(adjoint, jax.grad(f, 1)(x, y)))(x)


class ThroughLayer:
    """Adam on a `loss(layer, weights, batch)`, where only the layer differs between the sides."""

    def side(self, layer):
        loss, optimizer = partial(self.loss, layer), optax.adam(self.rate)

        def unseen(state):
            batches = [self.batch(self.steps + number) for number in range(20)]
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *batches)
            return lax.map(partial(loss, state[0]), stacked).mean()

        def step(state, batch):
            return optimised(optimizer, jax.grad(loss)(state[0], batch), *state)

        return Side((self.weights, optimizer.init(self.weights)), step, unseen)


class Portfolio(ThroughLayer):
    """A network forecasts returns, and a QP on the simplex turns them into holdings."""

    steps, rate = 100, 1e-2

    def __init__(self, assets, seed):
        rng, self.seed = np.random.default_rng(seed), seed
        factors, self.signal = 0.5 * rng.normal(size=(4, assets)), rng.normal(size=(8, assets)) / 3
        self.covariance = jnp.asarray(np.eye(assets) + factors.T @ factors)
        self.weights, self.even = initial_weights(rng, 8, 32, assets), jnp.full(assets, 1 / assets)

    def batch(self, number):
        news = np.random.default_rng([self.seed, number]).normal(size=(32, 8))
        return jnp.asarray(news), jnp.asarray(np.tanh(news @ self.signal))

    def cost(self, returns, holdings):
        return holdings @ (self.covariance @ holdings / 2 - returns)

    def loss(self, layer, weights, batch):
        holdings = jax.vmap(layer)(network(jax.nn.relu, weights, batch[0]))
        return 1 + jax.vmap(self.cost)(batch[1], holdings).mean()

    def ours(self):
        investor = jb.Level(self.cost, eq=lambda _, holdings: holdings.sum() - 1, bounds=(0, None))
        problem = jb.Problem(jb.Level(self.cost), investor)
        return self.side(lambda r: jb.best_response(problem, r, self.even, smoothing=1e-3).y)

    def peer(self):
        import qpax  # it smooths by 1e-3 by default

        size = len(self.even)
        rows = jnp.ones((1, size)), jnp.ones(1), -jnp.eye(size), jnp.zeros(size)
        return self.side(lambda r: qpax.solve_qp_primal(self.covariance, -r, *rows))


class Waves(ThroughLayer):
    """Implicit MAML on sine waves, four at a step."""

    steps, rate = 300, 3e-3
    method = jb.FirstOrder(optax.adam(optax.cosine_decay_schedule(0.02, 100)), 100, damping=1.0)

    def __init__(self, activation, width, seed):
        self.seed, self.network = seed, partial(network, activation)
        self.weights = initial_weights(np.random.default_rng(seed), 1, width, width, 1)

    def batch(self, number):
        rng = np.random.default_rng([self.seed, number])
        times = rng.uniform(-5, 5, (4, 2, 10, 1))  # [tasks, seen or not, points, 1]
        height, phase = rng.uniform([0.1, 0], [5, np.pi], (4, 2)).T[..., None, None, None]
        return jnp.asarray(np.stack([times, height * np.sin(times + phase)], axis=2))

    def error(self, weights, points):
        return jnp.mean((self.network(weights, points[0]) - points[1]) ** 2)

    def fit(self, prior, weights, points):
        return self.error(weights, points) + squared_norm(optax.tree.sub(weights, prior))

    def loss(self, layer, prior, tasks):
        return jax.vmap(lambda task: self.error(layer(prior, task[0]), task[1]))(tasks).mean()

    def ours(self):
        problem = jb.Problem(jb.Level(self.fit), jb.Level(self.fit))
        return self.side(
            lambda x, task: jb.best_response(problem, x, x, task, method=self.method).y
        )

    def peer(self):
        def forward(prior, task):
            adam, f = self.method.optimizer, partial(self.fit, prior, points=task)
            weights, _ = descended(adam, self.method.steps, f, prior, adam.init(prior))
            return weights, (prior, weights, task)

        def backward(kept, cotangent):
            f = partial(self.fit, points=kept[2])
            return pulled_back(self.method, f, *kept[:2], cotangent), None

        layer = jax.custom_vjp(lambda prior, task: forward(prior, task)[0])
        layer.defvjp(forward, backward)
        return self.side(layer)


class Tuning:
    """Steps on both levels of `F` and `f`.

    The loss is the share of unseen points that are missed.
    """

    bounds = None

    def entropy(self, weights, points, labels):
        scores = network(self.activation, weights, points)
        return optax.softmax_cross_entropy_with_integer_labels(scores, labels)

    def F(self, x, weights, rows):
        return self.entropy(weights, *self.validation).mean()

    def missed(self, weights):
        return jnp.mean(
            network(self.activation, weights, self.unseen[0]).argmax(1) != self.unseen[1]
        )

    def ours(self):
        problem = jb.Problem(jb.Level(self.F, bounds=self.bounds), jb.Level(self.f))
        trainer = jb.Trainer(problem, self.optimizer, self.method)
        state = trainer.init(self.x0, self.weights, self.batch(0))
        return Side(state, trainer.step, lambda state: self.missed(state.y))

    def peer(self):
        inner, outer = self.method.optimizer, self.optimizer

        def step(state, rows):
            (x, of_x), f = state[0], partial(self.f, rows=rows)
            y, of_y = descended(inner, self.method.steps, partial(f, x), *state[1])
            gradient = pulled_back(self.method, f, x, y, jax.grad(self.F, 1)(x, y, rows))
            x, of_x = optimised(outer, gradient, x, of_x)
            return (jnp.clip(x, *self.bounds) if self.bounds else x, of_x), (y, of_y)

        state = (self.x0, outer.init(self.x0)), (self.weights, inner.init(self.weights))
        return Side(state, step, lambda state: self.missed(state[1][0]))


class Decay(Tuning):
    """A weight decay for each layer, on the digits of Alpaydin and Kaynak with noisy labels."""

    steps, bounds, activation = 50, (-12, 0), staticmethod(jax.nn.relu)
    optimizer, method = optax.adam(0.2), jb.FirstOrder(optax.adam(5e-3), 100, 30, damping=0.03)

    def __init__(self, seed):
        rng, (images, labels) = np.random.default_rng(seed), load_digits(return_X_y=True)
        parts = np.split(rng.permutation(len(labels)), [500, 1000])
        labels[parts[0][:100]] = rng.integers(0, 10, 100)
        self.training, self.validation, self.unseen = (
            (jnp.asarray(images[part] / 16), jnp.asarray(labels[part])) for part in parts
        )
        self.x0, self.weights = jnp.asarray(np.full(2, -8.0)), initial_weights(rng, 64, 64, 10)

    def batch(self, number):
        return jnp.arange(0)

    def f(self, x, weights, rows):
        sizes = jnp.stack([squared_norm(layer) for layer in weights])
        return self.entropy(weights, *self.training).mean() + sizes @ jnp.exp(x)


class Cleaning(Tuning):
    """A weight for each of 10,000 labels, of which 40% are wrong, on minibatches of 1,024."""

    steps, activation = 300, staticmethod(jax.nn.tanh)
    optimizer, method = optax.adam(0.3, eps=1e-12), jb.FirstOrder(optax.adam(2e-3), 1, 3, 0.1)

    def __init__(self, seed):
        rng, self.seed = np.random.default_rng(seed), seed
        labels, centres = rng.integers(0, 10, 13_000), rng.normal(size=(10, 200)) / 5
        points = rng.normal(centres[labels])
        labels[:4000] = (labels[:4000] + rng.integers(1, 10, 4000)) % 10
        parts = (np.split(table, [10_000, 11_000]) for table in (points, labels))
        self.training, self.validation, self.unseen = (
            tuple(map(jnp.asarray, pair)) for pair in zip(*parts, strict=True)
        )
        self.x0, self.weights = jnp.zeros(10_000), initial_weights(rng, 200, 128, 10)

    def batch(self, number):
        return jnp.asarray(np.random.default_rng([self.seed, number]).integers(10_000, size=1024))

    def f(self, x, weights, rows):
        entropy = self.entropy(weights, *(table[rows] for table in self.training))
        return jnp.mean(entropy * jax.nn.sigmoid(x[rows])) + 1e-3 * squared_norm(weights)
