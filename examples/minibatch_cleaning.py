"""Find the wrong labels among 10,000, on minibatches, while a network is trained on them.

The leader gives each sample a weight, so that the network does well on a small clean set.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxbilevel as jb

network = nn.Sequential([nn.Dense(64), nn.tanh, nn.Dense(5)])


def losses(weights, points, labels):
    return optax.softmax_cross_entropy_with_integer_labels(network.apply(weights, points), labels)


def weighted_fit(logits, weights, batch):
    fit = jax.nn.sigmoid(logits[batch["rows"]]) * losses(weights, *batch["noisy"])
    return fit.mean() + 1e-3 * optax.tree.norm(weights, squared=True)


problem = jb.Problem(
    leader=jb.Level(lambda logits, weights, batch: losses(weights, *batch["clean"]).mean()),
    follower=jb.Level(weighted_fit),
)
# One sample's hypergradient is tiny, so Adam needs a small eps.
trainer = jb.Trainer(
    problem,
    optax.adam(0.3, eps=1e-12),
    jb.FirstOrder(optax.adam(3e-3), steps=1, linear_steps=3, damping=0.1),
)


def clean(samples=10_000, steps=400):
    """Each sample's weight, and whether its label was spoilt."""
    rng = np.random.default_rng(0)
    labels = rng.integers(0, 5, samples + 300)
    points = jnp.asarray(
        0.5 * rng.normal(size=(5, 40))[labels] + rng.normal(size=(len(labels), 40))
    )
    spoilt = rng.random(samples) < 0.4
    noisy = jnp.asarray((labels[:samples] + spoilt * rng.integers(1, 5, samples)) % 5)

    def batch(rows):
        trusted = points[samples:], labels[samples:]
        return {"rows": rows, "noisy": (points[rows], noisy[rows]), "clean": trusted}

    rows = rng.integers(0, samples, (steps, 512))
    weights = network.init(jax.random.key(0), points[:1])
    state = trainer.init(jnp.zeros(samples), weights, batch(rows[0]))
    state, _ = jax.lax.scan(
        lambda state, rows: (trainer.step(state, batch(rows)), None), state, rows
    )
    return np.asarray(jax.nn.sigmoid(state.x)), spoilt


if __name__ == "__main__":
    weight, spoilt = clean()
    print(
        f"mean weight: {weight[~spoilt].mean():.2f} if right, {weight[spoilt].mean():.2f} if wrong"
    )
