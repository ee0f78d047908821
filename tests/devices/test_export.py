"""What can be checked of GPUs and TPUs without one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnvar_jax as qnvar
from tests.helpers import METHODS, name_of

MATRIX = np.ones((7, 3), np.float32)


def fun(x):
    return jnp.sum((MATRIX @ x - 1) ** 2)


CONSTRAINTS = [qnvar.Constraint(jnp.sin, upper=0.5), qnvar.LinearConstraint([1, 2, 3], 0)]


@pytest.mark.parametrize("options", [*({"method": method} for method in METHODS), {"constraints": CONSTRAINTS}])
def test_a_float32_batch_lowers_for_accelerators(options):
    def solve(starts):
        return qnvar.multistart(fun, starts, bounds=(-2, 2), block_size=4, chunk_size=3, **options).best.x

    text = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(np.ones((8, 3), np.float32)).mlir_module()
    assert "callback" not in text
    assert "xf64>" not in text  # Python numbers may enter as float64 scalars, and are cast at once.
    assert not any("f64" in line for line in text.splitlines() if "stablehlo.while" in line)
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    of_objective = [line for line in products if re.search("tensor<7x3xf32>", line)]
    assert of_objective
    assert all(("HIGHEST" in line) != (line in of_objective) for line in products)


@pytest.mark.portable
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(("bounds", "most"), [(None, 2), ((-2, 2), 4)])
def test_a_default_export_is_straight_line_code_with_every_start_a_lane(platform, bounds, most):
    solve = jax.jit(lambda starts: qnvar.multistart(fun, starts, bounds=bounds))
    text = jax.export.export(solve, platforms=[platform])(np.ones((1000, 3), np.float32)).mlir_module()
    assert "xla_cpu_small_call" not in text
    assert len(re.findall(r"stablehlo\.(while|case|if)\b", text)) <= most
    assert "tensor<1000x3x3xf32>" in text and "tensor<128x" not in text


@pytest.mark.skipif(jax.__version_info__ >= (0, 11, 2), reason="batched LAPACK calls no longer wait for XLA's pool")
@pytest.mark.parametrize("method", METHODS[:3], ids=name_of)
def test_a_cpu_batch_hands_lapack_one_matrix_at_a_time(method):
    text = (
        jax.jit(lambda starts: qnvar.multistart(fun, starts, method=method))
        .lower(np.ones((8, 3), np.float32))
        .as_text()
    )
    calls = [line for line in text.splitlines() if "custom_call @lapack" in line]
    assert calls and all('num_batch_dims = "0"' in line for line in calls)
