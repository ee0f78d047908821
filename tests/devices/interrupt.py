"""Press Ctrl-C during runs that would take long. ``test_hangs.py`` runs this in a process of its own."""

import functools
import os
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np

import qnvar_jax as qnvar
import tests.conftest  # noqa: F401
from qnvar_jax._frontends.monitor import BatchBar

signal.signal(signal.SIGINT, signal.default_int_handler)  # A process in the background may begin without it.
START, STARTS = np.full(3, -1.2), np.full((100_000, 3), -1.2)
STOPPED = int(qnvar.Status.STOPPED)


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def slow_valley(x):
    return valley(x) + 1e-300 * jnp.sum(jnp.sort(jnp.sin(x[0] * jnp.arange(40_000.0))))


def press():
    os.kill(os.getpid(), signal.SIGINT)


def press_soon(run, warm_up=1, seconds=0.2):
    """Compile with a few evaluations, then interrupt a whole run."""
    jax.block_until_ready(run(max_evals=warm_up))
    threading.Timer(seconds, press).start()
    return jax.block_until_ready(run(max_evals=10**9))


def with_callback(compiled):
    steps = []

    def callback(result):
        steps.append(result)
        if len(steps) == 3:
            threading.Thread(target=press).start()
            time.sleep(0.1)

    try:
        result = jax.block_until_ready(compiled(lambda x: qnvar.minimize(slow_valley, x, callback=callback))(START))
        assert result.status == STOPPED and result.fun <= steps[-1].fun
    except KeyboardInterrupt:
        assert compiled is jax.jit  # There Python may hear of it only once the call has returned.
    assert len(steps) <= 4, len(steps)


with_callback(lambda function: function)
with_callback(jax.jit)

result = press_soon(functools.partial(qnvar.minimize, slow_valley, START, progress=True), warm_up=20, seconds=0.5)
assert result.status == STOPPED and result.fun < valley(START)

for fun, starts, width in ((valley, STARTS, None), (slow_valley, STARTS[:100], 1)):
    runs = press_soon(functools.partial(qnvar.minimize_batch, fun, starts, block_size=width), seconds=0.6)
    assert runs.num_evals[0] > 0 and runs.fun[0] <= valley(START), runs[0]
    assert runs.status[-1] == STOPPED and runs.num_evals[-1] == 0 and np.isnan(runs.fun[-1])
    np.testing.assert_array_equal(runs.x[-1], START)

mesh, counts = jax.make_mesh((1,), ("starts",)), []
BatchBar.advance = lambda _, count: counts.append(count) or time.sleep(0.01)
runs = press_soon(functools.partial(qnvar.minimize_batch, valley, STARTS[:1600], mesh=mesh, progress=True))
assert 1600 < sum(counts) < 2 * 1600 and np.asarray(runs.success)[0] and np.asarray(runs.status)[-1] == STOPPED
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
print("stopped")
