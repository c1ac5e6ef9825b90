"""What is read off a function's operations, against what JAX computes. Nothing is solved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbilevel._analysis import curvature, primitives, sparsity
from jaxbilevel._analysis.intervals import Interval
from jaxbilevel._analysis.polynomial import Unknown
from jaxbilevel._model.convexity import input_attributes, input_intervals
from jaxbilevel._model.packing import Packing
from jaxbilevel._model.tracing import trace
from tests.expressions import AFFINE, CURVED, KINKS, draw
from tests.models import COUNT, close

pytestmark = pytest.mark.usefixtures("default_promotion")
VARIABLES = {"x": Packing.of(np.zeros(0)), "y": Packing.of(np.zeros(3))}
BOXES = [(-3, 3), (0.01, 9), (-2, -0.1), (1, 2)]


def read(function):
    traced, captured = trace(lambda x, y: function(y), "ineq", VARIABLES, None)
    return (
        traced,
        captured,
        lambda y, many=False: np.asarray(
            (jax.vmap(function) if many else function)(jnp.asarray(y))
        ),
    )


def drawn(families, depth):
    for seed in range(COUNT):
        rng = np.random.default_rng(seed)
        function, text = draw(rng, families, depth)
        yield rng, f"{seed}: {text}", *read(lambda y, function=function: function([y]))


@pytest.mark.parametrize("name", AFFINE)
def test_every_affine_operation_becomes_its_matrix(name):
    traced, captured, function = read(AFFINE[name])
    assert traced.degree == 1
    constant, linear, _ = traced.coefficients(*traced.host_data((), captured), 3)
    y = np.array([0.3, -1.7, 2.9])
    close(constant + linear @ y, function(y), 1e-12)


@pytest.mark.slow
def test_values_degrees_and_coefficients():
    polynomials = 0
    for rng, text, traced, captured, function in drawn([AFFINE, AFFINE, AFFINE, KINKS, CURVED], 3):
        y, step = rng.uniform(0.2, 2, (2, 3))
        (values,) = traced.expanded.interpret([np.zeros(0), y, *captured], primitives.apply)
        np.testing.assert_allclose(values, function(y), 1e-9, 1e-9, err_msg=text)
        if traced.degree <= 4 and np.isfinite(values).all():
            table = [function(y - k * step) for k in range(traced.degree + 2)]
            left = np.diff(table, traced.degree + 1, axis=0)
            assert np.abs(left).max() <= 1e-9 * np.abs(table).max(), text
        if traced.degree == 1 and np.isfinite(values).all():
            constant, linear, _ = traced.coefficients(*traced.host_data((), captured), 3)
            np.testing.assert_allclose(constant + linear @ y, values, 1e-9, 1e-9, err_msg=text)
            polynomials += 1
    assert polynomials > COUNT / 10


def test_sparsity_leaves_out_no_dependence():
    zeros = 0
    for rng, text, traced, captured, function in drawn([AFFINE, KINKS, CURVED], 2):
        try:
            pattern = sparsity.pattern_of(traced.expanded, [None, Unknown(0), *captured], 3)
        except primitives.Unsupported:
            continue
        y, moves = rng.uniform(0.2, 2, 3), 0.7 * np.eye(3)
        here, moved = function(y), np.array([function(y + move) for move in moves])
        noise = 1e-9 * (1 + np.abs(np.nan_to_num(moved)).max())
        assert not (noise < np.abs(moved - here).T)[pattern.reads.toarray() == 0].any(), text
        hessian = (pattern.left.T @ pattern.right).toarray()
        for i, j in zip(*np.nonzero(hessian + hessian.T == 0), strict=True):
            mixed = function(y + moves[i] + moves[j]) - moved[i] - moved[j] + here
            assert not (np.abs(mixed) > noise).any(), text
            zeros += 1
    assert zeros > COUNT


@np.errstate(invalid="ignore")
@pytest.mark.slow
def test_ranges_and_curvatures_hold_on_chords():
    curved = 0
    for rng, text, traced, captured, function in drawn([AFFINE, KINKS, CURVED, CURVED], 3):
        low, high = BOXES[rng.integers(len(BOXES))]
        box, graph = Interval(np.full(3, low * 1.0), np.full(3, high * 1.0)), traced.expanded
        (bend,) = curvature.curvatures(graph, input_attributes(traced, box, captured))
        reach = curvature.value_intervals(graph, input_intervals(traced, box, captured))[
            graph.outputs[0]
        ]
        ends = rng.uniform(low, high, (2, 64, 3))
        a, b, middle = (function(points, many=True) for points in (*ends, ends.mean(axis=0)))
        noise = 1e-9 * (1 + np.abs(a) + np.abs(b))
        assert not ((a < reach.low - noise) | (a > reach.high + noise)).any(), text
        sag = (a + b) / 2 - middle
        assert not ((bend.low >= 0) & (sag < -noise) | (bend.high <= 0) & (sag > noise)).any(), text
        has_sign = (bend.low >= 0) | (bend.high <= 0)
        assert not (has_sign & np.isfinite(a + b) & np.isnan(middle)).any(), text
        curved += bool(has_sign.all() and traced.degree > 1)
    assert curved > COUNT / 10


@pytest.mark.parametrize(
    "function",
    [
        lambda y: 0.3 * y**2.5 + 3 * y**0.5,
        lambda y: (y - 1) ** 3 + (5 - y) ** 3 / 100 - y**2,
        lambda y: jnp.log(jnp.abs(jnp.exp(y) - 3) + 5),
        lambda y: ((y - 4) ** 2 - 1) ** 1.5,
    ],
)
def test_signs_are_not_added_as_sizes_and_a_domain_has_no_hole(function):
    traced, captured, _ = read(function)
    box = Interval(np.full(3, 0.01), np.full(3, 9.0))
    assert (
        curvature.curvatures(traced.expanded, input_attributes(traced, box, captured))[0].low < 0
    ).all()
