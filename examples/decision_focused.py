"""Train a network that predicts demand on the revenue of the tolls that it leads to.

Drivers split between a tolled road and a free one, and both get slower with traffic. The network
never sees the true demand: its only signal is the revenue that its toll earns.
"""

import jax
import jax.numpy as jnp
import optax

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)


def potential(toll, flow, demand):
    """Beckmann's: at its minimum, no driver gains by changing roads."""
    return (1 + toll) * flow + flow**2 / 2 + 3 * (demand - flow) + (demand - flow) ** 2 / 2


tolling = jb.Problem(
    leader=jb.Level(lambda toll, flow, demand: toll * flow, bounds=(0, 20), maximize=True),
    follower=jb.Level(potential, ineq=lambda toll, flow, demand: [-flow, flow - demand]),
)


def true_demand(weather):
    return 6 + 2 * jnp.sin(2 * weather)


def predict(network, weather):
    hidden = jnp.tanh(network["in"] * weather + network["bias"])
    return 1 + 4 * jax.nn.softplus(network["out"] @ hidden + 0.5)


def set_tolls(network, weather, last=None):
    """One solution for each day. Each starts from its `last` one, if there is one."""
    demand = jax.vmap(predict, (None, 0))(network, weather)
    return jb.solve_batch(tolling, 1.0, 1.0, demand, starts=last)


@jax.jit
@jax.vmap
def revenue(toll, weather):
    return toll * jb.best_response(tolling, toll, 1.0, true_demand(weather)).y


def train(days=16, steps=300):
    """The predicted and the true demand on days that were not trained on."""
    weights = jax.random.normal(jax.random.key(0), (3, 8))
    network = {"in": weights[0], "bias": weights[1], "out": 0.1 * weights[2]}
    weather, optimiser = jnp.linspace(-1, 1, days), optax.adam(0.03)

    def loss(network, last):
        tolls = set_tolls(network, weather, last)
        return -revenue(tolls.x, weather).mean(), tolls

    def step(network, state, last):  # without jit, a batch uses every core
        gradient, tolls = jax.grad(loss, has_aux=True)(network, last)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(network, updates), state, tolls

    state, tolls = optimiser.init(network), None
    for _ in range(steps):
        network, state, tolls = step(network, state, tolls)
    unseen = jnp.linspace(-0.9, 0.9, 5)
    return jax.vmap(predict, (None, 0))(network, unseen), true_demand(unseen)


if __name__ == "__main__":
    print("predicted {}\ntrue      {}".format(*train()))
