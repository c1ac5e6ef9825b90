"""Meshes: split a batch over one, and work under the user's own."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbilevel._runtime.arrays import is_eager, is_float_array, is_traced
from jaxbilevel._runtime.compat import eval_jaxpr, varying_axes
from jaxbilevel._runtime.platform import on_platform_of

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def over_devices(function: Callable[[Any, Any], Any], shared: Any, batch: Any, mesh: Any) -> Any:
    """Return ``function(shared, batch)``, with axis 0 of the batch split over `mesh`."""
    if mesh is None:
        return function(shared, batch)
    ambient = jax.sharding.get_abstract_mesh()
    # Automatic axes let any length be cut.
    mesh = Mesh(mesh.devices, mesh.axis_names) if ambient.empty else ambient
    total = len(jax.tree.leaves(batch)[0])
    padded = np.minimum(np.arange(total + -total % mesh.size), total - 1)
    batch = jax.tree.map(lambda leaf: leaf[padded], batch)
    split = PartitionSpec(mesh.axis_names)
    if mesh.explicit_axes:
        batch = jax.reshard(batch, PartitionSpec(mesh.explicit_axes))
    results = jax.shard_map(
        function, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )(shared, batch)
    results = jax.reshard(results, PartitionSpec()) if mesh.explicit_axes else results
    return jax.tree.map(lambda leaf: leaf[:total], results)


def unsharded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Call it with no array split, since the solvers slice freely, which a split array refuses.

    If it takes a `mesh`, that is by default the one over which its arguments were split. The
    call takes the code path of the device that they are on.
    """
    takes_mesh = "mesh" in inspect.signature(function).parameters

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Result:
        with on_platform_of((arguments, options)):
            return whole(*arguments, **options)

    def whole(*arguments: Any, **options: Any) -> Result:
        ambient = jax.sharding.get_abstract_mesh()
        given = (arguments, options)
        if ambient.empty and not any(map(_is_on_mesh, jax.tree.leaves(given))):
            return function(*arguments, **options)
        if takes_mesh and options.get("mesh") is None:
            options["mesh"] = _mesh_of(given)
        meshes = [jax.typeof(a).sharding.mesh for a in jax.tree.leaves(given) if is_traced(a)]
        meshes = [mesh for mesh in meshes if mesh.explicit_axes]
        with contextlib.ExitStack() as stack:
            leaves_mesh = not ambient.empty and is_eager(given)
            if leaves_mesh:
                stack.enter_context(jax.set_mesh(None))
            elif meshes and ambient.empty:
                stack.enter_context(jax.sharding.use_abstract_mesh(meshes[0]))
            arguments, options = jax.tree.map(_whole, given)
            result = function(*arguments, **options)
        return jax.tree.map(_whole, result) if leaves_mesh else result

    return wrapped


def _sharding(leaf: jax.Array) -> Any:
    return jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding


def _is_on_mesh(leaf: Any) -> bool:
    sharding = _sharding(leaf) if isinstance(leaf, jax.Array) else None
    return isinstance(sharding, NamedSharding) and not sharding.mesh.empty


def _mesh_of(tree: Any) -> Any:
    shardings = map(_sharding, filter(_is_on_mesh, jax.tree.leaves(tree)))
    return next((sharding.mesh for sharding in shardings if any(sharding.spec)), None)


def _whole(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array) or not isinstance(leaf.dtype, np.dtype):
        return leaf
    if not is_traced(leaf) and leaf.is_fully_addressable:
        return np.asarray(leaf) if isinstance(leaf.sharding, NamedSharding) else leaf
    sharding = jax.typeof(leaf).sharding
    if any(sharding.spec) and sharding.mesh.explicit_axes:
        return jax.reshard(leaf, NamedSharding(sharding.mesh, PartitionSpec()))
    return leaf


def on_each_device(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return ``function(*arguments)``, also inside a `shard_map` that tracks which values vary.

    There every loop would have to declare it for every constant. So the function is traced as if
    nothing varied, which changes no number, and its results are then marked as varying.
    """
    axes = {
        axis
        for leaf in jax.tree.leaves(arguments)
        if is_traced(leaf)
        for axis in varying_axes(leaf)
    }
    if not axes:
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    flat = _as_one_call(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), axes)
    return flat(*leaves)


def _as_one_call(function: Callable[..., Any], axes: set[Any]) -> Callable[..., Any]:
    def marked(array: Any) -> Any:
        return lax.pcast(array, tuple(axes - varying_axes(array)), to="varying")

    @jax.custom_jvp
    def call(*leaves: Any) -> Any:
        shapes = [jax.ShapeDtypeStruct(jnp.shape(leaf), jax.typeof(leaf).dtype) for leaf in leaves]
        jaxpr, results = jax.make_jaxpr(jax.jit(function), return_shape=True)(*shapes)
        outputs = eval_jaxpr(jaxpr.jaxpr, jaxpr.consts, *leaves)
        return jax.tree.unflatten(jax.tree.structure(results), map(marked, outputs))

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        """Differentiate by the Jacobian, so that no tangent passes through the mark."""
        varied = [
            i
            for i, t in enumerate(tangents)
            if not isinstance(t, SymbolicZero) and is_float_array(t)
        ]

        def floats(*leaves: Any) -> list[Any]:
            return list(filter(is_float_array, jax.tree.leaves(function(*leaves))))

        blocks = iter(_as_one_call(jax.jacfwd(floats, tuple(varied)), axes)(*primals))

        def change(result: Any) -> Any:
            if not is_float_array(result):
                return SymbolicZero(jax.typeof(result).to_tangent_aval())
            pairs = zip(next(blocks), (tangents[i] for i in varied), strict=True)
            return sum(jnp.tensordot(block, t, t.ndim, precision="highest") for block, t in pairs)

        results = call(*primals)
        return results, jax.tree.map(change, results)

    call.defjvp(rule, symbolic_zeros=True)
    return call
