"""A JAX that lacks the parts which carry no promise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnvar_jax as qnvar
from qnvar_jax._math import arrays
from tests.helpers import run_module


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "count"), [("together", 1), ("in turn", 13)])
def test_uncompiled_calls_work_and_compiled_ones_name_the_versions(mode, count):
    assert run_module("tests.devices.later_jax", mode).count("checked") == count


def test_a_part_that_has_changed_counts_as_missing(monkeypatch):
    def bowl(x):
        return jnp.sum((x - 2) ** 2)

    monkeypatch.setattr("qnvar_jax._inputs.program.Literal", "no longer a class")
    np.testing.assert_allclose(qnvar.minimize(bowl, np.zeros(2)).x, 2)
    with pytest.raises(RuntimeError, match=r"works with JAX 0\.10\.2 to"):
        qnvar.minimize(bowl, np.zeros(2), compiled=True)


def test_the_class_of_tracers_is_found_without_its_name(monkeypatch):
    expected = arrays._tracer_class()
    monkeypatch.delattr(jax.core, "Tracer", raising=False)
    assert arrays._tracer_class() is expected
