"""Learn what an expert's controller cares about, from the paths that it steers.

A cart on a plane plans 12 steps ahead, with a thrust whose norm is limited: one second-order cone
for each step. Its plan is a layer, and gradient descent finds the weights of its cost.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)

STEPS = 12
TRUE_WEIGHTS = jnp.array([0.4, 0.1])  # on speed and on thrust, beside one on the distance
FIRST_WEIGHTS = jnp.array([0.02, 1.0])


def motion(thrust, start):
    velocity = start["velocity"] + 0.3 * jnp.cumsum(thrust, axis=0)
    return start["place"] + 0.3 * jnp.cumsum(velocity, axis=0), velocity


def cost(log_weights, thrust, start):
    place, velocity = motion(thrust, start)
    return (place**2).sum() + jnp.exp(log_weights) @ jnp.array(
        [(velocity**2).sum(), (thrust**2).sum()]
    )


controller = jb.Problem(
    leader=jb.Level(lambda *_: 0.0),
    follower=jb.Level(cost, ineq=lambda _, thrust, start: jnp.linalg.norm(thrust, axis=1) - 1.5),
)


@jax.jit
def paths(log_weights, starts):
    def path(start):
        thrust = jb.best_response(controller, log_weights, jnp.zeros((STEPS, 2)), start).y
        return motion(thrust, start)[0]

    return jax.vmap(path)(starts)


def learn(steps=150):
    """Return the learnt weights, the starts, and the loss at each step."""
    place, velocity = np.random.default_rng(0).normal(size=(2, 6, 2))
    starts = {"place": 1.5 * place, "velocity": velocity}
    shown = paths(jnp.log(TRUE_WEIGHTS), starts)
    loss = jax.jit(jax.value_and_grad(lambda guess: ((paths(guess, starts) - shown) ** 2).mean()))
    optimizer = optax.adam(0.15, b2=0.9)
    log_weights = jnp.log(FIRST_WEIGHTS)
    state = optimizer.init(log_weights)
    losses = []
    for step in range(steps):
        value, gradient = loss(log_weights)
        updates, state = optimizer.update(gradient, state)
        log_weights += (1 - step / steps) * updates
        losses.append(value)
    return jnp.exp(log_weights), starts, np.array(losses)


def draw(weights, starts, losses, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    plane, curve = figure.subplots(1, 2)
    styles = [
        ("expert", TRUE_WEIGHTS, "k.", 1),
        ("before", FIRST_WEIGHTS, "C1--", 0.7),
        ("learnt", weights, "C0-", 1),
    ]
    for label, own, style, alpha in styles:
        lines = plane.plot(*np.transpose(paths(jnp.log(own), starts)), style, alpha=alpha, ms=3)
        lines[0].set_label(label)
    plane.legend()
    plane.set_title("Planned paths")
    curve.semilogy(losses)
    curve.set(title="Distance from the expert's", xlabel="step")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    results = learn()
    print("learnt", results[0], "true", TRUE_WEIGHTS)
    draw(*results, "learned_controller.png")
