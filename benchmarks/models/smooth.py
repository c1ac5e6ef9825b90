"""Models with a curved follower: learning and control."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.optimize import lsq_linear, minimize, nnls
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit

import jaxbilevel as jb
from benchmarks.models.model import Best, Model, Verdict, outside, relative_gap


def _classes(
    rng: np.random.Generator, samples: int, features: int
) -> tuple[np.ndarray, np.ndarray]:
    """A training and a validation set, in which a tenth of the features matter."""
    data = rng.normal(size=(2, samples, features))
    truth = rng.normal(size=features) * (np.arange(features) < features / 10)
    return data, np.sign(
        data @ (3 * truth / np.linalg.norm(truth)) + rng.logistic(size=(2, samples))
    )


def _logistic(
    train: np.ndarray,
    valid: np.ndarray,
    x0: np.ndarray,
    box: tuple[float, float],
    terms: Any,
    pull: Any,
) -> Any:
    """The judge and the peer (L-BFGS-B on exact hypergradients) of a weighted logistic fit.

    Rows are multiplied by their labels. `terms` maps x to sample weights and decay rates.
    """

    def training(x: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        (weight, decay), margin = terms(x), train @ y
        value = weight @ np.logaddexp(0, -margin) + decay @ y**2 / 2
        return value, decay * y - (weight * expit(-margin)) @ train

    def fit(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        options = {"gtol": 1e-9, "ftol": 1e-15, "maxiter": 5000}
        return minimize(lambda y: training(x, y), y, jac=True, method="L-BFGS-B", options=options).x

    def validation(y: np.ndarray) -> float:
        return np.logaddexp(0, -valid @ y).mean()

    def judge(solution: Any) -> Verdict:
        x, y = np.asarray(solution.x), np.asarray(solution.y)
        best = fit(x, y)
        value = max(validation(y), validation(best))
        return Verdict(
            value, outside(x, *box), relative_gap(training(x, y)[0], training(x, best)[0])
        )

    def peer(seconds: float) -> Best:
        y, began = np.zeros(train.shape[1]), time.perf_counter()

        def outer(x: np.ndarray) -> tuple[float, np.ndarray]:
            y[:] = fit(x, y)
            (weight, decay), miss = terms(x), expit(-train @ y)
            bend = weight * miss * (1 - miss)
            hessian = LinearOperator(
                (len(y),) * 2, lambda v: (bend * (train @ v)) @ train + decay * v
            )
            adjoint = cg(hessian, -expit(-valid @ y) @ valid / len(valid), rtol=1e-8)[0]
            return validation(y), pull(x, miss * (train @ adjoint), -y * adjoint)

        def stop(intermediate_result: Any) -> None:
            if time.perf_counter() - began > seconds:
                raise StopIteration

        options = {"gtol": 1e-8, "ftol": 1e-10}
        found = minimize(
            outer,
            x0,
            jac=True,
            method="L-BFGS-B",
            bounds=[box] * len(x0),
            callback=stop,
            options=options,
        )
        return Best(validation(fit(found.x, y)), False)

    return judge, peer


def weight_decay(features: int, samples: int, seed: int) -> Model:
    """A decay rate for each feature of a logistic regression, chosen on a validation set."""
    data, labels = _classes(np.random.default_rng([features, samples, seed]), samples, features)
    train, valid = data * labels[..., None]
    problem = jb.Problem(
        jb.Level(lambda log_decay, w: jax.nn.softplus(-valid @ w).mean(), bounds=(-6, 2)),
        jb.Level(
            lambda log_decay, w: jax.nn.softplus(-train @ w).mean() + jnp.exp(log_decay) @ w**2 / 2
        ),
    )
    x0, even = np.full(features, -2.0), np.full(samples, 1 / samples)
    judge, peer = _logistic(
        train,
        valid,
        x0,
        (-6, 2),
        lambda x: (even, np.exp(x)),
        lambda x, _, by_decay: np.exp(x) * by_decay,
    )
    return Model(problem, x0, np.zeros(features), judge, peer)


def cleaning(features: int, samples: int, seed: int) -> Model:
    """A weight for each training sample, of which three in ten have the wrong label."""
    rng = np.random.default_rng([features, samples, seed])
    data, labels = _classes(rng, samples, features)
    labels[0] *= np.where(rng.random(samples) < 0.3, -1, 1)
    train, valid = data * labels[..., None]
    problem = jb.Problem(
        jb.Level(lambda trust, w: jax.nn.softplus(-valid @ w).mean(), bounds=(0, 1)),
        jb.Level(lambda trust, w: (trust * jax.nn.softplus(-train @ w)).mean() + 0.01 * w @ w / 2),
    )
    x0, decay = np.full(samples, 0.5), np.full(features, 0.01)
    judge, peer = _logistic(
        train,
        valid,
        x0,
        (0, 1),
        lambda x: (x / samples, decay),
        lambda x, by_weight, _: by_weight / samples,
    )
    return Model(problem, x0, np.zeros(features), judge, peer)


def _folds(features: int, folds: int, seed: int) -> tuple[np.ndarray, ...]:
    """Correlated features, a target, and for each fold a mask of the samples held out."""
    rng = np.random.default_rng([features, folds, seed])
    samples = 2 * features // folds * folds
    data = rng.normal(size=(samples, features)) + 0.7 * rng.normal(size=(samples, 1))
    target = data @ (
        rng.normal(size=features) * (np.arange(features) < features / 5)
    ) + 2 * rng.normal(size=samples)
    return data, target, (np.arange(samples) % folds == np.arange(folds)[:, None]) * 1.0


def lasso(features: int, folds: int, spelling: str, seed: int) -> Model:
    """Cross-validation of one penalty, written with "abs" or "split" into two signs. No judge."""
    data, target, held = _folds(features, folds, seed)
    is_split = spelling == "split"

    def squares(w: Any) -> Any:
        return ((w[:, 0] - w[:, 1] if is_split else w) @ data.T - target) ** 2 / len(target)

    def training(log_penalty: Any, w: Any) -> Any:
        size = w.sum() if is_split else jnp.abs(w).sum()
        return ((1 - held) * squares(w)).sum() / 2 + jnp.exp(log_penalty) * size

    problem = jb.Problem(
        jb.Level(lambda log_penalty, w: (held * squares(w)).sum(), bounds=(-7, 2)),
        jb.Level(training, bounds=(0, None) if is_split else None),
    )
    y0 = np.zeros((folds, 2, features) if is_split else (folds, features))
    return Model(problem, np.zeros(()), y0, None, None)


def elastic_net(features: int, folds: int, seed: int) -> Model:
    """Cross-validation of the two penalties, with each coefficient split into two signs."""
    data, target, held = _folds(features, folds, seed)
    samples = len(target)

    def squares(parts: Any) -> Any:
        return ((parts[:, 0] - parts[:, 1]) @ data.T - target) ** 2 / samples

    def training(log_penalty: Any, parts: Any) -> Any:
        l1, l2 = np.e ** log_penalty[0], np.e ** log_penalty[1]
        return (
            ((1 - held) * squares(parts)).sum() / 2 + l1 * parts.sum() + l2 * (parts**2).sum() / 2
        )

    problem = jb.Problem(
        jb.Level(lambda log_penalty, parts: (held * squares(parts)).sum(), bounds=(-7, 2)),
        jb.Level(training, bounds=(0, None)),
    )

    def fit(x: np.ndarray) -> np.ndarray:
        parts = []
        for kept in held == 0:
            both = np.c_[data[kept], -data[kept]]
            factor = scipy.linalg.cholesky(
                both.T @ both / samples + np.exp(x[1]) * np.eye(2 * features)
            )
            rhs = scipy.linalg.solve_triangular(
                factor, target[kept] @ both / samples - np.exp(x[0]), trans="T"
            )
            parts.append(nnls(factor, rhs, maxiter=100 * features)[0])
        return np.reshape(parts, (folds, 2, features))

    def value(x: np.ndarray) -> float:
        return (held * squares(fit(x))).sum()

    def judge(solution: Any) -> Verdict:
        x, y = np.asarray(solution.x), np.asarray(solution.y)
        gap = relative_gap(training(x, y), training(x, fit(x)))
        return Verdict(value(x), max(outside(x, -7, 2), -y.min()), gap)

    def peer(seconds: float) -> Best:
        """A grid, then Nelder-Mead."""
        grid = np.stack(np.meshgrid(*[np.linspace(-7, 2, 12)] * 2), axis=-1).reshape(-1, 2)
        return Best(
            minimize(value, min(grid, key=value), method="Nelder-Mead", bounds=[(-7, 2)] * 2).fun,
            False,
        )

    return Model(problem, np.zeros(2), np.zeros((folds, 2, features)), judge, peer)


def inverse_control(steps: int, seed: int) -> Model:
    """Recover the state weights of a controller with saturating inputs from one trajectory."""
    rng = np.random.default_rng([steps, seed])
    springs = np.array([[-2.0, 1.0], [1.0, -2.0]])
    A = scipy.linalg.expm(
        0.1 * np.block([[np.zeros((2, 2)), np.eye(2)], [springs, -0.1 * np.eye(2)]])
    )
    B, first, truth = 0.1 * np.eye(4)[:, 2:], 2 * rng.normal(size=4), rng.uniform(0.5, 8, 4)
    powers = [np.linalg.matrix_power(A, k) for k in range(steps + 1)]
    free = np.concatenate([powers[k + 1] @ first for k in range(steps)])
    forced = np.block(
        [[powers[i - j] @ B if j <= i else 0 * B for j in range(steps)] for i in range(steps)]
    )

    def control(weights: np.ndarray) -> dict[str, np.ndarray]:
        root = np.tile(np.sqrt(weights), steps)
        matrix, rhs = (
            np.r_[root[:, None] * forced, np.eye(2 * steps)],
            np.r_[-root * free, np.zeros(2 * steps)],
        )
        inputs = lsq_linear(matrix, rhs, (-1, 1), method="bvls", tol=1e-13).x
        return {
            "input": inputs.reshape(steps, 2),
            "state": (free + forced @ inputs).reshape(steps, 4),
        }

    seen = control(truth)

    def misfit(weights: Any, plan: Any) -> Any:
        return 100 * sum(((plan[key] - seen[key]) ** 2).sum() for key in seen)

    def effort(weights: Any, plan: Any) -> Any:
        return (plan["state"] ** 2 @ weights).sum() + (plan["input"] ** 2).sum()

    def dynamics(weights: Any, plan: Any) -> Any:
        return plan["state"] - jnp.vstack([first, plan["state"][:-1]]) @ A.T - plan["input"] @ B.T

    box = {"input": -1, "state": None}, {"input": 1, "state": None}
    problem = jb.Problem(
        jb.Level(misfit, bounds=(0.1, 20)), jb.Level(effort, eq=dynamics, bounds=box)
    )

    def judge(solution: Any) -> Verdict:
        x, y = np.asarray(solution.x), jax.tree.map(np.asarray, solution.y)
        violation = max(
            outside(x, 0.1, 20),
            outside(y["input"], -1, 1),
            outside(np.asarray(dynamics(x, y)), 0, 0),
        )
        return Verdict(misfit(x, y), violation, relative_gap(effort(x, y), effort(x, control(x))))

    y0 = jax.tree.map(np.zeros_like, seen)
    return Model(problem, np.ones(4), y0, judge, lambda seconds: Best(0.0, True))


def control_chain(steps: int, seed: int) -> Model:
    """Like `inverse_control`, with a trajectory that needs no dense solve to make, and no judge."""
    A = np.array([[0.99, 0, 0.1, 0], [0, 0.99, 0, 0.1], [-0.2, 0.1, 0.97, 0], [0.1, -0.2, 0, 0.97]])
    B, pushes = 0.1 * np.eye(4)[:, 2:], 0.1 * np.random.default_rng(seed).normal(size=(steps, 4))

    def effort(weights: Any, plan: Any) -> Any:
        return (plan["state"] ** 2 @ weights).sum() + (plan["input"] ** 2).sum()

    def dynamics(weights: Any, plan: Any) -> Any:
        before = jnp.vstack([jnp.zeros(4), plan["state"][:-1]])
        return plan["state"] - before @ A.T - plan["input"] @ B.T - pushes

    box = {"input": -1, "state": None}, {"input": 1, "state": None}
    follower = jb.Level(effort, eq=dynamics, bounds=box)
    y0 = {"input": np.zeros((steps, 2)), "state": np.zeros((steps, 4))}
    seen = jb.best_response(jb.Problem(jb.Level(effort), follower), np.array([3.0, 6, 1, 4]), y0).y

    def misfit(weights: Any, plan: Any) -> Any:
        return sum(((plan[key] - seen[key]) ** 2).sum() for key in seen)

    problem = jb.Problem(jb.Level(misfit, bounds=(0.1, 20)), follower)
    return Model(problem, np.ones(4), y0, None, None)
