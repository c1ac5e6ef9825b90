"""Learn demand from the outputs of a market leader, through 2,048 Stackelberg games at each step.

A network predicts each market's size from two features. The incumbent chooses its output, and a
rival with a limited capacity replies. Only the incumbent's output is observed.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)

CAPACITY = 1.5


def price(x, y, size):
    return size - x - y


game = jb.Problem(
    jb.Level(lambda x, y, size: (price(x, y, size) - 1) * x, bounds=(0, None), maximize=True),
    jb.Level(
        lambda x, y, size: (price(x, y, size) - 2 - y) * y, bounds=(0, CAPACITY), maximize=True
    ),
)


def true_size(features):
    income, distance = features.T
    return 11 + 4 * jnp.tanh(2 * income) - 3 * distance**2


def predicted_size(weights, features):
    first, bias, second, offset = weights
    return 10 + offset + jnp.tanh(features @ first + bias) @ second


def learn(markets=2048, steps=150):
    """Return the true sizes, the learnt ones, and the loss at each step."""
    rng = np.random.default_rng(0)
    features = rng.uniform(-1, 1, (markets, 2))
    weights = rng.normal(size=(2, 16)), rng.normal(size=16), np.zeros(16), np.zeros(())
    observed = true_outputs(true_size(features)) + 0.05 * rng.normal(size=markets)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps))

    def loss(weights, last):
        sizes = predicted_size(weights, features)
        games = jb.solve_batch(game, 1.0, 1.0, sizes, starts=last)
        return jnp.mean((games.x - observed) ** 2, where=games.success), games

    def step(carry, _):
        weights, state, last = carry
        (value, games), slope = jax.value_and_grad(loss, has_aux=True)(weights, last)
        updates, state = optimiser.update(slope, state)
        return (optax.apply_updates(weights, updates), state, games), value

    first = weights, optimiser.init(weights), jb.empty_starts(game, 1.0, 1.0, np.zeros(markets))
    (weights, _, _), losses = jax.jit(lambda first: jax.lax.scan(step, first, length=steps))(first)
    return true_size(features), predicted_size(weights, features), losses


def true_outputs(sizes):
    """The incumbent's best output on a fine grid, against the rival's reply in closed form."""
    x = np.linspace(0, 10, 2001)[:, None]
    y = np.clip((sizes - x - 2) / 4, 0, CAPACITY)
    return x[((price(x, y, sizes) - 1) * x).argmax(axis=0), 0]


def draw(true, learnt, losses, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    fit, curve = figure.subplots(1, 2)
    fit.plot(true, learnt, ".", ms=2)
    fit.axline((10, 10), slope=1, color="k", lw=0.5)
    fit.set(title="Market size, which was never observed", xlabel="true", ylabel="learnt")
    curve.semilogy(losses)
    curve.set(title="Squared error of the incumbent's output", xlabel="step")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    true, learnt, losses = learn()
    print(f"typical error of a market's size: {np.abs(true - learnt).mean():.3f}")
    draw(true, learnt, losses, "market_demand.png")
