"""Tune ridge weights as a bilevel program, and differentiate them with respect to the data.

The derivative says which validation targets the chosen weights rest on. Here it also undoes a
fault: one target was recorded wrongly, and descent finds the value that explains the weights that
were chosen from the clean data.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxbilevel as jb

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
TRAIN, VALID = rng.normal(size=(2, 20, 2))
# Training overstates both effects, so some shrinkage is best.
TRAIN_TARGETS = TRAIN @ np.array([1.5, -2.0]) + 0.1 * rng.normal(size=20)
VALID_TARGETS = VALID @ np.array([1.0, -1.0]) + 0.1 * rng.normal(size=20)


def validation_loss(weights, coefficients, targets):
    return ((VALID @ coefficients - targets) ** 2).mean()


def training_loss(weights, coefficients, targets):
    return ((TRAIN @ coefficients - TRAIN_TARGETS) ** 2).mean() + weights @ coefficients**2


ridge = jb.Problem(jb.Level(validation_loss, bounds=(1e-3, 10)), jb.Level(training_loss))


def chosen_weights(targets):
    return jb.solve(ridge, np.ones(2), np.zeros(2), targets, starts=4).x


def repair(row=3, error=2.0, steps=150):
    """The value of a wrongly recorded target, as recovered from the weights."""
    targets = jnp.asarray(VALID_TARGETS)

    @jax.jit
    def with_slope(value):
        direction = jnp.zeros_like(targets).at[row].set(1)
        return jax.jvp(chosen_weights, (targets.at[row].set(value),), (direction,))

    clean, _ = with_slope(targets[row])

    optimiser, value = optax.adam(0.1), targets[row] + error
    state = optimiser.init(value)
    for _ in range(steps):
        chosen, slope = with_slope(value)
        updates, state = optimiser.update((chosen - clean) @ slope, state)
        value = optax.apply_updates(value, updates)
    return value, targets[row]


if __name__ == "__main__":
    print("weights", chosen_weights(VALID_TARGETS))
    print("d weights / d targets\n", jax.jacrev(chosen_weights)(VALID_TARGETS).round(3))
    print("recovered {:.3f}, true {:.3f}".format(*repair()))
