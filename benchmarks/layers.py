"""Time `best_response` as a layer beside its peers, and see how smoothing helps it to learn."""

import argparse
import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, milp

import jaxbilevel as jb
from benchmarks import harness

BATCH = 128


def ours(level, size, **options):
    problem = jb.Problem(jb.Level(lambda *_: 0.0), level)
    return lambda x: jb.best_response(problem, x, jnp.zeros(size), **options).y


def by_moreau(hessian, rows, sides, **cones):
    """Return the map from x to the least y H y / 2 - x y with sides - rows y in the cones."""
    import moreau
    from moreau.jax import Solver

    hessian = sp.csr_array(hessian)
    rows = sp.csr_array(rows)
    patterns = hessian.indptr, hessian.indices, rows.indptr, rows.indices
    solver = Solver(*rows.shape[::-1], *patterns, moreau.Cones(**cones))
    entries = jnp.asarray(hessian.data), jnp.asarray(rows.data)
    return lambda x: solver.solve(*entries, -x, jnp.asarray(sides)).x


def covariance(size):
    factors = np.random.default_rng(0).normal(size=(4, size)) / 2
    return np.eye(size) + factors.T @ factors


def portfolio(size):
    import qpax

    risk = covariance(size)
    level = jb.Level(
        lambda x, y: y @ (risk @ y / 2 - x), eq=lambda x, y: y.sum() - 1, bounds=(0, None)
    )
    budget = np.ones((1, size))
    rows = np.r_[budget, -np.eye(size)]
    moreau = by_moreau(risk, rows, np.eye(1 + size)[0], num_zero_cones=1, num_nonneg_cones=size)
    sides = jnp.asarray(budget), jnp.ones(1), -jnp.eye(size), jnp.zeros(size)
    return size, ours(level, size), moreau, lambda x: qpax.solve_qp_primal(risk, -x, *sides)


def discs(count):
    size = 2 * count
    hessian = covariance(size)
    level = jb.Level(
        lambda x, y: y @ (hessian @ y / 2 - x),
        ineq=lambda x, y: jnp.linalg.norm(y.reshape(count, 2), axis=1) - 0.8,
    )
    rows = np.kron(np.eye(count), -np.eye(3, 2, -1))
    moreau = by_moreau(hessian, rows, np.tile([0.8, 0, 0], count), so_cone_dims=[3] * count)
    return size, ours(level, size), moreau


def semidefinite(order):
    """Project on the symmetric matrices whose eigenvalues are at least -1."""
    rows, columns = np.tril_indices(order)
    weights = np.where(rows == columns, 1, 2**0.5)

    def spectrum(y):
        return jnp.linalg.eigvalsh(
            jnp.zeros((order, order)).at[rows, columns].set(y).at[columns, rows].set(y)
        )

    size = len(rows)
    level = jb.Level(lambda x, y: y @ (y / 2 - x), ineq=lambda x, y: -1 - spectrum(y).min())
    moreau = by_moreau(np.eye(size), -np.diag(weights), 1.0 * (rows == columns), psd_dims=[order])
    return size, ours(level, size), moreau


def control(steps, masses=1):
    """A chain of masses on springs. At each step each has a place, a speed and a bounded thrust."""
    size = 3 * masses * steps
    springs = 0.1 * (np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses) * (masses > 1))
    now = np.kron(np.eye(masses), [[1.0, 0, 0], [0, 1, -0.2]])
    before = np.kron(np.eye(masses), [[1.0, 0.2, 0], [0, 1, 0]])
    before += np.kron(springs, [[0, 0, 0], [1, 0, 0]])

    def motion(x, y):
        table = y.reshape(steps, -1)
        return table @ now.T - jnp.pad(table[:-1], ((1, 0), (0, 0))) @ before.T

    most = np.tile([np.inf, np.inf, 1], masses * steps)
    level = jb.Level(lambda x, y: (y * (y / 2 - x)).sum(), eq=motion, bounds=(-most, most))
    dynamics = sp.kron(sp.eye(steps), sp.csr_array(now), "csr")
    dynamics -= sp.kron(sp.eye(steps, k=-1), sp.csr_array(before), "csr")
    thrusts = sp.eye(size, format="csr")[2::3]
    count = dynamics.shape[0]
    rows, sides = sp.vstack([dynamics, thrusts, -thrusts]), np.repeat([0.0, 1], count)
    moreau = by_moreau(sp.eye(size), rows, sides, num_zero_cones=count, num_nonneg_cones=count)
    return size, ours(level, size), moreau


def cournot(count):
    """Each firm has a margin and a capacity. Moreau is given the game's potential."""

    def firm(i):
        return jb.Level(lambda x, y: (sum(y) / 4 + y[i] / 2 - x[i]) * y[i], bounds=(0, 1))

    rows, sides = np.r_[-np.eye(count), np.eye(count)], np.repeat([0.0, 1], count)
    moreau = by_moreau(1.25 * np.eye(count) + 0.25, rows, sides, num_nonneg_cones=2 * count)
    return count, ours([firm(i) for i in range(count)], count), moreau


def entropy(size):
    """A softmax with a cap on each share. Moreau takes one exponential cone for each."""
    level = jb.Level(
        lambda x, y: (y * (jnp.log(y) - x)).sum(), eq=lambda x, y: y.sum() - 1, bounds=(0, 0.15)
    )
    shares, entropies = np.split(np.eye(2 * size), 2)
    cones = -np.stack([entropies, shares, 0 * shares], axis=1).reshape(-1, 2 * size)
    rows = np.r_[shares.sum(0, keepdims=True), shares, cones]
    sides = np.r_[1, np.full(size, 0.15), np.tile([0, 0, 1], size)]
    counts = {"num_zero_cones": 1, "num_nonneg_cones": size, "num_exp_cones": size}
    moreau = by_moreau(np.zeros((2 * size,) * 2), rows, sides, **counts)
    return size, ours(level, size), lambda x: moreau(jnp.append(x, jnp.ones(size)))[:size]


LAYERS = {
    "A QP on the simplex, 20 assets": partial(portfolio, 20),
    "The same, 100 assets": partial(portfolio, 100),
    "10 second-order cones": partial(discs, 10),
    "A 6 × 6 semidefinite cone": partial(semidefinite, 6),
    "Control over 50 steps": partial(control, 50),
    "The same, 200 steps": partial(control, 200),
    "8 states and 4 inputs, over 20 steps": partial(control, 20, 4),
    "A Cournot game of 8 firms": partial(cournot, 8),
    "An entropy with caps, 20 shares": partial(entropy, 20),
}


def convex(name):
    size, *layers = LAYERS[name]()
    xs, weights = np.random.default_rng(0).normal(size=(2, BATCH, size))

    def gradient(layer):
        return partial(jax.jit(jax.grad(lambda xs: (weights * jax.vmap(layer)(xs)).sum())), xs)

    calls = list(map(gradient, layers))
    firsts, gradients = zip(*map(harness.timed, calls), strict=True)
    error = np.linalg.norm(gradients[0] - gradients[1]) / np.linalg.norm(gradients[1])
    times = [1e3 * seconds for seconds in harness.in_turns(calls, repeats=5)]
    return [name, *(times + [""])[:3], *firsts[:2], float(error)]


def knapsacks():
    weights = np.random.default_rng(0).integers(3, 30, (3, 40))
    worths = np.random.default_rng(1).uniform(1, 10, (16, 40))
    level = jb.Level(
        lambda x, y: -x @ y, ineq=lambda x, y: weights @ y - 200, bounds=(0, 1), integer=True
    )
    batch = partial(jax.jit(jax.vmap(ours(level, 40))), worths)
    settings = {"integrality": 1, "bounds": (0, 1), "options": {"mip_rel_gap": 0}}
    rows = LinearConstraint(weights, ub=200)
    batch()
    times = harness.in_turns(
        [batch, lambda: [milp(-x, constraints=rows, **settings).x for x in worths]], 1
    )
    return [1e3 * seconds / len(worths) for seconds in times]


def regrets(seed):
    """Learn the costs of a 5 × 5 grid's arcs with a linear model, though they are of degree six."""
    cells = np.arange(25).reshape(5, 5)
    tails = np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()]
    heads = np.r_[cells[1:].ravel(), cells[:, 1:].ravel()]
    incidence = (np.eye(25)[:, tails] - np.eye(25)[:, heads])[:-1]
    level = jb.Level(
        lambda x, y: x @ y, eq=lambda x, y: incidence @ y - np.eye(24)[0], bounds=(0, None)
    )
    problem = jb.Problem(jb.Level(lambda *_: 0.0), level)
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(1000, 5))
    costs = ((features @ rng.integers(0, 2, (5, 40)) / 5**0.5 + 3) / 3.5) ** 6 + 0.01
    costs *= rng.uniform(0.5, 1.5, costs.shape)
    features = np.c_[features, np.ones(1000)]

    def respond(costs, smoothing=0.0):
        return jax.vmap(lambda x: jb.best_response(problem, x, jnp.zeros(40), smoothing=smoothing))(
            costs
        )

    paths = jax.jit(lambda costs: respond(costs).y)
    best = np.asarray(paths(costs))

    def direct(model, rows, smoothing):
        forecast = jnp.asarray(features)[rows] @ model
        return (respond(forecast, smoothing).y * jnp.asarray(costs)[rows]).sum(1).mean()

    def spo_plus(model, rows, _):
        forecast = jnp.asarray(features)[rows] @ model
        worst = respond(2 * forecast - jnp.asarray(costs)[rows]).value
        return (2 * (forecast * jnp.asarray(best)[rows]).sum(1) - worst).mean()

    def regret(model):
        excess = ((paths(features @ model) - best) * costs)[500:]
        return float(excess.sum() / (best * costs)[500:].sum())

    start = np.linalg.lstsq(features[:500], costs[:500])[0]
    optimizer = optax.adam(0.02)
    found = [regret(start)]
    for loss, smoothings in ((direct, SMOOTHINGS), (spo_plus, [1.0])):
        gradient = jax.jit(jax.grad(loss))
        for smoothing in smoothings:
            model = jnp.asarray(start)
            state = optimizer.init(model)
            for rows in itertools.islice(itertools.cycle(np.arange(500).reshape(20, 25)), 200):
                updates, state = optimizer.update(gradient(model, rows, smoothing), state)
                model += updates
            found.append(regret(model))
    return found


SMOOTHINGS = 0.001, 0.01, 0.1, 1.0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", choices=("convex", "integer", "smoothing"), help="only this table"
    )
    only = parser.parse_args().only
    print(harness.machine())
    if only in (None, "convex"):
        header = ["Layer", "ms", "Moreau", "qpax", "First call, s", "Moreau", "Gradients differ by"]
        harness.print_table(header, list(map(convex, LAYERS)))
    if only in (None, "integer"):
        harness.print_table(["ms for each knapsack", "A loop over SciPy's milp"], [knapsacks()])
    if only in (None, "smoothing"):
        header = ["Least squares", *(f"Smoothing {each:g}" for each in SMOOTHINGS), "SPO+"]
        harness.print_table(header, [np.mean(list(map(regrets, range(3))), axis=0).tolist()])


if __name__ == "__main__":
    main()
