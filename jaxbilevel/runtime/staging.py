"""Traced stages, and drivers that run them either from Python or as one program.

In an eager call a driver is ordinary Python: a stage is interpreted or compiled, as `tiers` says,
only if it is reached, and the call can be watched and stopped between stages. Under a
transformation the same driver is traced whole, with its loops as `lax.while_loop`. So a driver does
no arithmetic of its own.

Compiled code is kept here, not in JAX's caches, so that the least recently used can be freed.
"""

import contextlib
import functools
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxprs_in_params

from jaxbilevel.runtime import stored, tiers
from jaxbilevel.runtime.arrays import in_float64, is_traced
from jaxbilevel.runtime.blas import one_blas_thread
from jaxbilevel.runtime.compat import (
    compiler_options,
    eval_context,
    is_transformed,
)
from jaxbilevel.runtime.context import collector_paused, solver_settings
from jaxbilevel.runtime.executables import Executable
from jaxbilevel.runtime.interpreter import OverBudget, Routine, Unsupported
from jaxbilevel.runtime.monitor import (
    cores,
    current_monitor,
    in_background,
    result_of,
    side_by_side,
)
from jaxbilevel.runtime.platform import is_cpu, platform

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
State = TypeVar("State")

# About twenty solvers. Each kernel takes memory maps, of which Linux allows a process 65,530.
_MOST_EQUATIONS_KEPT = 150_000
_LEAST_WEIGHT = 100  # equations that even an empty program counts for
_LARGEST_BRIEF = 3000  # numbers in a stage's arguments
_LARGEST_INTERPRETED = 1_000_000  # likewise
_TRANSFER_SECONDS = 5e-5  # to make a JAX array of a result
_LONGEST_UNWATCHED = 0.1  # seconds; a longer stage is worth the cost of a thread

_is_driven: ContextVar[bool] = ContextVar("driven", default=False)
_is_dry_run: ContextVar[bool] = ContextVar("dry_run", default=False)


def is_eager(tree: Any = None) -> bool:
    """Say whether work on `tree` can run now. It can under `grad`, once derivatives are stopped."""
    return not is_transformed() or not (is_traced(tree) or is_traced(jax.device_put(np.int32(0))))


def is_concrete() -> bool:
    """Say whether the calling driver holds real numbers."""
    return not _is_dry_run.get() and is_eager()


def _count_equations(jaxpr: Any) -> int:
    inner = (part for equation in jaxpr.eqns for part in jaxprs_in_params(equation.params))
    return len(jaxpr.eqns) + sum(map(_count_equations, inner))


class _Interpreted(NamedTuple):
    """A program for the interpreter, which can be stored."""

    routine: Routine | None  # None if only XLA can run it
    equations: int
    dtypes: list[np.dtype]  # of its arguments
    results: list[tuple[tuple[int, ...], np.dtype]]
    structure: Any  # of its results

    @property
    def shapes(self) -> Any:
        return self.structure.unflatten([jax.ShapeDtypeStruct(*each) for each in self.results])

    @property
    def budget(self) -> float:
        """The seconds of work in one call, beyond which compiling it would have been quicker."""
        return tiers.seconds_to_compile(self.equations)

    @property
    def pays(self) -> bool:
        return self.routine is not None and self.routine.typical_seconds < self.budget


class _Program:
    """One function at one signature."""

    def __init__(self, key: "_Key") -> None:
        staged = key.staged
        structure = key.structure
        static = dict(key.static)

        def flat(*leaves: Any) -> Any:
            with solver_settings():
                return staged.function(*structure.unflatten(leaves), **static)

        flat.__name__ = flat.__qualname__ = staged.function.__name__.strip("_")
        self.jitted: Any = jax.jit(flat)
        self.key = key
        self.weight = _LEAST_WEIGHT
        self.traced: Any = None
        self.interpreted: _Interpreted | None = None
        self.executable: Executable | None = None
        self.history = tiers.History()
        self.dry_runs: set[int | None] = set()  # in the first call, the second, and when compiled
        self.longest = 0.0  # seconds, of a run that was watched
        self.last_used = 0
        self._preparing = threading.RLock()  # instances side by side should trace it only once

    def trace(self, leaves: list[Any]) -> Any:
        with collector_paused():
            traced = self.jitted.trace(*leaves)
        self._weigh(_count_equations(traced.jaxpr) if self.weight == _LEAST_WEIGHT else 0)
        return traced

    def _weigh(self, equations: int) -> None:
        if self.weight == _LEAST_WEIGHT:
            self.weight += equations
            _make_room()

    def _traced_eagerly(self, leaves: list[Any]) -> Any:
        with self._preparing:
            if self.traced is None:
                with eval_context():
                    self.traced = self.trace(leaves)
        return self.traced

    def for_interpreter(self, leaves: list[Any]) -> _Interpreted:
        with self._preparing:
            return self._for_interpreter(leaves)

    def _for_interpreter(self, leaves: list[Any]) -> _Interpreted:
        if self.interpreted is None:
            current_monitor().check_time_to_compile()
            function = self.key.staged.function
            # A stage outside any driver is small, and so as quickly traced as found.
            is_kept = function.__module__.startswith("jaxbilevel.") and _is_driven.get()
            path = stored.path_for(self.key._replace(staged=function)) if is_kept else None
            self.interpreted = (path and stored.load(path)) or self._translated(leaves, path)
            self._weigh(self.interpreted.equations)
        return self.interpreted

    def _translated(self, leaves: list[Any], path: Path | None) -> _Interpreted:
        traced = self._traced_eagerly(leaves)
        results, structure = jax.tree.flatten(traced.out_info)
        try:
            with collector_paused():
                routine = Routine.of(traced.jaxpr)
        except Unsupported:
            routine = None
        interpreted = _Interpreted(
            routine=routine,
            equations=self.weight - _LEAST_WEIGHT,
            dtypes=[own.dtype for own in traced.jaxpr.in_avals],
            results=[(own.shape, own.dtype) for own in results],
            structure=structure,
        )
        if path and routine:
            stored.save(path, interpreted)
        return interpreted

    def prepare(self, leaves: list[Any]) -> Any:
        """Get ready to run in the current tier, and return the shapes of the results."""
        call = tiers.current_call()
        if call and call.number > 1:  # the next call compiles, and should not have to trace too
            self._traced_eagerly(leaves)
        if call and (interpreted := self.for_interpreter(leaves)).pays:
            return interpreted.shapes
        return self.start_compiling(leaves).shapes

    def start_compiling(self, leaves: list[Any]) -> Executable:
        if self.executable is None:
            current_monitor().check_time_to_compile()
            size = sum(math.prod(np.shape(leaf)) for leaf in leaves)
            staged = self.key.staged
            is_brief = not staged.loops and size <= _LARGEST_BRIEF
            options = compiler_options(is_brief, staged.tiled) if is_cpu() else {}
            traced = self._traced_eagerly(leaves)
            with self._preparing, eval_context(), collector_paused():
                self.executable = self.executable or Executable(
                    traced, leaves, self.key.signature, self.key.setting, options
                )
        return self.executable

    def run(self, leaves: list[Any], label: str | None) -> Any:
        if call := tiers.current_call():
            with contextlib.suppress(OverBudget):
                return self._interpret(leaves, label, call)
            call.spent[self] = math.inf
        return self._execute(leaves, label)

    def _interpret(self, leaves: list[Any], label: str | None, call: tiers.Call) -> Any:
        monitor = current_monitor()
        with monitor.compiling():
            interpreted = self.for_interpreter(leaves)
            if not (interpreted.routine and interpreted.pays):
                raise OverBudget
            monitor.report(label)
            monitor.draw()
            if self not in call.spent:
                call.spent[self] = 0.0
                call.compiling += interpreted.budget
            arguments = list(map(np.asarray, leaves, interpreted.dtypes))
            results, work = interpreted.routine.run(
                arguments, interpreted.budget - call.spent[self]
            )
        call.spent[self] += work + _TRANSFER_SECONDS * len(results)
        return interpreted.structure.unflatten(jax.device_put(results))

    def _execute(self, leaves: list[Any], label: str | None) -> Any:
        monitor = current_monitor()
        if self.executable is None or not self.executable.future.done():
            with monitor.compiling():
                result_of(self.start_compiling(leaves).future, is_compiling=True)
        executable = self.start_compiling(leaves)
        monitor.report(label)
        monitor.draw()
        if monitor.is_of_an_instance and executable.must_run_alone:
            with _running_alone:
                return jax.block_until_ready(executable(leaves))
        if 0 < self.longest < _LONGEST_UNWATCHED:
            return executable(leaves)

        @jax.enable_x64(in_float64())
        def finished() -> Any:
            began = time.perf_counter()
            results = jax.block_until_ready(executable(leaves))
            self.longest = max(self.longest, time.perf_counter() - began)
            return results

        with one_blas_thread():
            return result_of(in_background(finished))


class _Key(NamedTuple):
    """All that a traced program depends on."""

    staged: Any
    structure: Any  # of its arguments
    signature: tuple[Any, ...]
    static: tuple[tuple[str, Any], ...]
    setting: tuple[Any, ...]


_programs: dict[_Key, _Program] = {}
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


def _signature(leaves: list[Any]) -> tuple[Any, ...]:
    types: list[Any] = [
        (leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else type(leaf) for leaf in leaves
    ]
    if jax.device_count() > 1 or jax.default_backend() != "cpu":
        places = (
            not is_traced(a) and getattr(a, "committed", False) and a.sharding for a in leaves
        )
        return tuple(zip(types, places, strict=True))
    return tuple(types)


class _Staged(Generic[Arguments, Result]):
    """Positional arguments are pytrees of arrays, and keyword arguments are static."""

    def __init__(
        self,
        function: Callable[Arguments, Result],
        label: str | None,
        drives: bool,
        loops: bool = False,
        tiled: bool = False,
    ):
        self.function = function
        self.label = label
        self.drives = drives
        self.loops = loops
        self.tiled = tiled
        functools.update_wrapper(self, function)

    def _program(self, structure: Any, leaves: list[Any], static: dict[str, Any]) -> _Program:
        setting = (
            in_float64(),
            jax.threefry_partitionable.value,
            platform(),
            jax.default_device.value,
            jax.sharding.get_abstract_mesh(),
        )
        key = _Key(self, structure, _signature(leaves), tuple(static.items()), setting)
        with _lock:
            program = _programs.get(key)
            if program is None:
                program = _programs[key] = _Program(key)
            program.last_used = next(_uses)
        return program

    def __call__(self, *arguments: Arguments.args, **static: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        program = self._program(structure, leaves, static)
        if not is_eager(leaves):
            if program.weight == _LEAST_WEIGHT:
                program.trace(leaves)
            return program.jitted(*leaves)
        call = functools.partial(self.function, *arguments, **static)
        if tiers.is_chosen():
            return self._run(program, leaves, call)
        if not (program.history.is_compiled or _can_interpret(leaves)):
            program.history.is_compiled = True
        with program.history.next_call(leaves):
            return self._run(program, leaves, call)

    def _run(self, program: _Program, leaves: list[Any], call: Callable[[], Result]) -> Result:
        if not self.drives:
            return program.prepare(leaves) if _is_dry_run.get() else program.run(leaves, self.label)
        # A dry run on shapes traces the likely stages, and starts any compiling side by side.
        interpreted = tiers.current_call()
        occasion = min(interpreted.number, 2) if interpreted else None
        with _set(_is_driven):
            if occasion not in program.dry_runs and not _is_dry_run.get():
                with _set(_is_dry_run), current_monitor().compiling(counts=False):
                    call()
                program.dry_runs.add(occasion)
            with one_blas_thread():
                return call()


@contextlib.contextmanager
def _set(flag: ContextVar[bool]) -> Iterator[None]:
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)


def _can_interpret(leaves: list[Any]) -> bool:
    """Say whether the arguments are a few plain numbers, whose results may lie on the host."""
    arrays = [leaf for leaf in leaves if hasattr(leaf, "dtype")]
    is_placed = jax.device_count() > 1 and any(getattr(a, "committed", False) for a in arrays)
    is_plain = all(isinstance(array.dtype, np.dtype) for array in arrays)
    is_small = sum(array.size for array in arrays) <= _LARGEST_INTERPRETED
    return is_cpu() and is_plain and is_small and not is_placed


def stage(
    label: str | None = None, loops: bool = False, tiled: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Compile a function as one program. The progress line shows `label` while it runs.

    Unless it `loops` or has large arguments, optimising it would cost more than it could save.
    One that is `tiled` works on tiles of lanes that fit the cache.
    """
    return lambda function: _Staged(function, label, drives=False, loops=loops, tiled=tiled)


def driver(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function that only calls stages, through `loop` and `when`."""
    return _Staged(function, None, drives=True)


def on_all_cores(function: Any, jobs: list[tuple[Any, ...]], unit: str, **static: Any) -> list[Any]:
    """Return a stage's results, as NumPy arrays, for several sets of arguments of one signature."""
    leaves, structure = jax.tree.flatten(jobs[0])
    monitor = current_monitor()
    monitor.report("compiling")
    program = function._program(structure, leaves, static)
    executable = program.start_compiling(leaves)
    result_of(executable.future)
    workers = cores() if is_cpu() and not executable.must_run_alone else 1

    @jax.enable_x64(in_float64())
    def work(job: int) -> Any:
        monitor.report(f"{unit}, {100 * job // len(jobs)}% done")
        return jax.tree.map(np.asarray, executable(jax.tree.leaves(jobs[job])))

    with one_blas_thread():
        return side_by_side(work, range(len(jobs)), workers)


def loop(
    unfinished: Callable[[State], Any],
    step: Callable[[State], State],
    state: State,
    stoppable: bool = False,
) -> State:
    """Repeat `step` while `unfinished`, which may only pick a flag out of the state.

    Parts of the state may be None until the first step. A `stoppable` loop also ends, after at
    least one step, when the call's time is up.
    """
    if not is_eager(state):
        return lax.while_loop(unfinished, step, _without_blanks(step, state))
    if _is_dry_run.get():
        return step(state)
    steps = 0
    while unfinished(state) and not (stoppable and steps and current_monitor().should_stop()):
        state = step(state)
        steps = steps + 1
    return state


def _without_blanks(step: Callable[[State], State], state: State) -> State:
    """Return `state` with zeros for the parts that are None until `step` has run."""

    def is_blank(part: Any) -> bool:
        return part is None

    def filled(part: Any, shapes: Any) -> Any:
        return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes) if part is None else part

    if not any(map(is_blank, jax.tree.leaves(state, is_blank))):
        return state
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(state)
    return mapped_like(jax.tree.map(filled, state, shapes, is_leaf=is_blank), traced.consts)


@jax.custom_batching.custom_vmap
def mapped_like(state: State, others: Any) -> State:
    """Return `state`, which under `vmap` has an axis throughout if any of the `others` has.

    JAX would otherwise trace a loop again for each round in which the axis spreads through it.
    """
    return state


@mapped_like.def_vmap
def _all_mapped(count: int, are_mapped: Any, state: State, others: Any) -> tuple[State, Any]:
    def widened(leaf: Any, is_mapped: bool) -> jax.Array:
        return leaf if is_mapped else jnp.broadcast_to(leaf, (count, *jnp.shape(leaf)))

    return jax.tree.map(widened, state, are_mapped[0]), jax.tree.map(lambda _: True, state)


def when(flag: Any, step: Callable[[State], State], state: State, likely: bool = False) -> State:
    """Take `step` if `flag` is set. An eager call compiles an unlikely step only if needed."""
    if isinstance(flag, bool):
        return step(state) if flag else state
    if is_eager((flag, state)):
        return step(state) if (likely if _is_dry_run.get() else flag) else state
    state = _without_blanks(step, state)

    def taken() -> State:
        return jax.tree.map(functools.partial(jnp.where, flag), step(state), state)

    # A loop of at most one trip would not do: XLA moves work that it does not vary out of it.
    return lax.cond(in_any_instance(flag), taken, lambda: state)


@jax.custom_batching.custom_vmap
def in_any_instance(flag: jax.Array) -> jax.Array:
    """Return the flag, or under `vmap` whether any is set, so that a branch on it stays one."""
    return flag


@in_any_instance.def_vmap
def _in_any_of_a_batch(_: int, __: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_instance(flags.any()), False


def outside_compiled_code(
    flag: Any, step: Callable[[State], State], state: State
) -> tuple[State, Any]:
    """Take `step` if `flag` is set, unless that would compile it into a larger program.

    Also returns whether the step was due and left out. The step itself sees concrete numbers.
    """
    return (when(flag, step, state), np.False_) if is_eager((flag, state)) else (state, flag)


def pick(flag: Any, chosen: Any, other: Any, join: Callable[..., Any] | None = None) -> Any:
    """Return `chosen` if `flag` is set and else `other`; if the flag is traced, their `join`."""
    if not is_eager(flag):
        where = functools.partial(jnp.where, flag)
        return join(flag, chosen, other) if join else jax.tree.map(where, chosen, other)
    return chosen if _is_dry_run.get() or flag else other


def in_time(flag: Any) -> Any:
    """Return `flag`, but False once the call's time is up."""
    return np.False_ if is_concrete() and flag and current_monitor().should_stop() else flag


def until_next_look(trips: int) -> np.int32:
    """Return the trips of a loop before the clock is read again, which compiled code never does."""
    return np.int32(trips if is_concrete() else np.iinfo(np.int32).max)


def time_ran_out() -> bool:
    """Say whether a loop of this call has stopped for lack of time."""
    return current_monitor().was_stopped_by_time and is_concrete()


def show_best(value: Callable[[], Any]) -> None:
    """Put `value()` on the progress line, if there is one."""
    if current_monitor().shown and is_concrete():
        current_monitor().report(best=float(value()))
