"""Run a traced program in NumPy, which for small arrays is over before XLA could compile it.

A jaxpr becomes a list of NumPy calls. On the way its inner calls are inlined, constants are
folded, equal operations are merged, and broadcasting is left to the operations that follow.
"""

import functools
import math
import operator
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxbilevel.runtime import rules
from jaxbilevel.runtime.compat import CALLS, CUSTOM_RULES, inner_call
from jaxbilevel.runtime.rules import Function, Shape

# The seconds that a typical core takes for a call of NumPy, for each entry that it touches, for
# each matrix that LAPACK gets, and for an operation that is left to XLA.
_CALL_SECONDS = 2e-6
_ENTRY_SECONDS = 1e-9
_MATRIX_SECONDS = 5e-6
_XLA_SECONDS = 1e-4
_TYPICAL_TRIPS = 10  # of a loop whose length is not known
_UNCHANGING = frozenset({"copy", "copy_p", "optimization_barrier", "stop_gradient"})
_IN_LAPACK = frozenset({"cholesky", "eigh", "lu", "triangular_solve"})


class Unsupported(Exception):
    """The program has effects, or types that NumPy lacks."""


class OverBudget(Exception):
    """The program has run for so long that compiling it is the quicker way."""


class _Budget(threading.local):
    seconds = math.inf

    def spend(self, seconds: float) -> None:
        self.seconds -= seconds
        if self.seconds < 0:
            raise OverBudget


_budget = _Budget()


class _Step(NamedTuple):
    function: Function
    read: Any  # picks the operands from memory: as a tuple, unless there is one
    is_unary: bool
    place: int | slice  # of the results


@dataclass(frozen=True)
class Routine:
    """A jaxpr as a list of NumPy calls.

    Attributes:
        memory: A place for each value, with those of the constants filled. The inputs come first.
        seconds: The work of one run, without that of any loops and branches in it.
        typical_seconds: An estimate of the work with those.
    """

    memory: list[Any]
    steps: list[_Step]
    outputs: list[int]
    seconds: float
    typical_seconds: float

    @classmethod
    def of(cls, jaxpr: Any) -> "Routine":
        return _Builder().build(jaxpr)

    def __call__(self, *inputs: Any) -> list[Any]:
        _budget.spend(self.seconds)
        memory = self.memory.copy()
        memory[: len(inputs)] = inputs
        for function, read, is_unary, place in self.steps:
            memory[place] = function(read(memory)) if is_unary else function(*read(memory))
        return [memory[place] for place in self.outputs]

    def run(self, inputs: Sequence[Any], seconds: float) -> tuple[list[np.ndarray], float]:
        """Return the results and the work that they took, or raise `OverBudget` after so much."""
        _budget.seconds = seconds
        try:
            with np.errstate(all="ignore"):
                results = self(*inputs)
            return list(map(np.array, results)), seconds - _budget.seconds
        finally:
            _budget.seconds = math.inf


def _while(test: Routine, body: Routine, counts: tuple[int, int], *operands: Any) -> list[Any]:
    for_test = operands[: counts[0]]
    for_body = operands[counts[0] : sum(counts)]
    state = list(operands[sum(counts) :])
    while (goes_on := test(*for_test, *state)[0]).any():
        moved = body(*for_body, *state)
        if goes_on.ndim:  # under `vmap`, each instance has its own flag
            flags = (goes_on.reshape(goes_on.shape + (1,) * (a.ndim - goes_on.ndim)) for a in moved)
            moved = list(map(np.where, flags, moved, state))
        state = moved
    return state


def _scan(body: Routine, order: range, fixed: int, carried: int, *operands: Any) -> list[Any]:
    state = list(operands[fixed : fixed + carried])
    rows = {}
    for i in order:
        results = body(*operands[:fixed], *state, *(a[i] for a in operands[fixed + carried :]))
        state = results[:carried]
        rows[i] = results[carried:]
    return state + list(map(np.array, zip(*(rows[i] for i in range(len(order))), strict=True)))


def _switch(branches: Sequence[Routine], index: Any, *operands: Any) -> list[Any]:
    return branches[min(max(int(index), 0), len(branches) - 1)](*operands)


def _by_xla(primitive: Any, params: dict[str, Any], *operands: Any) -> Any:
    results = primitive.bind(*map(np.asarray, operands), **primitive.get_bind_params(params))
    return list(map(np.asarray, results)) if primitive.multiple_results else np.asarray(results)


class _Value(NamedTuple):
    """An array whose memory may hold less than its `shape`, to which it then broadcasts."""

    place: int
    shape: Shape
    dtype: np.dtype
    held: Shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class _Call(NamedTuple):
    function: Function
    operands: tuple[int, ...]
    place: int | slice
    seconds: float
    inner_seconds: float


class _Builder:
    def __init__(self) -> None:
        self.memory: list[Any] = []
        self.calls: list[_Call] = []
        self.known: dict[Any, int] = {}  # the first place of each call's or constant's results
        self.unshaped: dict[int, int] = {}  # for a reshaped array, the place of the original

    def build(self, jaxpr: Any) -> Routine:
        types = [variable.aval for variable in getattr(jaxpr, "jaxpr", jaxpr).invars]
        inputs = [_Value(self._reserve(1), own.shape, _dtype(own), own.shape) for own in types]
        outputs = [self._full(value).place for value in self._splice(jaxpr, inputs)]
        wanted = set(outputs)
        kept = []
        for call in reversed(self.calls):
            at = call.place
            if (
                at in wanted
                if isinstance(at, int)
                else wanted.intersection(range(at.start, at.stop))
            ):
                wanted.update(call.operands)
                kept.append(call)
        steps = [
            _Step(
                call.function,
                operator.itemgetter(*call.operands),
                len(call.operands) == 1,
                call.place,
            )
            for call in reversed(kept)
        ]
        memory = [own if place in wanted else None for place, own in enumerate(self.memory)]
        seconds = _CALL_SECONDS + sum(call.seconds for call in kept)
        typical = seconds + sum(call.inner_seconds for call in kept)
        return Routine(memory, steps, outputs, seconds, typical)

    def _reserve(self, count: int) -> int:
        self.memory += [None] * count
        return len(self.memory) - count

    def _constant(self, number: Any, dtype: np.dtype) -> _Value:
        array = np.asarray(number, dtype)
        key = (dtype, array.tobytes()) if array.ndim == 0 else object()
        if key not in self.known:
            self.known[key] = self._reserve(1)
            self.memory[-1] = array
        return _Value(self.known[key], array.shape, dtype, array.shape)

    def _emit(
        self,
        function: Function,
        operands: Sequence[_Value],
        count: int | None = None,
        seconds: float = _CALL_SECONDS,
        inner_seconds: float = 0.0,
    ) -> int:
        """Add a call, with one result or a list of `count`, and return the place of the first."""
        places = tuple([value.place for value in operands])
        if (first := self.known.get((function, places))) is not None:
            return first
        first = self.known[function, places] = self._reserve(1 if count is None else count)
        place = first if count is None else slice(first, first + count)
        numbers = [self.memory[each] for each in places]
        if not places or (not inner_seconds and all([own is not None for own in numbers])):
            with np.errstate(all="ignore"):
                self.memory[place] = function(*numbers)
        else:
            self.calls.append(_Call(function, places, place, seconds, inner_seconds))
        return first

    def _reshaped(self, value: _Value, held: Shape) -> int:
        if held == value.held:
            return value.place
        source = value._replace(place=self.unshaped.get(value.place, value.place))
        place = self._emit(rules.method("reshape", held), [source], seconds=_CALL_SECONDS / 2)
        self.unshaped[place] = source.place
        return place

    def _full(self, value: _Value) -> _Value:
        """Return the value with all its entries in memory."""
        if value.held == value.shape:
            return value
        if math.prod(value.held) == value.size:
            place = self._reshaped(value, value.shape)
        else:
            fill = rules.bound(rules.filled, value.shape, value.dtype)
            place = self._emit(fill, [value], seconds=_CALL_SECONDS + _ENTRY_SECONDS * value.size)
        return _Value(place, value.shape, value.dtype, value.shape)

    def _splice(self, jaxpr: Any, operands: Sequence[_Value]) -> list[_Value]:
        numbers = getattr(jaxpr, "consts", ())
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        if jaxpr.effects:
            raise Unsupported
        values = dict(zip(jaxpr.invars, operands, strict=True))
        for variable, number in zip(jaxpr.constvars, numbers, strict=True):
            values[variable] = self._constant(number, _dtype(variable.aval))

        def read(atom: Any) -> _Value:
            is_literal = isinstance(atom, Literal)
            return self._constant(atom.val, _dtype(atom.aval)) if is_literal else values[atom]

        for equation in jaxpr.eqns:
            results = self._translate(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _translate(self, equation: Any, operands: list[_Value]) -> Sequence[_Value]:
        name = equation.primitive.name
        params = equation.params
        if (
            name in CALLS
            or name in CUSTOM_RULES
            or name in ("custom_linear_solve", "custom_vmap_call")
        ):
            return self._splice(*inner_call(name, params, operands))
        if name in _UNCHANGING:
            return operands
        types = [variable.aval for variable in equation.outvars]
        if name == "convert_element_type" and operands[0].dtype == types[0].dtype:
            return operands
        if name == "broadcast_in_dim":
            return [self._broadcast(operands[0], types[0].shape, params["broadcast_dimensions"])]
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return [self._reshape(operands[0], types[0].shape)]
        if name == "platform_index":
            return [self._constant(_cpu_index(params["platforms"]), _dtype(types[0]))]
        if name == "cond" and (index := self.memory[operands[0].place]) is not None:
            return self._splice(params["branches"][int(index)], operands[1:])
        if (rule := rules.ENTRYWISE.get(name)) and (function := rule(params, operands)):
            held = _joint_shape(*[value.held for value in operands])
            seconds = _CALL_SECONDS + _ENTRY_SECONDS * math.prod(held)
            place = self._emit(function, operands, seconds=seconds)
            return [_Value(place, types[0].shape, _dtype(types[0]), held)]
        operands = list(map(self._full, operands))
        function, seconds, inner_seconds = _specialised(equation, operands)
        count = len(types) if equation.primitive.multiple_results else None
        first = self._emit(function, operands, count, seconds, inner_seconds)
        return [_Value(first + i, own.shape, _dtype(own), own.shape) for i, own in enumerate(types)]

    def _broadcast(self, value: _Value, shape: Shape, axes: Sequence[int]) -> _Value:
        if list(axes) != sorted(axes):
            raise Unsupported
        lengths = dict(zip(axes[::-1], value.held[::-1], strict=False))
        held = [lengths.get(axis, 1) for axis in range(len(shape))]
        while held and held[0] == 1:
            del held[0]
        return _Value(self._reshaped(value, tuple(held)), shape, value.dtype, tuple(held))

    def _reshape(self, value: _Value, shape: Shape) -> _Value:
        if value.held == ():
            return value._replace(shape=shape)
        if math.prod(value.held) != value.size:
            value = self._full(value)
        return _Value(self._reshaped(value, shape), shape, value.dtype, shape)


@functools.lru_cache(4096)
def _joint_shape(*shapes: Shape) -> Shape:
    return np.broadcast_shapes(*shapes)


def _dtype(own: Any) -> np.dtype:
    dtype = getattr(own, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        raise Unsupported
    return dtype


def _cpu_index(platforms: Sequence[Sequence[str] | None]) -> int:
    return next(place for place, names in enumerate(platforms) if names is None or "cpu" in names)


def _specialised(equation: Any, operands: list[_Value]) -> tuple[Function, float, float]:
    """Return an equation's function, its own work, and that of a typical run of its inner code."""
    name = equation.primitive.name
    params = equation.params
    if name == "while":
        test = Routine.of(params["cond_jaxpr"])
        body = Routine.of(params["body_jaxpr"])
        counts = params["cond_nconsts"], params["body_nconsts"]
        inner = _TYPICAL_TRIPS * (test.typical_seconds + body.typical_seconds)
        return functools.partial(_while, test, body, counts), _CALL_SECONDS, inner
    if name == "cond":
        branches = list(map(Routine.of, params["branches"]))
        inner = min(branch.typical_seconds for branch in branches)
        return functools.partial(_switch, branches), _CALL_SECONDS, inner
    if name == "scan" and params["length"]:
        return _scanning(equation, operands)
    entries = sum(own.size for own in operands)
    seconds = _CALL_SECONDS + _ENTRY_SECONDS * entries * (name != "slice")
    if name in _IN_LAPACK:
        seconds += _MATRIX_SECONDS * math.prod(operands[0].shape[:-2])
    if name in _IN_LAPACK or name == "dot_general":
        seconds += _ENTRY_SECONDS * entries**1.5 / 100
    if name.startswith(("gather", "scatter")):
        seconds *= 20
    if (rule := rules.OTHERS.get(name)) and (function := rule(params, operands)):
        return function, seconds, 0.0
    is_plain = name.startswith(("scatter", "reduce")) or not any(jaxprs_in_params(params))
    if "callback" in name or not is_plain:
        raise Unsupported
    return functools.partial(_by_xla, equation.primitive, params), seconds + _XLA_SECONDS, 0.0


def _scanning(equation: Any, operands: list[_Value]) -> tuple[Function, float, float]:
    jaxpr = equation.params["jaxpr"]
    body = Routine.of(jaxpr)
    order = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]
    # What is scanned over has one more axis outside the body than inside.
    unscanned = sum(a.ndim == b.ndim for a, b in zip(operands, jaxpr.in_avals, strict=True))
    results = zip(equation.outvars, jaxpr.out_avals, strict=True)
    carried = sum(a.aval.ndim == b.ndim for a, b in results)
    function = functools.partial(_scan, body, order, unscanned - carried, carried)
    return function, _CALL_SECONDS, len(order) * body.typical_seconds
