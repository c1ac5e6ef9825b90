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


def outcomes(cost, markets, last=None):
    """One game for each market. Each starts from its `last` solution, if there is one."""
    params, axes = {"cost": cost, "market": markets}, {"cost": None, "market": 0}
    return jb.solve_batch(game, 1.0, 1.0, params, in_axes=axes, starts=last)


def observe(market):
    """The true game's outcome, worked out on paper."""
    slope, margin = 1 / (2 + 2 * TRUE_COST[1]), market - TRUE_COST[0]
    x = (market - 1 - slope * margin) / (2 - 2 * slope)
    return jnp.stack([x, slope * (margin - x)])


def learn(markets=8, steps=300):
    sizes = jnp.linspace(8, 20, markets)
    observed = jax.vmap(observe)(sizes)

    def loss(logs, last):  # the logarithm keeps the costs positive
        solutions = outcomes(jnp.exp(logs), sizes, last)
        return ((jnp.stack([solutions.x, solutions.y], axis=1) - observed) ** 2).mean(), solutions

    gradient = jax.grad(loss, has_aux=True)  # without jit, a batch uses every core
    optimiser, logs = optax.adam(0.1), jnp.zeros(2)
    state, solutions = optimiser.init(logs), None
    for _ in range(steps):
        slope, solutions = gradient(logs, solutions)
        updates, state = optimiser.update(slope, state)
        logs = optax.apply_updates(logs, updates)
    return jnp.exp(logs)


if __name__ == "__main__":
    print("learnt", learn(), "true", TRUE_COST)
