"""Callbacks and progress bars of compiled runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnvar_jax as qnvar
from qnvar_jax._frontends.monitor import Monitor
from tests.helpers import rosenbrock

START = np.array([-1.2, 1.0])


def test_callback_and_bar_see_every_step_of_every_run(capsys):
    seen = []
    for _ in range(2):
        seen.clear()
        result = qnvar.minimize(rosenbrock, START, callback=seen.append, progress=True)
        assert result.success
        assert [int(each.num_steps) for each in seen] == list(range(1, int(result.num_steps) + 1))
        assert seen[3].fun == pytest.approx(float(rosenbrock(seen[3].x)))
        bar = capsys.readouterr().err
        assert f"steps={result.num_steps}" in bar
        assert bar.endswith("\n")


def test_callback_stops_each_lane_by_itself():
    def run(x0):
        return qnvar.minimize(rosenbrock, x0, callback=lambda result: result.fun < 0.1)

    runs = jax.jit(jax.vmap(run))(jnp.array([START, [0.9, 0.8]]))
    assert np.all(runs.status == int(qnvar.Status.STOPPED))
    assert np.all(runs.fun < 0.1)
    assert runs.num_steps[0] > runs.num_steps[1] == 1


@pytest.mark.parametrize("progress", [False, True])
def test_host_is_called_only_on_request(progress):
    program = jax.make_jaxpr(lambda x0: qnvar.minimize(rosenbrock, x0, progress=progress))(START)
    assert ("callback" in str(program)) == progress


def test_stop_iteration_asks_to_stop():
    assert Monitor(lambda result: next(iter(()))).report(None)


def test_callback_must_be_callable():
    with pytest.raises(TypeError, match="callback must be a function"):
        qnvar.minimize(rosenbrock, START, callback=True)
