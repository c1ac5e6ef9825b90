"""What games and pessimistic problems share, as calls on a restated problem."""

import functools
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxbilevel.api.results import Solution
from jaxbilevel.model import inputs
from jaxbilevel.model.bounds import fingerprint
from jaxbilevel.model.flatten import Facts
from jaxbilevel.model.problem import Problem, PyTree
from jaxbilevel.reductions.restating import (
    ADDED,
    OWN,
    key_of,
    shared_params,
    with_numbers_in_params,
    with_own,
)
from jaxbilevel.runtime.compat import is_transformed

Made = TypeVar("Made")
_MOST_KEPT = 16  # restatements of one problem
_kept: weakref.WeakKeyDictionary[Problem, dict[Any, Any]] = weakref.WeakKeyDictionary()


class Call(NamedTuple):
    """A call of `solve` or of `solve_batch`, which `run` makes on a plain problem."""

    run: Callable[..., Solution]
    params: PyTree
    options: dict[str, Any]

    @property
    def is_batch(self) -> bool:
        return "in_axes" in self.options

    def read(self, problem: Problem, x: PyTree, y: PyTree) -> tuple[Facts, Any]:
        if self.is_batch:
            return inputs.read_instances(problem, x, y, self.params, self.options["in_axes"])
        return inputs.read(problem, x, y, self.params)

    def solve(self, problem: Problem, x0: PyTree, y0: PyTree, **changes: Any) -> Solution:
        return self.run(problem, x0, y0, self.params, **self.options | changes)


class Family(NamedTuple):
    """The restatements of a `problem` that `make` gives for some numbers, such as scales."""

    problem: Problem
    key: tuple[Any, ...]  # what else they depend on
    make: Callable[[Any], Problem]

    def in_params(self, facts: Facts, numbers: Any) -> tuple[Problem, PyTree]:
        """Return one problem for all numbers, and its params."""
        treedef, example = jax.tree.structure(facts.params), np.zeros(np.shape(numbers)[-1])
        make = functools.partial(with_numbers_in_params, self.make, example, treedef)
        leaves = with_own(shared_params(facts), facts.stacked)
        return kept(self.problem, (*self.key, treedef), make), (leaves, numbers)

    def solve(
        self, call: Call, facts: Facts, numbers: Any, x0: PyTree, y0: PyTree, **changes: Any
    ) -> Solution:
        """Make the call on the member with these numbers; in a batch, on each instance's own."""
        if not call.is_batch:
            problem = kept(self.problem, (*self.key, key_of(numbers)), lambda: self.make(numbers))
            return call.solve(problem, x0, y0, **changes)
        problem, params = self.in_params(facts, numbers)
        in_axes = tuple(None if own is None else 0 for own in facts.stacked), 0
        return call._replace(params=params).solve(problem, x0, y0, in_axes=in_axes, **changes)


def kept(problem: Problem, key: tuple[Any, ...], make: Callable[[], Made]) -> Made:
    """Return `make()`, and the same again for this problem and key, so that it is read once."""
    if is_transformed() or any(part is None for part in key):
        return make()
    known = _kept.setdefault(problem, {})
    key += (fingerprint([level.bounds for level in (problem.leader, *problem.followers.values())]),)
    if key not in known:
        known[key] = make()
        for stale in list(known)[:-_MOST_KEPT]:
            del known[stale]
    return known[key]


def with_own_rows(solution: Solution) -> Solution:
    """Return the solution with the names of the leader's stated constraints alone."""
    is_own = np.array([f"[{ADDED!r}]" not in name for name in solution.leader_rows], bool)
    names = [name.replace(f"[{OWN!r}]", "", 1) for name in solution.leader_rows]
    places = np.append(np.where(is_own, np.cumsum(is_own) - 1, -1), -1).astype(np.int32)
    return replace(
        solution,
        leader_rows=tuple(name for name, flag in zip(names, is_own, strict=True) if flag),
        violated_row=jnp.asarray(places)[solution.violated_row],
    )


def own_part(tree: Any) -> Any:
    """Return the stated part of constraints to which some were added; None if it has none."""
    return tree[OWN] if tree is not None and jax.tree.leaves(tree[OWN]) else None
