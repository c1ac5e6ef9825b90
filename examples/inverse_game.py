"""Learn a follower's costs from observed outcomes of a Stackelberg game."""

import jax
import jax.numpy as jnp
import optax

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)

TRUE_COST = jnp.array([2.0, 0.5])  # linear and quadratic


def leader_profit(x, y, params):
    return (params["market"] - x - y - 1) * x


def follower_profit(x, y, params):
    linear, quadratic = params["cost"]
    return (params["market"] - x - y - linear - quadratic * y) * y


game = jb.Problem(
    leader=jb.Level(leader_profit, bounds=(0, None), maximize=True),
    follower=jb.Level(follower_profit, bounds=(0, None), maximize=True),
)


def outcome(cost, market):
    solution = jb.solve(game, 1.0, 1.0, {"cost": cost, "market": market}, starts=4)
    return jnp.stack([solution.x, solution.y])


def observe(market):
    """The true game's outcome, worked out on paper."""
    slope, margin = 1 / (2 + 2 * TRUE_COST[1]), market - TRUE_COST[0]
    x = (market - 1 - slope * margin) / (2 - 2 * slope)
    return jnp.stack([x, slope * (margin - x)])


def learn(markets=8, steps=300):
    sizes = jnp.linspace(8, 20, markets)
    observed = jax.vmap(observe)(sizes)

    @jax.jit
    @jax.grad
    def gradient(logs):  # the logarithm keeps the costs positive
        return ((jax.vmap(outcome, (None, 0))(jnp.exp(logs), sizes) - observed) ** 2).mean()

    optimiser, logs = optax.adam(0.1), jnp.zeros(2)
    state = optimiser.init(logs)
    for _ in range(steps):
        updates, state = optimiser.update(gradient(logs), state)
        logs = optax.apply_updates(logs, updates)
    return jnp.exp(logs)


if __name__ == "__main__":
    print("learnt", learn(), "true", TRUE_COST)
