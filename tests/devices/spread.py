"""Solve one problem a start over a mesh, and check each answer. ``test_mesh.py`` runs this in processes of its own."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

import qnvar_jax as qnvar
import tests.conftest  # noqa: F401

jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
if sys.argv[1:]:
    address = "127.0.0.1:29500"
    jax.distributed.initialize(address, 2, int(sys.argv[1]), coordinator_bind_address=address)

mesh = jax.make_mesh((4,), ("starts",))
centres = np.random.default_rng(0).uniform(-5, 5, (37, 2))


def solve(starts, centres):
    def fun(x, centre, power):
        return jnp.sum(jnp.abs(x["a"] - centre) ** power)

    return qnvar.multistart(fun, {"a": starts}, (centres.T, 2.0), args_axes=(1, None), bounds=(-4, 4), mesh=mesh)


if sys.argv[1:]:
    found = multihost_utils.process_allgather(solve(np.zeros_like(centres), centres), tiled=True)
else:
    compiled = jax.jit(solve).lower(np.zeros((36, 2)), centres[:36]).compile()
    loops = [line for line in compiled.as_text().splitlines() if "/while" in line]
    assert loops
    assert "xla_cpu_small_call" in compiled.as_text()
    assert not any(name in line for line in loops for name in (" all-reduce", " all-gather", " collective-permute"))
    centres = centres[:36]
    found = compiled(np.zeros_like(centres), centres)
np.testing.assert_allclose(found.runs.x["a"], np.clip(centres, -4, 4), atol=1e-6)
assert found.best.fun == np.min(found.runs.fun)
print("checked", len(centres))
