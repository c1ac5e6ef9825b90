"""Check the options of the public functions."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh

from jaxbilevel._api.results import Solution
from jaxbilevel._check import PROOF_GAP
from jaxbilevel._engines.options import Options, Starts
from jaxbilevel._follower.certificate import Tolerance
from jaxbilevel._model.limits import check_positive
from jaxbilevel._model.problem import PyTree
from jaxbilevel._paper.methods import Method, check_method
from jaxbilevel._runtime.arrays import array_module, is_float_array, is_traced, working_dtype

PENALTIES = (100.0, 10.0, 1.0, 0.1, 0.01)

AnyStarts = int | tuple[PyTree, PyTree] | Solution | None


def as_options(
    starts: AnyStarts = None,
    key: Any = None,
    method: Method | None = None,
    penalties: Sequence[float] = PENALTIES,
    tol: float | None = None,
    engine: str | None = None,
    time_limit: float | None = None,
    gap: float = PROOF_GAP,
    fresh_starts: int = 0,
) -> Options:
    if is_traced(fresh_starts) or np.ndim(fresh_starts):
        raise TypeError("fresh_starts must be one plain whole number.")
    if fresh_starts != 0:
        check_positive("fresh_starts", fresh_starts, integer=True)
    if is_traced(gap) or np.ndim(gap):
        raise TypeError("gap must be one plain number.")
    if gap != 0:
        check_positive("gap", gap)
    if method is not None:
        check_method(method)
    if is_traced(time_limit) or np.asarray(time_limit).ndim:
        raise TypeError("time_limit must be one plain number of seconds.")
    if time_limit not in (None, np.inf):
        check_positive("time_limit", time_limit)
    given = {
        "starts": starts is not None,
        "fresh_starts": fresh_starts != 0,
        "method": method is not None,
        "penalties": penalties is not PENALTIES,
        "gap": gap != PROOF_GAP,
    }
    return Options(
        given=frozenset(name for name, is_given in given.items() if is_given),
        starts=_as_starts(starts),
        key=key,
        method=method,
        penalties=as_penalties(penalties),
        tolerance=Tolerance.of_solver(tol),
        engine=engine,
        time_limit=None if time_limit is None else float(time_limit),
        gap=float(gap),
        started_by=starts.engine if isinstance(starts, Solution) else None,
        fresh_starts=int(fresh_starts),
    )


def check_fresh_starts(options: Options) -> None:
    if options.fresh_starts and not (options.started_by or isinstance(options.starts, Starts)):
        raise ValueError(
            "fresh_starts are drawn beside given ones, so starts must be a Solution or a pair "
            "(xs, ys). To set the number of drawn starts, pass that number as starts."
        )


def _as_starts(starts: AnyStarts) -> int | Starts | None:
    if isinstance(starts, Solution):
        if np.ndim(starts.status):
            raise ValueError("starts is a batch of solutions. Pass one, or use solve_batch.")
        return jax.tree.map(lambda a: a[None] if is_float_array(a) else a, points_of(starts))
    if isinstance(starts, tuple | list):
        if len(starts) != 2:
            raise ValueError(
                "starts must be a count, a pair (xs, ys) of stacked points, or a Solution."
            )
        return Starts(*starts)
    if starts is not None:
        check_positive("starts", starts, integer=True)
    return None if starts is None else int(starts)


def points_of(solution: Solution) -> Starts:
    """Return a solution as starts. One that failed may hold NaN, and is then as good as none."""

    def finite(leaf: Any) -> Any:
        if not is_float_array(leaf):
            return leaf
        xp = array_module(leaf)
        return xp.where(xp.isfinite(xp.asarray(leaf)), xp.asarray(leaf), 0)

    return jax.tree.map(finite, Starts(solution.x, solution.y, solution.multipliers))


def as_penalties(penalties: Any) -> Any:
    check_positive("penalties (each penalty)", penalties)
    return array_module(penalties).asarray(penalties, working_dtype()).reshape(-1)


def as_smoothing(smoothing: Any) -> Any:
    """Return the weight of the barrier as an array, or None if it is plainly zero."""
    if np.ndim(smoothing):
        raise TypeError("smoothing must be one number.")
    if (
        not is_traced(smoothing)
        and isinstance(smoothing, int | float | np.number | np.ndarray | jax.Array)
        and smoothing == 0
    ):
        return None
    check_positive("smoothing", smoothing)
    return array_module(smoothing).asarray(smoothing, working_dtype())


def check_mesh(mesh: Mesh | None) -> None:
    if mesh is not None and not isinstance(mesh, Mesh | AbstractMesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")


def check_executor(executor: Executor | None, mesh: Mesh | None) -> None:
    if executor is None:
        return
    if hasattr(executor, "get_executor") or not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )
    if mesh is not None:
        raise ValueError("Give executor or mesh, not both: each says where the instances run.")
