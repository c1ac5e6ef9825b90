"""`FirstOrder` and `Trainer`."""

import pickle
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx

import jaxbilevel as jb
from tests.models import close, counting

pytestmark = pytest.mark.usefixtures("default_promotion")
SGD = jb.FirstOrder(optax.sgd(0.2), 100)
AIM = np.array([1.0, 2.0, -3.0])
# The reply is x AIM / (1 + p), within its bounds.
SHRINKING = jb.Problem(
    jb.Level(lambda x, y, p: (y["w"][0] - 0.25) ** 2, bounds=(0, 3)),
    jb.Level(
        lambda x, y, p: -(((y["w"] - x * AIM) ** 2).sum() + p * y["w"] @ y["w"]) / 2,
        bounds=lambda p: (-p, None),
        maximize=True,
    ),
)
Y0 = {"w": np.zeros(3)}


def respond(x, p, method=SGD):
    return jb.best_response(SHRINKING, x, Y0, p, method=method)


@pytest.mark.parametrize("chosen, expected", [(None, "HIGHEST"), ("bfloat16", "DEFAULT")])
def test_products_keep_full_precision_unless_the_user_has_chosen(chosen, expected):
    with jax.default_matmul_precision(chosen):
        text = jax.jit(jax.grad(lambda x: respond(x, 1.0).y["w"][0])).lower(1.0).as_text()
    assert set(re.findall(r"dot_general.*precision = \[(\w+)", text)) == {expected}


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.apply_if_finite(optax.adam(0.1), 3)])
def test_unrolled_adam_has_a_gradient_beside_a_weight_that_never_moves(optimizer):
    problem = jb.Problem(SHRINKING.leader, jb.Level(lambda x, y: (y[0] - x) ** 2 + 0 * x * y[1]))
    method = jb.FirstOrder(optimizer, 3, unroll=True)
    end = jax.jit(lambda x: jb.best_response(problem, x, np.zeros(2), method=method).y.sum())
    close(jax.grad(end)(0.2), (end(0.200001) - end(0.199999)) / 2e-6, 1e-5)


def test_a_plain_call_sees_a_changed_array():
    aim = np.ones(2)
    problem = jb.Problem(SHRINKING.leader, jb.Level(lambda x, y: ((y - aim) ** 2).sum()))
    for aim[0] in (2.0, 3.0):
        close(jb.best_response(problem, 0.0, np.zeros(2), method=SGD).y, aim)


@pytest.mark.slow
def test_the_reply_and_its_derivatives_in_both_modes():
    reply = respond(1.0, 1.0)
    assert reply.status == jb.Status.APPROXIMATE and not reply.success
    close([reply.y["w"], reply.multipliers.lower["w"]], [[0.5, 1, -1], [0, 0, 1]])
    for mode in (jax.jacfwd, jax.jacrev):
        by_x, by_p = mode(lambda x, p: respond(x, p).y["w"], (0, 1))(1.0, 1.0)
        close([by_x, by_p], [[0.5, 1, 0], [-0.25, -0.5, -1]])

    def exact(p):
        return SHRINKING.follower.objective(1.0, {"w": jnp.maximum(AIM / (1 + p), -p)}, p)

    for order in (jax.grad, jax.hessian):
        close(order(lambda p: respond(1.0, p).value)(1.0), order(exact)(1.0))


def test_damping_closures_and_a_line_search():
    def reply(x, method):
        problem = jb.Problem(SHRINKING.leader, jb.Level(lambda _, y: (y - x) ** 2))
        return jb.best_response(problem, (), 0, method=method).y

    close(jax.value_and_grad(reply)(3.0, jb.FirstOrder(optax.lbfgs(), 5, damping=2)), [3, 0.5])


def test_a_failure_has_a_status_and_spoils_no_gradient():
    def total(xs):
        replies = jax.vmap(respond, (0, None))(xs[0] * jnp.sqrt(xs[1]), 1.0)
        return jnp.nansum(replies.y["w"][:, 0]), replies.status

    gradient, status = jax.grad(total, has_aux=True)((jnp.ones(2), jnp.array([1.0, np.inf])))
    assert status.tolist() == [jb.Status.APPROXIMATE, jb.Status.NON_FINITE]
    close(gradient[0][0], 0.5)


def test_a_trainer_converges_under_scan_and_resumes():
    trainer = jb.Trainer(SHRINKING, optax.sgd(0.5), jb.FirstOrder(optax.sgd(0.3, 0.2), 3))

    def run(state, steps):
        return jax.lax.scan(lambda s, p: (trainer.step(s, p), None), state, jnp.ones(steps))[0]

    start = trainer.init(7, Y0, 1.0)
    end = run(start, 80)
    assert (
        start.x == 3 and end.steps == 80 and end.follower_residual < 1e-6 < start.follower_residual
    )
    close([end.x, end.leader_value, end.follower_value], [0.5, 0, -0.875], 1e-6)
    jax.tree.map(close, run(pickle.loads(pickle.dumps(run(start, 30))), 50), end)

    failed = trainer.step(end, np.nan)
    assert failed.status == jb.Status.NON_FINITE and failed.x == end.x
    with counting("backend_compile") as compiled:
        trainer.step(trainer.step(start, 1.5), 2.5)
    assert not compiled
    assert (
        "callback"
        not in jax.jit(run, static_argnums=1)
        .trace(start, 2)
        .lower(lowering_platforms=("cuda",))
        .as_text()
    )


class Linen(linen.Module):
    @linen.compact
    def __call__(self, data):
        return linen.BatchNorm(use_running_average=True)(data)


def networks():
    data = jnp.arange(6.0).reshape(3, 2)
    variables = Linen().init(jax.random.key(0), data)
    yield variables, lambda y: Linen().apply(y, data), lambda y: y["batch_stats"]
    layer = nnx.BatchNorm(2, use_running_average=True, rngs=nnx.Rngs(0))
    graph, state = nnx.split(layer)
    yield state, lambda y: nnx.merge(graph, y)(data), lambda y: y["mean"]
    norm, state = eqx.nn.make_with_state(eqx.nn.BatchNorm)(2, "batch", inference=True, mode="ema")
    mlp = eqx.nn.MLP(2, 2, 3, 1, key=jax.random.key(0))
    yield (mlp, norm, state), lambda y: y[1](y[0](data[1]), y[2])[0], lambda y: y[2]


def test_state_that_is_no_parameter_is_never_optimised():
    for y0, predict, statistics in networks():
        level = jb.Level(lambda x, y: ((predict(y) - x) ** 2).mean())  # noqa: B023
        trainer = jb.Trainer(
            jb.Problem(level, level), optax.sgd(0), jb.FirstOrder(optax.adamw(0.01), 5)
        )
        start = trainer.init(1.0, y0)
        end = jax.jit(trainer.step)(start)
        assert end.follower_value < start.follower_value
        jax.tree.map(np.testing.assert_array_equal, statistics(end.y), statistics(y0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jb.FirstOrder(optax.adam, 3), "Optax optimiser"),
        (lambda: jb.FirstOrder(optax.sgd(1), 2.5), "steps must be"),
        (lambda: jb.FirstOrder(optax.sgd(1), 2, damping=-1), "damping"),
        (lambda: respond(1.0, 1.0, method="newton"), "method must be"),
        (lambda: respond(1.0, None), "params"),
        (
            lambda: jb.Trainer(jb.Problem(*[jb.Level(min, eq=min)] * 2), optax.sgd(1), SGD),
            "leader eq",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_x_need_not_reach_every_leaf_of_y():
    follower = jb.Level(lambda x, y: (y["w"] - y["b"]) ** 2 + (y["b"] - 1) ** 2 + x * y["w"] ** 2)
    problem = jb.Problem(jb.Level(lambda x, y: 0.0), follower)

    def bias(x):  # which is (1 + x) / (1 + 2x)
        return jb.best_response(problem, x, {"w": 0.0, "b": 0.0}, method=SGD).y["b"]

    close(jax.grad(bias)(1.0), -1 / 9)


def test_a_line_search_keeps_descending_along_a_bound():
    hessian = np.array([[1, 0.95], [0.95, 1]])
    follower = jb.Level(lambda x, y: y @ hessian @ y / 2 - x @ y, bounds=(0, None))
    problem, method = (
        jb.Problem(jb.Level(lambda x, y: 0.0), follower),
        jb.FirstOrder(optax.lbfgs(), 30),
    )
    close(jb.best_response(problem, np.array([1, 0.5]), np.full(2, 2.0), method=method).y, [1, 0])


@pytest.mark.slow
def test_the_leaders_line_search_sees_the_reply_move():
    trainer = jb.Trainer(SHRINKING, optax.lbfgs(), SGD)
    state = trainer.init(2.0, Y0, 1.0)
    for _ in range(5):
        state = trainer.step(state, 1.0)
    close(state.x, 0.5, 1e-6)


def test_unrolled_steps_have_derivatives_in_the_rate_and_the_start():
    problem = jb.Problem(jb.Level(lambda x, y: 0.0), jb.Level(lambda x, y: (y - x) ** 2))

    def reply(rate, start, x, unroll=True):
        method = jb.FirstOrder(optax.sgd(rate), 7, unroll=unroll)
        return jb.best_response(problem, x, start, method=method).y

    def closed_form(rate, start, x):
        return x - (x - start) * (1 - 2 * rate) ** 7

    slopes = [jax.jit(jax.grad(f, (0, 1, 2)))(0.1, 0.3, 1.0) for f in (reply, closed_form)]
    close(*slopes)
    close(jax.grad(reply, (0, 1, 2))(1e200, 0.3, 1.0), 0)  # the steps diverge
    with pytest.raises(ValueError, match="unroll=True"):
        jax.grad(reply)(0.1, 0.3, 1.0, False)


def standing_still(network):
    data = jax.random.normal(jax.random.key(0), (16, 3)) + 2
    level = jb.Level(lambda x, y: ((y(data) - x) ** 2).mean())
    problem = jb.Problem(jb.Level(lambda x, y: x**2), level)
    trainer = jb.Trainer(problem, optax.sgd(0.0), jb.FirstOrder(optax.sgd(0.0), 1))
    states = [trainer.init(1.0, network)]
    for _ in range(3):
        states.append(trainer.step(states[-1]))
    return states[1:]


def test_dropout_draws_anew_and_batch_statistics_are_updated():
    rngs = nnx.Rngs(0)
    states = standing_still(
        nnx.Sequential(nnx.BatchNorm(3, rngs=rngs), nnx.Dropout(0.5, rngs=rngs))
    )
    assert len({float(state.follower_value) for state in states}) == 3
    means = [state.y.layers[0].mean[...].mean() for state in states]
    assert 0 < means[0] < means[1] < means[2]


def test_state_that_changes_its_shape_is_refused_by_name():
    class Recorder(nnx.Module):
        def __init__(self):
            self.weight = nnx.Param(jnp.ones(3))
            self.seen = nnx.Variable(jnp.zeros(1))

        def __call__(self, data):
            self.seen = nnx.Variable(jnp.append(self.seen[...], data.mean()))
            return data @ self.weight[...]

    with pytest.raises(ValueError, match="seen"):
        standing_still(Recorder())
