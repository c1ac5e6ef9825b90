"""Read a CVXPY problem as one level."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxbilevel._imports.atoms import RULES, eigenvalues
from jaxbilevel._model.problem import Level, PyTree
from jaxbilevel._model.sparse import SparseMatrix
from jaxbilevel._runtime.packages import required

_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds", "boolean", "integer"}
_EQUALITIES = "Equality", "Zero"
# Of a constraint and its arguments: the values that are to be zero, or at most that.
_ROWS: dict[str, Callable[..., jax.Array]] = {
    "Equality": lambda _, left, right: left - right,
    "Zero": lambda _, a: a,
    "Inequality": lambda _, left, right: left - right,
    "NonPos": lambda _, a: a,
    "NonNeg": lambda _, a: -a,
    "SOC": lambda cone, t, a: jnp.linalg.norm(a, axis=cone.axis if a.ndim > 1 else None) - t,
    "PSD": lambda _, a: -eigenvalues(a).min(),
}


def from_cvxpy(problem: Any, *, x: PyTree, y: PyTree, params: PyTree = None) -> Level:
    """Return a `Level` with the objective and the constraints of a CVXPY problem.

    For a follower, `y` holds the problem's variables and `x` the parameters that the leader sets.
    For a leader it is the other way round. The level's `ineq` and `eq` are dicts, whose keys are
    the constraints' places in `problem.constraints`, and its multipliers have CVXPY's signs. What
    cannot be translated is a `ValueError` that names it.

    Args:
        problem: A `cvxpy.Problem`. It need not follow the rules of DCP.
        x: A `Variable` or a `Parameter`, or a pytree of them that is shaped like x0.
        y: Likewise for y0.
        params: Likewise for params. Any other `Parameter` keeps the value that it has now.
    """
    cp = required("cvxpy")
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
    given = x, y, params
    for leaf in jax.tree.leaves(given):
        if not isinstance(leaf, cp.Variable | cp.Parameter):
            raise TypeError(f"x, y and params must hold Variables and Parameters, not {leaf!r}.")
    own = _own(problem, x, y)
    inputs = {leaf.id for leaf in jax.tree.leaves(given)}
    values = {each.id: _value_of(each) for each in problem.parameters() if each.id not in inputs}
    atoms = list(_atoms(problem.objective, *problem.constraints))
    constraints = dict(enumerate([*problem.constraints, *_domains(atoms)]))
    for each in atoms:
        if (name := type(each).__name__) not in RULES and not _is_plain_constant(each):
            raise ValueError(f"from_cvxpy cannot translate {name}, in {each}.")
    for each in constraints.values():
        if (name := type(each).__name__) not in _ROWS:
            raise ValueError(f"from_cvxpy cannot translate the constraint {name}: {each}.")

    def evaluator(arguments: tuple[PyTree, ...]) -> Callable[[Any], Any]:
        known = dict(values)
        for name, leaves, arrays in zip(("x", "y", "params"), given, arguments, strict=False):
            known |= _paired(name, leaves, arrays) if leaves is not None else {}
        if len(arguments) < len(given):
            known |= {each.id: _value_of(each) for each in jax.tree.leaves(params)}
        return _Evaluator(known)

    def rows(is_equality: bool) -> Callable[..., PyTree] | None:
        own = {
            k: c for k, c in constraints.items() if (type(c).__name__ in _EQUALITIES) == is_equality
        }

        def function(*arguments: PyTree) -> PyTree:
            at = evaluator(arguments)
            return {k: _ROWS[type(c).__name__](c, *map(at, c.args)) for k, c in own.items()}

        return function if own else None

    sides = (jax.tree.map(lambda leaf, k=k: _box(leaf)[k], own) for k in (0, 1))
    return Level(
        lambda *arguments: evaluator(arguments)(problem.objective.expr),
        ineq=rows(False),
        eq=rows(True),
        bounds=tuple(sides),
        maximize=isinstance(problem.objective, cp.Maximize),
        integer=jax.tree.map(lambda leaf: _marks(leaf, "integer") | _marks(leaf, "boolean"), own),
    )


def _own(problem: Any, x: PyTree, y: PyTree) -> PyTree:
    """Return the one of x and y that the problem chooses."""
    chosen = {each.id for each in problem.variables()}
    has_x, has_y = (any(leaf.id in chosen for leaf in jax.tree.leaves(each)) for each in (x, y))
    if has_x and has_y:
        raise ValueError(
            "The problem has variables in both x and y, so it could be either level's. "
            "State the other level's as Parameters."
        )
    known = {leaf.id for leaf in jax.tree.leaves((x, y))}
    for each in problem.variables():
        if each.id not in known:
            raise ValueError(f"The variable {each.name()} is in neither x nor y.")
        stated = {name for name, value in each.attributes.items() if _is_stated(value)}
        if others := sorted(stated - _ATTRIBUTES):
            raise ValueError(
                f"from_cvxpy cannot translate {others[0]}, of the variable {each.name()}. "
                "State that by constraints."
            )
    return y if has_y else x


def _is_stated(attribute: Any) -> bool:
    return attribute is not None and attribute is not False


def _value_of(parameter: Any) -> Any:
    if parameter.value is None:
        raise ValueError(f"The parameter {parameter.name()} has no value, and no argument sets it.")
    return parameter.value.copy() if sp.issparse(parameter.value) else np.array(parameter.value)


def _marks(variable: Any, attribute: str) -> np.ndarray:
    """Return which entries have an attribute, which may list their indices."""
    stated = variable.attributes[attribute]
    marks = np.full(variable.shape, stated is True)
    if not isinstance(stated, bool) and len(stated):
        marks[tuple(stated)] = True
    return marks


def _box(variable: Any) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = variable.attributes["bounds"] or (-np.inf, np.inf)
    if any(hasattr(side, "variables") for side in (lower, upper)):
        raise ValueError(f"State the bounds of {variable.name()} as constraints, or as numbers.")
    is_boolean = _marks(variable, "boolean")
    lower = np.where(is_boolean | variable.is_nonneg(), np.maximum(lower, 0), lower)
    upper = np.where(is_boolean, np.minimum(upper, 1), upper)
    return lower, np.where(variable.is_nonpos(), np.minimum(upper, 0), upper)


def _atoms(*roots: Any) -> Iterator[Any]:
    """Yield each operation under an objective or a constraint once."""
    seen = set()
    waiting = [argument for root in roots for argument in root.args]
    while waiting:
        node = waiting.pop()
        if node.args and id(node) not in seen:
            seen.add(id(node))
            waiting += [] if _is_plain_constant(node) else node.args
            yield node


def _is_plain_constant(node: Any) -> bool:
    return not (node.variables() or node.parameters())


def _domains(atoms: list[Any]) -> Iterator[Any]:
    """Yield the constraints that CVXPY implies where the same formula in JAX would be finite."""
    for atom in atoms:
        name = type(atom).__name__
        is_whole_power = name.startswith("Power") and atom.p.value % 1 == 0
        if is_whole_power or name == "quad_over_lin":
            limited = atom.args[-1]
            is_implied = len(atom.domain) > sum(len(each.domain) for each in atom.args)
            if is_implied and limited.variables() and not limited.is_nonneg():
                yield limited >= 0


def _paired(name: str, leaves: PyTree, arrays: PyTree) -> dict[int, jax.Array]:
    """Return each leaf's array by its id."""
    listed, structure = jax.tree.flatten(leaves)
    try:
        pairs = list(zip(listed, structure.flatten_up_to(arrays), strict=True))  # type: ignore[attr-defined]
    except ValueError:
        raise ValueError(f"{name} must have the structure that from_cvxpy was given.") from None
    for leaf, array in pairs:
        if np.shape(array) != leaf.shape:
            raise ValueError(f"{leaf.name()} has the shape {leaf.shape}, not {np.shape(array)}.")
    return {leaf.id: jnp.asarray(array, float) for leaf, array in pairs}


class _Evaluator:
    """Evaluates expressions in JAX, and each shared one once, at `known` leaves."""

    def __init__(self, known: dict[int, Any]) -> None:
        self.known = known
        self._done: dict[int, jax.Array] = {}

    def __call__(self, node: Any) -> jax.Array:
        value = self._sparse_or_dense(node)
        return value.toarray() if isinstance(value, SparseMatrix) else value

    def _sparse_or_dense(self, node: Any) -> Any:
        if not node.args or _is_plain_constant(node):
            value = node.value if _is_plain_constant(node) else self.known[node.id]
            return SparseMatrix.of(value) if sp.issparse(value) else jnp.asarray(value, float)
        if id(node) not in self._done:
            name = type(node).__name__
            if name == "MulExpression" and node.args[1].ndim:
                arguments = [self._sparse_or_dense(node.args[0]), self(node.args[1])]
            else:
                arguments = list(map(self, node.args))
            self._done[id(node)] = jnp.reshape(RULES[name](node, *arguments), node.shape)
        return self._done[id(node)]
