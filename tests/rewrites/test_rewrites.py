"""A rewritten model against the stated one. Nothing is solved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxbilevel as jb
from jaxbilevel._rewrites import ALL, Inverse, Offsets, epigraph, reduce
from jaxbilevel._rewrites.base import presumptions_hold
from tests.expressions import AFFINE, KINKS, draw
from tests.models import COUNT, close, flat_facts

pytestmark = pytest.mark.usefixtures("default_promotion")
OUTPUTS = {
    "array": lambda a: a,
    "scalar": lambda a: a.sum(),
    "list": list,
    "matrix": lambda a: jnp.stack([a, 2 * a]),
    "dict": lambda a: {"b": a[0], "a": (a[1:], [a[2], 1.0 - 2.0]), "none": a[:0]},
}


def reduced(problem, x, y, params=None):
    facts, z = flat_facts(problem, x, y, params)
    exact = [each for each in ALL if each != Offsets()]
    flat = reduce(facts, exact).model
    inverse = Inverse.of_structures(facts.model.structure, flat.structure)
    return facts.model, flat, inverse, flat.completed(inverse.variables.forth(z))


def assert_same(stated, flat, inverse, z):
    """The stated values are among the reduced ones, and the added rows hold."""
    w = jnp.ones(flat.structure.follower.num_constraints)
    sides = (
        (
            stated.leader(inverse.variables.back(z), inverse.follower_rows.back(w)),
            flat.leader(z, w),
        ),
        (stated.follower(inverse.variables.back(z)), flat.follower(z)),
    )
    levels = (
        (inverse.leader_rows.of_stated, flat.structure.leader),
        (inverse.follower_rows.of_stated, flat.structure.follower),
    )
    for (ours, theirs), (rows, level) in zip(sides, levels, strict=True):
        close(np.asarray(theirs)[np.r_[0, 1 + rows]], ours, 1e-9)
        broken = np.where(level.is_inequality, theirs[1:], np.abs(theirs[1:]))
        assert np.delete(broken, rows).max(initial=0) <= 1e-9


@pytest.mark.parametrize("shape", OUTPUTS)
def test_a_folded_function_keeps_its_values_and_its_shape(shape):
    def rows(x, y):
        return OUTPUTS[shape](
            jnp.stack([sum(k * j * y[j] for j in range(3)) - x for k in range(3)])
        )

    problem = jb.Problem(jb.Level(lambda x, y: x, eq=rows), jb.Level(lambda x, y: y @ y, ineq=rows))
    stated, flat, inverse, z = reduced(problem, 0.7, np.array([0.2, -1, 3]))
    assert len(flat.structure.follower.ineq.graph.nodes) < len(
        stated.structure.follower.ineq.graph.nodes
    )
    assert flat.structure.follower.ineq.output == stated.structure.follower.ineq.output
    assert_same(stated, flat, inverse, z)


@pytest.mark.slow
def test_an_epigraph_is_exact_and_never_gains_from_slack():
    lifted = 0
    for seed in range(COUNT // 5):
        rng = np.random.default_rng(seed)
        functions = [draw(rng, [AFFINE, KINKS], 3)[0] for _ in range(2)]
        shape, weight = list(OUTPUTS.values())[seed % len(OUTPUTS)], rng.choice([-1.0, 2.0])
        follower = jb.Level(
            lambda x, y, p, f=functions[0]: p * f([x, y]).sum(),
            ineq=lambda x, y, p, f=functions[1], shape=shape: shape(f([y, x])),
            maximize=seed % 2,
        )
        problem = jb.Problem(jb.Level(lambda x, y, p: x @ y), follower)
        stated, flat, inverse, z = reduced(problem, *rng.normal(size=(2, 3)), weight)
        assert_same(stated, flat, inverse, z)
        assert presumptions_hold(flat, z)
        # Any values of the follower's new variables that meet their rows make all else no better.
        is_new = ~flat.structure.is_original & (np.arange(len(z)) >= flat.structure.n)
        moves = (
            rng.choice([-1, 1], (200, len(z)))
            * rng.exponential(size=(200, len(z)))
            * (rng.random((200, len(z))) < 0.3)
        )
        table = np.asarray(jax.vmap(flat.follower)(z + np.r_[0 * moves[:1], moves] * is_new))
        own = np.r_[0, 1 + inverse.follower_rows.of_stated]
        table = table[(np.delete(table, own, axis=1) <= 1e-9).all(axis=1)][:, own]
        assert (table >= table[0] - 1e-9).all(), seed
        lifted += is_new.any()
    assert lifted > COUNT / 25


def carried(x, y):
    def step(carry, row):
        count, stock = carry
        return (count + 1, 0.99 * stock + row * x[count]), stock.sum()

    (_, last), stocks = lax.scan(step, (0, jnp.ones(2)), y)
    return [last, stocks]


@pytest.mark.parametrize(
    "rows",
    [
        lambda x, y: jnp.cumsum(x - y),
        lambda x, y: lax.cumsum(jnp.stack([x, y]), 1, reverse=True),
        lambda x, y: jnp.cumsum(jnp.abs(y)),
        lambda x, y: lax.scan(lambda s, a: (s / 2 + a,) * 2, x[0], y, reverse=True),
        lambda x, y: carried(jnp.arange(900.0), y),
    ],
    ids=["cumsum", "reversed", "of a kink", "scan", "with a counter"],
)
def test_a_running_total_has_linear_size(rows):
    problem = jb.Problem(jb.Level(lambda x, y: x.sum()), jb.Level(lambda x, y: y.sum(), ineq=rows))
    stated, flat, inverse, z = reduced(problem, *np.random.default_rng(0).normal(size=(2, 900)))
    assert_same(stated, flat, inverse, z)
    for function, captured in zip(
        flat.structure.follower.functions, flat.follower_data.captured, strict=True
    ):
        assert function.coefficients(*function.host_data((), captured), len(z)).linear.nnz < 9000


def test_kinks_are_planned_once_unless_a_presumed_sign_fails(monkeypatch):
    plans, find = [], epigraph.kinks.find_kinks
    monkeypatch.setattr(
        epigraph.kinks, "find_kinks", lambda *a, **k: plans.append(1) or find(*a, **k)
    )
    fee = jb.Level(lambda x, y, p: p["fee"] * jnp.abs(y - p["aim"]).sum())
    problem = jb.Problem(jb.Level(lambda x, y, p: x), fee)
    for aim in (-1.0, 2.0):
        assert reduced(problem, 0.0, np.zeros(2), {"fee": 3.0, "aim": aim})[1].structure.m == 4
    assert len(plans) == 1
    assert reduced(problem, 0.0, np.zeros(2), {"fee": -3.0, "aim": 0.0})[1].structure.m == 2

    def holds(fee):
        _, flat, _, z = reduced(problem, 0.0, np.zeros(2), {"fee": fee, "aim": -1.0})
        return presumptions_hold(flat, z)

    assert jax.vmap(holds)(jnp.array([1.0, -1.0])).tolist() == [True, False]
