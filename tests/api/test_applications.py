"""Models from other fields, written as their users would, with answers worked out on paper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jaxbilevel as jb
from tests.models import close

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_promotion")]


def test_gene_knockouts_in_flux_balance():
    # Uptake splits over three pathways. The cell maximises growth; we want the by-product.
    growth, product = np.array([1.0, 0.8, 0.5]), np.array([0.0, 0.3, 0.9])
    problem = jb.Problem(
        jb.Level(
            lambda off, flux: product @ flux,
            ineq=lambda off, flux: off.sum() - 1,
            bounds=(0, 1),
            integer=True,
            maximize=True,
        ),
        jb.Level(
            lambda off, flux: growth @ flux,
            ineq=lambda off, flux: [flux.sum() - 10, flux - 1000 * (1 - off)],
            bounds=(0, None),
            maximize=True,
        ),
    )
    solution = jb.solve(problem, np.zeros(3), np.zeros(3))
    assert solution.proved
    close([*solution.x, solution.leader_value], [1, 0, 0, 3])


@pytest.mark.slow
def test_a_carbon_price_with_free_allowances():
    # The firm pays for what it emits above 2e5 t, and abating a t costs a² / 8e3.
    problem = jb.Problem(
        jb.Level(lambda price, cut: 90 * (1e6 - cut) + cut**2 / 8e3, bounds=(0, 500)),
        jb.Level(
            lambda price, cut: cut**2 / 8e3 + price * jax.nn.relu(1e6 - cut - 2e5), bounds=(0, 1e6)
        ),
    )
    solution = jb.solve(problem, 10.0, 0.0)
    assert solution.success
    close([solution.x / 90, solution.y / 3.6e5], [1, 1])


@pytest.mark.slow
def test_the_stiffest_springs_in_series():
    loads = np.array([3e4, 2e4, 1e4])  # N, on bars of steel whose areas are in m²
    problem = jb.Problem(
        jb.Level(
            lambda area, u: loads @ u, ineq=lambda area, u: area.sum() - 6e-4, bounds=(1e-5, 1e-3)
        ),
        jb.Level(lambda area, u: (2e11 * area * u**2).sum() / 2 - loads @ u),
    )
    solution = jb.solve(problem, np.full(3, 1e-4), np.zeros(3))
    assert solution.success
    close(solution.x * 1e4, [3, 2, 1], 1e-4)


@pytest.mark.slow
def test_a_water_tariff_for_farms_with_a_yield_plateau():
    # A farm buys water up to its crop's need while the price is below what the water yields.
    worth, need = np.array([0.2, 0.5, 0.9]), np.array([4e4, 3e4, 1e4])  # per m³, and m³
    problem = jb.Problem(
        jb.Level(lambda price, water: price * water.sum(), bounds=(0, 2), maximize=True),
        jb.Level(
            lambda price, water: worth @ jnp.minimum(water, need) - price * water.sum(),
            bounds=(0, 1e5),
            maximize=True,
        ),
    )
    solution = jb.solve(problem, 0.1, np.zeros(3))
    assert solution.success
    close([solution.x, solution.leader_value / 2e4], [0.5, 1])


def test_a_flax_layer_pulled_towards_a_prior():
    inputs = jnp.eye(2)

    def fit(prior, layer):
        return ((layer(inputs) - 1) ** 2).sum() + ((layer(inputs) - prior) ** 2).sum()

    problem = jb.Problem(
        jb.Level(lambda prior, layer: ((layer(inputs) - 2) ** 2).sum()), jb.Level(fit)
    )
    solution = jb.solve(problem, 0.0, nnx.Linear(2, 1, use_bias=False, rngs=nnx.Rngs(0)))
    assert solution.success
    close([solution.x, *solution.y(inputs).ravel()], [3, 2, 2])
