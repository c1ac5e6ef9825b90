"""Run a method from every start with every penalty, over the cores or over a mesh."""

import functools
from dataclasses import replace
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxbilevel._model.derivatives import DenseDerivatives
from jaxbilevel._model.model import Model, without_derivatives
from jaxbilevel._numerics.lanes import padded_length, tile_width
from jaxbilevel._paper.feasible import feasible_starts
from jaxbilevel._paper.iterate import Ends, iterate, iterate_with_history
from jaxbilevel._paper.methods import Method
from jaxbilevel._paper.system import starting_vectors
from jaxbilevel._runtime.arrays import is_eager, is_traced
from jaxbilevel._runtime.devices import over_devices
from jaxbilevel._runtime.monitor import cores
from jaxbilevel._runtime.platform import is_cpu
from jaxbilevel._runtime.staging import on_all_cores, stage

# In tiles. Each share ends on a tile that is half idle, and Ctrl-C waits for the running ones.
_SMALLEST_SHARE = 2
_LARGEST_SHARE = 128
_ACCELERATOR_SHARE = 4  # its tiles are wide, and a share's results stay on the card until it ends


def run_all(
    model: Model,
    starts: Any,
    multipliers: Any,
    penalties: Any,
    method: Method,
    feasible_start: bool,
    history: bool,
    mesh: Mesh | None,
) -> tuple[Ends, Ends | None]:
    """Return the ends, by penalty and then by start along one axis, and perhaps the paths."""
    # New values of these compile nothing, and may be traced.
    numbers = {"tol": method.tol, "smoothing": method.smoothing}
    numbers = without_derivatives({k: a if is_traced(a) else float(a) for k, a in numbers.items()})
    method = replace(method, tol=1.0, smoothing=0.5)
    if feasible_start:
        starts = _feasible(model, starts)
    static: Any = {"method": method, "history": history, "mesh": mesh}
    arguments = model, starts, multipliers, penalties, numbers
    if mesh is not None or history or len(starts) == 1 or not is_eager(arguments):
        return _run(*arguments, **static)
    unknowns = model.structure.unknowns
    size = _starts_per_share(len(starts), penalties.size, unknowns)
    # Whether a sweep is shared out, and so compiled, must not depend on the number of cores.
    is_small = len(starts) * penalties.size < 2 * _SMALLEST_SHARE * tile_width(unknowns**2)
    if size == len(starts) and (is_small or not is_cpu()):
        return _run(*arguments, **static)

    shares = -(-len(starts) // size)
    rows = np.split(np.minimum(np.arange(shares * size), len(starts) - 1), shares)
    given = jax.tree.map(np.asarray, (starts, multipliers))
    jobs = [(model, *jax.tree.map(itemgetter(own), given), penalties, numbers) for own in rows]

    def joined(*parts: np.ndarray) -> np.ndarray:
        table = np.concatenate([p.reshape(penalties.size, size, *p.shape[1:]) for p in parts], 1)
        return table[:, : len(starts)].reshape(-1, *table.shape[2:])

    return jax.tree.map(joined, *on_all_cores(_run, jobs, "sweeping", **static))


def _starts_per_share(starts: int, penalties: int, unknowns: int) -> int:
    """Return how many starts one call of the compiled program takes."""
    width = tile_width(unknowns**2)
    if not is_cpu():
        return padded_length(starts, max(1, _ACCELERATOR_SHARE * width // penalties))
    tiles = starts * penalties // width
    shares = min(starts, tiles // _SMALLEST_SHARE, max(cores(), tiles // _LARGEST_SHARE))
    return -(-starts // max(1, shares))


@stage("finding feasible starts", loops=True)
def _feasible(model: Model, starts: jax.Array) -> jax.Array:
    return feasible_starts(DenseDerivatives.at(model, jnp.zeros_like(starts[0])), starts)


@stage("sweeping", loops=True, tiled=True)
def _run(
    model: Model,
    starts: jax.Array,
    multipliers: jax.Array | None,
    penalties: jax.Array,
    numbers: dict[str, ArrayLike],
    method: Method,
    history: bool,
    mesh: Mesh | None,
) -> tuple[Ends, Ends | None]:
    if multipliers is None:
        vectors = starting_vectors(
            DenseDerivatives.at(model, jnp.zeros_like(starts[0])), starts.T
        ).T
    else:
        vectors = jnp.concatenate([starts, multipliers], axis=1)
    lanes = jnp.tile(vectors, (penalties.size, 1)), jnp.repeat(penalties, len(starts))
    return over_devices(
        functools.partial(_run_lanes, method, history), (model, numbers), lanes, mesh
    )


def _run_lanes(method: Method, history: bool, shared: Any, lanes: Any) -> tuple[Ends, Ends | None]:
    model, numbers = shared
    derivatives = DenseDerivatives.at(
        model, jnp.zeros(model.structure.n + model.structure.m, lanes[0].dtype)
    )
    arguments: Any = derivatives, replace(method, **numbers), *lanes
    return iterate_with_history(*arguments) if history else (iterate(*arguments), None)
