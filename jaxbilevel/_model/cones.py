"""Read cones in the follower's inequalities, as users write them.

    a + c ‖u‖ <= 0, with c >= 0                      (-a, c u) lies in a second-order cone
    a + c λ_min(M) <= 0, with c <= 0,
    or a + c λ_max(M) <= 0, with c >= 0              -a I - c M is positive semidefinite

    ‖u‖² - a b <= 0, with a, b >= 0 by the bounds    a rotated cone, which `rotated` restates

Here a, b, u and M are affine in y. A row on any other eigenvalue, or with the other sign, is left
out. That only relaxes the problem, and every reply is tested against the rows as they were stated.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxbilevel._analysis import curvature, intervals, kinks, rotated, sparsity
from jaxbilevel._analysis.degree import degrees
from jaxbilevel._analysis.graph import Graph, Node
from jaxbilevel._analysis.polynomial import Unknown
from jaxbilevel._analysis.primitives import Unsupported, apply
from jaxbilevel._model.convexity import convexity_of, input_intervals, known_box
from jaxbilevel._model.facts import Facts
from jaxbilevel._model.model import Model, Structure
from jaxbilevel._model.packing import Packing, joined
from jaxbilevel._numerics.cones import Cone, Nonnegative, Product, SecondOrder, Semidefinite, Zero
from jaxbilevel._runtime.context import solver_settings


@dataclass(frozen=True)
class ConicForm:
    """A model whose follower has cones, with minus a cone's vector in place of each such row.

    Attributes:
        structure: It takes the same numbers as the stated model, for which None stands.
        cones: Those in which minus the follower's constraints must lie.
        origins: For each of its constraints, the stated one that it is or belongs to.
        count: How many constraints were stated.
        rotated: Of each rotated cone, its first and last row, and the stated power of a b.
    """

    structure: Structure | None
    cones: Product
    origins: tuple[int, ...]
    count: int
    rotated: tuple[tuple[int, int, float], ...] = ()

    @classmethod
    def plain(cls, structure: Structure) -> "ConicForm":
        """Return the form of a follower whose constraints are taken as they are."""
        count, inequalities = (
            structure.follower.num_constraints,
            structure.follower.num_inequalities,
        )
        cones = Nonnegative(inequalities), Zero(count - inequalities)
        return cls(None, Product(cones), tuple(range(count)), count)

    @property
    def has_cones(self) -> bool:
        return not self.cones.is_scalar.all()

    def model(self, stated: Model) -> Model:
        return replace(stated, structure=self.structure or stated.structure)

    def _traces(self, dtype: DTypeLike) -> np.ndarray:
        return np.where(self.cones.is_equality, 1, self.cones.identity).astype(dtype)

    def _slopes(self, stated: Model, z: jax.Array) -> Any:
        """Return by how much each stated row grows with its cone's, on that cone's boundary."""
        if not self.rotated:
            return 1
        first, last, powers = map(np.array, zip(*self.rotated, strict=True))
        slack = -self.model(stated).follower(z)[1:]
        mean, half = slack[first], slack[last]
        roots = jnp.sqrt(jnp.where(powers < 1, 4 * (mean**2 - half**2), 1))
        slopes = jnp.where((mean > 0) & (roots > 0), 2 * mean / roots, 1)  # a tip has none
        return jnp.ones(self.count, z.dtype).at[np.array(self.origins)[first]].set(slopes)

    def stated_multipliers(self, stated: Model, z: jax.Array, w: jax.Array) -> jax.Array:
        """Return each stated row's multiplier, which is the trace of its cone's."""
        if not self.has_cones:
            return w
        weighted = w * self._traces(w.dtype)
        traces = jnp.zeros(self.count, w.dtype).at[np.array(self.origins)].add(weighted)
        return traces / self._slopes(stated, z)

    def shift(self, stated: Model, z: jax.Array, change: jax.Array) -> jax.Array:
        """Return the change of the constraints that a change of the stated ones is."""
        if not self.has_cones:
            return change
        change /= lax.stop_gradient(self._slopes(stated, z))
        return change[np.array(self.origins)] * self._traces(change.dtype)

    def cone_multipliers(self, stated: Model, z: jax.Array, w: jax.Array) -> jax.Array:
        """Return the stated rows' multipliers at z, each along its cone's normal."""
        if not self.has_cones:
            return w
        normals = self.cones.normals(-self.model(stated).follower(z)[1:])
        return (w * self._slopes(stated, z))[np.array(self.origins)] * normals


def conic_form(facts: Facts, model: Model) -> ConicForm | None:
    """Return None unless the follower has cones, and no other row with a norm or an eigenvalue."""
    ineq = model.structure.follower.ineq
    if not (facts.is_trusted and ineq and ineq.degree_in_y > 1) or model.structure.integer_y:
        return None

    def read() -> ConicForm | None:
        try:
            with solver_settings():
                return _read(model)
        except Unsupported:
            return None

    return facts.cache.kept((ConicForm, model.structure), read)


class _Atom(NamedTuple):
    """A norm or an eigenvalue: its cone, and where its vector or matrix lies among the sources."""

    cone: Cone
    entries: np.ndarray
    sign: int  # that its coefficient must have; zero if it has no cone
    power: float | None = None  # of a b, if it was stated as a rotated cone


def _cut(graph: Graph, values: Sequence[int], outputs: Sequence[int]) -> Graph:
    """Return the graph of some outputs, in which the `values` are further inputs."""
    nodes = [node for node in graph.nodes if set(values).isdisjoint(node.outputs)]
    cut = replace(graph, inputs=[*graph.inputs, *values], nodes=nodes, outputs=list(outputs))
    cut.nodes = cut.needed_for(outputs)
    if not cut.read_values <= {*cut.inputs, *cut.fixed, *(v for n in cut.nodes for v in n.outputs)}:
        raise Unsupported  # it reads eigenvectors
    return cut


def _reads(graph: Graph, count: int) -> Any:
    """Return which entries of the last `count` inputs each output reads."""
    sizes = [math.prod(graph.shape(value)) for value in graph.inputs[-count:]]
    unknown = [Unknown(int(first)) for first in np.cumsum([0, *sizes[:-1]])]
    inputs = [None] * (len(graph.inputs) - count) + unknown
    return sparsity.pattern_of(graph, inputs, sum(sizes)).reads


def _with_ends(graph: Graph, spectra: Sequence[int]) -> Graph:
    """Return the graph with the least or greatest of sorted eigenvalues as the first or last."""

    def taken(node: Node) -> Node:
        if node.name not in ("reduce_min", "reduce_max") or node.inputs[0] not in spectra:
            return node
        shape = graph.shape(node.inputs[0])
        if tuple(node.params["axes"]) != (len(shape) - 1,) or len(shape) > 1:
            return node
        index = 0 if node.name == "reduce_min" else shape[0] - 1
        params = {"index": index, "keepdims": False}
        return Node("row", lax.index_in_dim, params, node.inputs, node.outputs)

    return replace(graph, nodes=list(map(taken, graph.nodes)))


def _norms(graph: Graph, root: int, squares: Sequence[Node], first: int) -> list[_Atom]:
    """Return an atom for each entry of a square root, whose vectors begin at source `first`."""
    squares = list({node.outputs: node for node in squares}.values())
    summing = _cut(graph, [node.outputs[0] for node in squares], graph.makers[root].inputs)
    reads = _reads(summing, len(squares))
    ones = [np.ones(*graph.types[node.outputs[0]]) for node in squares]
    totals = joined(summing.interpret([None] * len(graph.inputs) + ones, apply))
    if (totals != np.diff(reads.indptr)).any():
        raise Unsupported  # a square counts twice
    entries = []
    for node, one in zip(squares, ones, strict=True):
        size = math.prod(graph.shape(node.inputs[0]))
        entries += list(np.arange(first, first + size).reshape(one.size, -1))
        first += size
    vectors = (
        np.concatenate([entries[i] for i in row])
        for row in np.split(reads.indices, reads.indptr[1:-1])
    )
    return [_Atom(SecondOrder(1, 1 + len(vector)), vector, 1) for vector in vectors]


def _eigenvalues(shape: tuple[int, ...], first: int) -> list[_Atom]:
    order = shape[-1]
    matrices = first + np.arange(math.prod(shape)).reshape(-1, order, order)
    signs = [-1, *[0] * (order - 2), 1]
    return [_Atom(Semidefinite(1, order), matrix, sign) for matrix in matrices for sign in signs]


def _read(model: Model) -> ConicForm:
    level = model.structure.follower
    stated = level.ineq
    assert stated
    graph, powers = _without_rotated_cones(model)
    known = degrees(graph, stated.y)
    atoms: list[_Atom] = []
    values: list[int] = []
    sources: list[int] = []

    def first() -> int:
        return sum(math.prod(graph.shape(value)) for value in sources)

    for root, squares in kinks.find_norms(graph, stated.y, with_constants=True).items():
        found = _norms(graph, root, squares, first())
        atoms += [atom._replace(power=powers.get(root)) for atom in found]
        values.append(root)
        sources += {node.outputs: node.inputs[0] for node in squares}.values()
    for node in graph.nodes:
        is_whole = node.name == "eigh" and node.params.get("subset_by_index") is None
        if is_whole and known[node.inputs[0]] == 1 and graph.shape(node.inputs[0])[-1] > 1:
            entries = _eigenvalues(graph.shape(node.inputs[0]), first())
            atoms += [
                a if node.params["lower"] else a._replace(entries=a.entries.T) for a in entries
            ]
            values.append(node.outputs[1])
            sources.append(node.inputs[0])
    if not values:
        raise Unsupported
    outer = _cut(_with_ends(graph, values), values, graph.outputs)
    reading = outer.dependents(values)
    in_both = degrees(outer, [*stated.y, *values])
    reads = _reads(outer, len(values))
    if np.diff(reads.indptr).max() > 1 or any(
        in_both[v] > 1 for v in outer.outputs if v in reading
    ):
        raise Unsupported

    rows: dict[Cone, dict[int, _Atom]] = defaultdict(dict)
    signs = _likely_signs(outer, stated.known_inputs(model.follower_data.captured[1], model.params))
    for row, column in zip(*reads.nonzero(), strict=True):
        if atoms[column].sign * signs[row] >= 0 and atoms[column].sign:
            rows[atoms[column].cone][int(row)] = atoms[column]
        elif isinstance(atoms[column].cone, SecondOrder):
            raise Unsupported  # it keeps y out of a ball
    if not rows:
        raise Unsupported
    plain = np.flatnonzero(np.diff(reads.indptr) == 0)

    def constraints(*inputs: jax.Array) -> jax.Array:
        zeros = [jnp.zeros(*graph.types[value]) for value in values]
        pairs = zip(graph.inputs, inputs, strict=True)
        at_origin = [jnp.zeros_like(a) if value in stated.y else a for value, a in pairs]
        offsets = joined(outer.interpret([*inputs, *zeros]))
        _, slopes = jax.jvp(
            lambda atoms: joined(outer.interpret([*at_origin, *atoms])),
            (zeros,),
            (list(map(jnp.ones_like, zeros)),),
        )
        is_open = joined(outer.interpret([*at_origin, *zeros])) == -jnp.inf
        data = joined(graph.interpret(inputs, wanted=sources))
        slopes = jnp.where(is_open, 0, slopes)
        cones = [_vectors(cone, own, offsets, slopes, data, is_open) for cone, own in rows.items()]
        return jnp.concatenate([offsets[plain], *cones])

    types = [jax.ShapeDtypeStruct(*graph.types[value]) for value in graph.inputs]
    jaxpr, output = jax.make_jaxpr(constraints, return_shape=True)(*types)
    conic = Graph.of(jaxpr)
    conic.prune()
    ineq = replace(stated, graph=conic, output=Packing.of(output))
    structure = replace(model.structure, follower=replace(level, ineq=ineq))
    structure = replace(structure, convexity=convexity_of(replace(model, structure=structure)))
    cones = (
        Nonnegative(len(plain)),
        *(replace(cone, count=len(own)) for cone, own in rows.items()),
        Nonnegative(int(level.is_bound.sum())),
        Zero(level.num_constraints - level.num_inequalities),
    )
    of_cones = [row for cone, own in rows.items() for row in own for _ in range(cone.size)]
    origins = *plain.tolist(), *of_cones, *range(level.num_general, level.num_constraints)
    product = Product(tuple(cone for cone in cones if cone.count))
    marks = tuple(
        (origins.index(row), origins.index(row) + cone.size - 1, atom.power)
        for cone, own in rows.items()
        for row, atom in own.items()
        if atom.power
    )
    return ConicForm(
        structure=structure,
        cones=product,
        origins=origins,
        count=level.num_constraints,
        rotated=marks,
    )


def _without_rotated_cones(model: Model) -> tuple[Graph, dict[int, float]]:
    """Return what `rotated.as_norms` makes of the follower's inequalities, for any x and params."""
    stated = model.structure.follower.ineq
    assert stated
    graph = stated.expanded
    if not {"mul", "sub"} <= graph.operations:
        return graph, {}
    is_x = np.arange(model.structure.n + model.structure.m) < model.structure.n
    box = intervals.where(is_x, intervals.ANY, known_box(model))
    numbers = stated.known_inputs(model.follower_data.captured[1])[len(stated.variables) :]
    ranges = curvature.value_intervals(graph, input_intervals(stated, box, numbers))
    return rotated.as_norms(graph, stated.y, ranges)


def _likely_signs(outer: Graph, known: Sequence[Any]) -> np.ndarray:
    """Return the sign of each row's coefficient on its atom, with ones for what is not known."""
    pairs = zip(outer.inputs, known, strict=False)
    numbers = [np.ones(*outer.types[value]) if own is None else own for value, own in pairs]
    atoms = [np.ones(*outer.types[value]) for value in outer.inputs[len(known) :]]
    with jax.ensure_compile_time_eval(), np.errstate(invalid="ignore"):
        ends = [
            joined(outer.interpret([*numbers, *(end * a for a in atoms)], apply)) for end in (0, 1)
        ]
        return np.nan_to_num(np.sign(np.subtract(ends[1], ends[0])))


def _vectors(
    cone: Cone,
    rows: dict[int, _Atom],
    offsets: jax.Array,
    slopes: jax.Array,
    data: jax.Array,
    is_open: jax.Array,
) -> jax.Array:
    """Return minus the vectors of the rows of one kind of cone; for one left out, the identity."""
    index = np.array(list(rows))
    arguments = data[np.stack([atom.entries for atom in rows.values()])]
    if isinstance(cone, Semidefinite):
        arguments = cone.packed(arguments)
    else:
        arguments = jnp.pad(arguments, ((0, 0), (1, 0)))
    identity = cone.identity.astype(data.dtype)
    signs = np.array([atom.sign for atom in rows.values()], data.dtype)
    is_kept = (slopes[index] * signs >= 0) & ~is_open[index]
    offsets = jnp.where(is_kept, offsets[index], -1)
    return (
        offsets[:, None] * identity + jnp.where(is_kept, slopes[index], 0)[:, None] * arguments
    ).ravel()
