"""Every pair of capabilities against enumeration: alone, in a batch and with derivatives."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import COUNT, close

pytestmark = pytest.mark.usefixtures("default_promotion")

CAPABILITIES = "game", "pessimistic", "prices", "product", "kink", "integer"
REFUSED = {("game", "integer"): "must be continuous", ("prices", "integer"): "no multipliers"}
QUICK = ("game", "prices"), ("product", "integer")


def cost(i, x, y, p, has):
    """Return what a unit of good i costs its buyer."""
    return p["d"][i] + p["e"][i] * x[i] + (p["k"][i] * y[1 - i] if "game" in has else 0)


def excess(i, x, y, p, has):
    return y[i] + x[i] * (y[i] if "product" in has else 1) - p["cap"][i]


def loss(x, y, prices, p, has):
    total = p["c"] @ x + p["h"][0] * y[0] + p["h"][1] * y[1]
    total += abs(y[0] - y[1]) if "kink" in has else 0
    return p["scale"] * (total + p["q"][0] * prices[0] + p["q"][1] * prices[1])


def problem(has):
    def level(goods):
        return jb.Level(
            lambda x, y, p: sum(cost(i, x, y, p, has) * y[i] for i in goods),
            ineq=lambda x, y, p: jnp.stack([excess(i, x, y, p, has) for i in goods]),
            bounds=(0, 2),
            integer="integer" in has,
        )

    def priced(x, y, w, p):
        prices = jnp.concatenate([own.ineq for own in w]) if "game" in has else w.ineq
        return loss(x, y, prices, p, has)

    leader = jb.Level(
        priced if "prices" in has else lambda x, y, p: loss(x, y, (0, 0), p, has),
        bounds=(0, 1),
        integer=True,
        reads_multipliers="prices" in has,
    )
    followers = [level([0]), level([1])] if "game" in has else level([0, 1])
    return jb.Problem(leader, followers, pessimistic="pessimistic" in has)


def outcomes(x, p, has):
    """Yield F and y at each vertex of the set of best replies and their prices, and on F's kink."""
    limits = p["cap"] / (1 + x) if "product" in has else p["cap"] - x
    tops = np.minimum(np.floor(limits) if "integer" in has else limits, 2)
    indifferent = [-cost(i, x, (0, 0), p, has) / p["k"][i] for i in (0, 1)] * ("game" in has)
    for y in itertools.product({0, *tops, *indifferent}, repeat=2):
        costs = np.array([cost(i, x, y, p, has) for i in (0, 1)])
        is_best = np.where(costs > 1e-9, y == 0 * tops, (costs > -1e-9) | (y == tops))
        if is_best.all() and (np.array(y) >= 0).all() and (y <= tops).all():
            full = np.maximum(-costs, 0) / (1 + x * ("product" in has))
            shares = [[1] if limit < 2 else [0] if limit > 2 else [0, 1] for limit in limits]
            for share in itertools.product(*shares):
                yield loss(x, y, full * share * ("prices" in has), p, has), *y


def optimum(p, has):
    """Return F, y and x."""
    pick = max if "pessimistic" in has else min
    xs = itertools.product((0, 1), repeat=2)
    return np.array(min((*pick(outcomes(np.array(x), p, has)), *x) for x in xs))


def drawn(rng):
    p = {name: rng.integers(-2, 3, 2) * 1.0 for name in "cdehq"}
    p["k"] = rng.choice([-1.0, 1.0], 2)
    return p | {"cap": rng.integers(2, 4, 2) * 1.0, "scale": 10.0 ** rng.integers(0, 3)}


@pytest.mark.parametrize(
    "has",
    [
        pytest.param(pair, id="+".join(pair), marks=[pytest.mark.slow] * (pair not in QUICK))
        for pair in itertools.combinations(CAPABILITIES, 2)
        if pair not in REFUSED
    ],
)
def test_a_pair_finds_the_optimum(has):
    rng = np.random.default_rng(0)
    model = problem(has)
    start = np.zeros(2), np.zeros(2)
    ps = [drawn(rng) for _ in range(COUNT // 75)]
    best = np.array([optimum(p, has)[0] for p in ps])
    batch = jb.solve_batch(model, *start, jax.tree.map(lambda *parts: np.stack(parts), *ps))
    assert batch.success.all()
    scales = np.array([p["scale"] for p in ps])
    close(batch.leader_value / scales, best / scales, 1e-3)
    assert (batch.bound <= best + 1e-6 * scales).all()

    # With no ties, and with limits that bind, the point itself has a derivative.
    p = ps[-1] | {"d": rng.uniform(-3, -2, 2), "e": rng.random(2) / 4, "k": rng.random(2) / 4}
    p |= {"cap": rng.uniform(1.2, 1.8, 2), "c": rng.normal(size=2), "scale": 1.0}
    change = jax.tree.map(lambda a: rng.normal(size=np.shape(a)), p)

    def answer(p):
        solution = jb.solve(model, *start, p)
        return jnp.hstack([solution.leader_value, solution.y, solution.x])

    def moved(step):
        return optimum(jax.tree.map(lambda a, da: a + step * da, p, change), has)

    value, slope = jax.jvp(answer, [p], [change])
    close(value, moved(0), 1e-3)
    close(slope, (moved(1e-6) - moved(-1e-6)) / 2e-6, 1e-3)


@pytest.mark.parametrize("has", REFUSED, ids="+".join)
def test_a_pair_is_refused_with_its_reason(has):
    with pytest.raises(ValueError, match=REFUSED[has]):
        jb.solve(problem(has), np.zeros(2), np.zeros(2), drawn(np.random.default_rng(0)))
