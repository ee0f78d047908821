"""Keep every core busy with batches. ``test_hangs.py`` runs this in a process of its own, with a time limit."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import qnvar_jax as qnvar
import tests.conftest  # noqa: F401

CASE, REPEATS = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_num_cpu_devices", os.cpu_count() if "mesh" in CASE else 1)
MESH = jax.make_mesh((jax.device_count(),), ("starts",))
STACK = np.tile(np.eye(40, dtype=np.float32), (8, 1, 1))


def starts(count, size):
    return np.random.default_rng(0).uniform(-2, 2, (count, size)).astype(np.float32)


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def median(x):
    return jnp.median((x - 1) ** 2)


def factorised(x):
    return jnp.sum(jnp.linalg.cholesky(STACK * (1 + bowl(x))))


CALLS = {
    "mesh": lambda: qnvar.multistart(bowl, starts(20_000, 5), mesh=MESH, max_steps=1),
    "threads": lambda: qnvar.multistart(median, starts(256, 20), max_evals=100),
    "mesh_of_factorisations": lambda: qnvar.multistart(factorised, starts(256, 5), mesh=MESH, max_evals=30),
}


def call(_):
    return int(jnp.sum(CALLS[CASE]().runs.num_evals > 0))


call(0)
with ThreadPoolExecutor(1 if "mesh" in CASE else 4) as pool:
    print("returned", sum(count > 0 for count in pool.map(call, range(REPEATS))))
