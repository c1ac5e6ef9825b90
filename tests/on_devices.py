"""Run by test_devices.py: alone with several devices, or as `ADDRESS RANK` of two processes."""

import sys

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

import jaxbilevel as jb
from tests.models import FIRST, FREE, close

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    address, rank = sys.argv[1:]
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
mesh = jax.make_mesh((jax.device_count(),), ("lanes",))


def gathered(array):
    return process_allgather(array, tiled=True)


xs, ys = np.random.default_rng(0).uniform(0, 5, (2, 7))
method = jb.GaussNewton(max_steps=6)
alone, shared = (jb.sweep(FIRST, xs, ys, method=method, mesh=m) for m in (None, mesh))
close(gathered(shared.x), alone.x)
close(gathered(shared.status), alone.status)

ps = np.linspace(0.1, 2, 7)


def total(ps):
    x = jb.solve_batch(FREE, 0.0, 0.0, ps, starts=2, mesh=mesh).x
    return x.sum(), x


gradient, x = jax.jit(jax.grad(total, has_aux=True))(ps)
close(gathered(x), 1 / (1 + ps**2))
close(gathered(gradient), -2 * ps / (1 + ps**2) ** 2)
if len(sys.argv) == 1:
    split, six = jax.P("lanes"), ps[:6]
    placed = jax.device_put(six, jax.NamedSharding(mesh, split))

    def stationary(p):
        return jb.find_stationary(FREE, 0.0, 0.0, p).x

    own = jax.shard_map(jax.vmap(jax.grad(stationary)), mesh=mesh, in_specs=split, out_specs=split)
    close(jax.jit(own)(placed), [jax.grad(stationary)(p) for p in six])
    with jax.set_mesh(mesh):
        for call in (jb.sweep, jax.jit(jb.sweep, static_argnums=0)):
            close(call(FREE, placed, placed, 1.0).x, 2 / 3)
print(jax.process_count(), mesh.size)
