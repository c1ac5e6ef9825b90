"""Compile each distinct program once.

A stage is traced again for every model, but many stages see only a model's coefficients, and then
lower to the same text for all models of one shape.
"""

import functools
import hashlib
import itertools
import os
import threading
import weakref
from typing import Any

import jax
import numpy as np

from jaxbilevel.runtime.compat import may_deadlock_side_by_side, program_text, says_all, used_inputs
from jaxbilevel.runtime.monitor import cores, in_background


@functools.cache
def _free_compilers(_process: int) -> threading.Semaphore:
    return threading.Semaphore(cores())


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    with _free_compilers(os.getpid()):
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if "compile option" not in str(error):  # a later XLA may drop one
                raise
            return lowered.compile()


class _Compilation:
    def __init__(
        self, lowered: Any, options: dict[str, Any], leaves: Any, used: list[bool]
    ) -> None:
        self.future = in_background(_compile, lowered, options)
        self.places = np.flatnonzero(used)
        self.blanks = list(map(_blank, leaves))


def _blank(leaf: Any) -> Any:
    """Return a stand-in for an argument that a program ignores, which takes no memory."""
    kind = jax.typeof(leaf)
    return np.broadcast_to(np.zeros((), kind.dtype), kind.shape)


_compilations: weakref.WeakValueDictionary[Any, _Compilation] = weakref.WeakValueDictionary()


class Executable:
    """A traced function of `leaves`, which starts to compile unless its like has.

    `signature` describes each leaf, and `setting` all else that compiled code depends on.
    """

    def __init__(
        self, traced: Any, leaves: list[Any], signature: Any, setting: Any, options: dict[str, Any]
    ) -> None:
        lowered = traced.lower()
        self.used = used_inputs(traced.jaxpr)
        self.shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), lowered.out_info
        )
        self.structure = jax.tree.structure(self.shapes)
        text = program_text(lowered)
        inputs = tuple(itertools.compress(signature, self.used))
        key = hashlib.sha256(text.encode()).digest(), inputs, setting, tuple(options.items())
        can_share = says_all(text, len(inputs))
        can_share &= all(isinstance(jax.typeof(leaf).dtype, np.dtype) for leaf in leaves)  # no keys
        known = _compilations.get(key) if can_share else None
        self.compilation = known or _Compilation(lowered, options, leaves * can_share, self.used)
        self.future = self.compilation.future
        self.is_borrowed = known is not None
        if can_share:
            _compilations[key] = self.compilation

    @functools.cached_property
    def must_run_alone(self) -> bool:
        return may_deadlock_side_by_side(self.future.result())

    def __call__(self, leaves: list[Any]) -> Any:
        if not self.is_borrowed:
            return self.future.result()(*leaves)
        arguments = list(self.compilation.blanks)
        given = itertools.compress(leaves, self.used)
        for place, leaf in zip(self.compilation.places.tolist(), given, strict=True):
            arguments[place] = leaf
        return jax.tree.unflatten(self.structure, jax.tree.leaves(self.future.result()(*arguments)))
