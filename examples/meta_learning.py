"""Implicit MAML (Rajeswaran, Finn, Kakade and Levine, 2019): learn weights that adapt quickly.

Each task is a sine wave that is seen at ten points. The follower fits a network to them, while
staying near the leader's weights; the leader wants that fit to hold at other points.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import jaxbilevel as jb

network = nn.Sequential([nn.Dense(40), nn.tanh, nn.Dense(40), nn.tanh, nn.Dense(1)])


def error(weights, times, values):
    return jnp.mean((network.apply(weights, times) - values) ** 2)


def unseen_error(prior, weights, task):
    return error(weights, *task["unseen"])


def fitting_error(prior, weights, task):
    distance = optax.tree.norm(optax.tree.sub(weights, prior), squared=True)
    return error(weights, *task["seen"]) + distance


problem = jb.Problem(jb.Level(unseen_error), jb.Level(fitting_error))
method = jb.FirstOrder(optax.adam(0.01), steps=50, damping=1.0)


def draw_task(key):
    keys = jax.random.split(key, 2)
    height, phase = jax.random.uniform(keys[0], (2,), minval=0.1, maxval=3)
    times = jax.random.uniform(keys[1], (2, 10, 1), minval=-5, maxval=5)
    seen, unseen = zip(times, height * jnp.sin(times + phase), strict=True)
    return {"seen": seen, "unseen": unseen}


def loss(prior, key, tasks):
    def on_task(task):
        adapted = jb.best_response(problem, prior, prior, task, method=method).y
        return unseen_error(prior, adapted, task)

    return jax.vmap(on_task)(jax.vmap(draw_task)(jax.random.split(key, tasks))).mean()


def train(steps=1000):
    """The loss at each step, each on new tasks."""
    optimizer = optax.adam(3e-3)

    def step(state, key):
        prior, moments = state
        value, gradient = jax.value_and_grad(loss)(prior, key, 4)
        updates, moments = optimizer.update(gradient, moments)
        return (optax.apply_updates(prior, updates), moments), value

    prior = network.init(jax.random.key(0), jnp.ones((1, 1)))
    keys = jax.random.split(jax.random.key(1), steps)
    return jax.lax.scan(step, (prior, optimizer.init(prior)), keys)[1]


if __name__ == "__main__":
    losses = train()
    print(f"error: {losses[:30].mean():.2f} at first, {losses[-30:].mean():.2f} at last")
