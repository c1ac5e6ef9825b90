"""Stages, which are jitted functions, and drivers, which call them.

In an eager call a driver is ordinary Python: a stage is compiled only if it is reached, and the
call can be watched and stopped between stages. Under a transformation the same driver is traced
whole, with its loops as `lax.while_loop`. So a driver does no arithmetic of its own.

Compiled code is kept here, not in JAX's caches, so that the least recently used can be freed.
"""

import functools
import itertools
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from jaxbilevel._runtime.arrays import in_float64, is_eager, is_traced
from jaxbilevel._runtime.blas import one_blas_thread
from jaxbilevel._runtime.compat import compiler_options, eval_context, may_deadlock_side_by_side
from jaxbilevel._runtime.context import collector_paused, solver_settings
from jaxbilevel._runtime.dry_run import dry_run, skips_stage, zeros_like
from jaxbilevel._runtime.monitor import (
    cores,
    current_monitor,
    in_background,
    result_of,
    side_by_side,
)
from jaxbilevel._runtime.platform import is_cpu, platform

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# About twenty solvers. Each kernel takes memory maps, of which Linux allows a process 65,530.
_MOST_EQUATIONS_KEPT = 150_000
_LEAST_WEIGHT = 100  # equations that even an empty program counts for
_LARGEST_BRIEF = 3000  # numbers in a stage's arguments
_LONGEST_UNWATCHED = 0.1  # seconds; a longer stage is worth the cost of a thread


def _count_equations(jaxpr: Any) -> int:
    inner = (part for equation in jaxpr.eqns for part in jaxprs_in_params(equation.params))
    return len(jaxpr.eqns) + sum(map(_count_equations, inner))


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if "compile option" not in str(error):  # a later XLA may drop one
            raise
        return lowered.compile()


class _Program:
    """One function at one signature. It compiles and runs where Ctrl-C can leave it behind."""

    def __init__(self, staged: "_Staged[Any, Any]", structure: Any, static: dict[str, Any]) -> None:
        def flat(*leaves: Any) -> Any:
            with solver_settings():
                return staged.function(*structure.unflatten(leaves), **static)

        flat.__name__ = flat.__qualname__ = staged.function.__name__.strip("_")
        self.jitted: Any = jax.jit(flat)
        self.staged = staged
        self.weight = _LEAST_WEIGHT
        self.longest = 0.0  # seconds, of a run that was watched
        self.last_used = 0
        self._compilation: Future[Any] | None = None
        self._shapes: Any = None  # of the results
        self._preparing = threading.RLock()  # instances side by side should trace it only once

    def trace(self, leaves: list[Any]) -> Any:
        with collector_paused():
            traced = self.jitted.trace(*leaves)
        if self.weight == _LEAST_WEIGHT:
            self.weight += _count_equations(traced.jaxpr)
            _make_room()
        return traced

    def compiled(self, leaves: list[Any]) -> Any:
        if self._compilation and self._compilation.done():
            return self._compilation.result()
        with current_monitor().compiling():
            return result_of(self._under_way(leaves))

    def _under_way(self, leaves: list[Any]) -> Future[Any]:
        with self._preparing:
            self._compilation = self._compilation or self._start_compiling(leaves)
        return self._compilation

    def _start_compiling(self, leaves: list[Any]) -> Future[Any]:
        size = sum(math.prod(np.shape(leaf)) for leaf in leaves)
        is_brief = self.staged.is_brief or (not self.staged.loops and size <= _LARGEST_BRIEF)
        options = compiler_options(is_brief, self.staged.tiled) if is_cpu() else {}
        with eval_context(), collector_paused():
            traced = self.trace(leaves)
            self._shapes = traced.out_info
            return in_background(_compile, traced.lower(), options)

    @functools.cached_property
    def must_run_alone(self) -> bool:
        assert self._compilation
        return may_deadlock_side_by_side(self._compilation.result())

    def run(self, leaves: list[Any]) -> Any:
        monitor = current_monitor()
        # Zeros have no device, so later stages would be compiled for the wrong one.
        if skips_stage(self._compilation is None and not any(map(_is_committed, leaves))):
            with monitor.compiling(), dry_run(False):  # a trace must compute its constants
                self._under_way(leaves)
            return zeros_like(self._shapes)
        executable = self.compiled(leaves)
        monitor.report(self.staged.label)
        monitor.draw()
        if monitor.is_of_an_instance and self.must_run_alone:
            with _running_alone:
                return jax.block_until_ready(executable(*leaves))
        if 0 < self.longest < _LONGEST_UNWATCHED:
            return executable(*leaves)

        @jax.enable_x64(in_float64())
        def finished() -> Any:
            began = time.perf_counter()
            results = jax.block_until_ready(executable(*leaves))
            self.longest = max(self.longest, time.perf_counter() - began)
            return results

        with one_blas_thread():
            return result_of(in_background(finished))


_programs: dict[tuple[Any, ...], _Program] = {}
_uses = itertools.count()
_lock = threading.RLock()
_running_alone = threading.Lock()


def _make_room() -> None:
    with _lock:
        excess = sum(program.weight for program in _programs.values()) - _MOST_EQUATIONS_KEPT
        for key, program in sorted(_programs.items(), key=lambda entry: entry[1].last_used)[:-1]:
            if excess <= 0:
                return
            del _programs[key]
            program.jitted.clear_cache()
            excess -= program.weight


def _is_committed(leaf: Any) -> bool:
    return not is_traced(leaf) and getattr(leaf, "committed", False)


def _signature(leaves: list[Any]) -> tuple[Any, ...]:
    types: list[Any] = [
        (leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else type(leaf) for leaf in leaves
    ]
    if jax.device_count() > 1 or jax.default_backend() != "cpu":
        places = (_is_committed(leaf) and leaf.sharding for leaf in leaves)
        return tuple(zip(types, places, strict=True))
    return tuple(types)


class _Staged(Generic[Arguments, Result]):
    """Positional arguments are pytrees of arrays, and keyword arguments are static."""

    def __init__(
        self,
        function: Callable[Arguments, Result],
        label: str | None,
        loops: bool = False,
        tiled: bool = False,
        is_brief: bool = False,
    ):
        self.function = function
        self.label = label
        self.loops = loops
        self.tiled = tiled
        self.is_brief = is_brief
        functools.update_wrapper(self, function)

    def _program(self, structure: Any, leaves: list[Any], static: dict[str, Any]) -> _Program:
        setting = (
            in_float64(),
            jax.threefry_partitionable.value,
            platform(),
            jax.default_device.value,
            jax.sharding.get_abstract_mesh(),
        )
        key = (self, structure, _signature(leaves), tuple(static.items()), setting)
        with _lock:
            program = _programs.get(key)
            if program is None:
                program = _programs[key] = _Program(self, structure, static)
            program.last_used = next(_uses)
        return program

    def __call__(self, *arguments: Arguments.args, **static: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        program = self._program(structure, leaves, static)
        if is_eager(leaves):
            return program.run(leaves)
        if program.weight == _LEAST_WEIGHT:
            program.trace(leaves)
        return program.jitted(*leaves)


def stage(
    label: str | None = None, loops: bool = False, tiled: bool = False, is_brief: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Compile a function as one program. The progress line shows `label` while it runs.

    Unless it `loops` or has large arguments, optimising it would cost more than it could save.
    The same holds if it `is_brief`, whatever its arguments.
    One that is `tiled` works on tiles of lanes that fit the cache.
    """
    return lambda function: _Staged(function, label, loops, tiled, is_brief)


def driver(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function that only calls stages, through `loop` and `when`."""
    whole = _Staged(function, None)

    @functools.wraps(function)
    def drive(*arguments: Arguments.args, **static: Arguments.kwargs) -> Result:
        if not is_eager(arguments):
            return whole(*arguments, **static)
        with one_blas_thread():
            return function(*arguments, **static)

    return drive


def on_all_cores(function: Any, jobs: list[tuple[Any, ...]], unit: str, **static: Any) -> list[Any]:
    """Return a stage's results, as NumPy arrays, for several sets of arguments of one signature."""
    leaves, structure = jax.tree.flatten(jobs[0])
    monitor = current_monitor()
    program = function._program(structure, leaves, static)
    executable = program.compiled(leaves)
    workers = cores() if is_cpu() and not program.must_run_alone else 1

    @jax.enable_x64(in_float64())
    def work(job: int) -> Any:
        monitor.report(f"{unit}, {100 * job // len(jobs)}% done")
        return jax.tree.map(np.asarray, executable(*jax.tree.leaves(jobs[job])))

    with one_blas_thread():
        return side_by_side(work, range(len(jobs)), workers)
