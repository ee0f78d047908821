"""Hide some parts of JAX, and then import the package and call it. Run by test_later_jax.py."""

import importlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax  # noqa: F401  A later optax would do without them, so this one is imported first.
import pytest
from scipy import optimize

MODULES = ["jax.extend", "jax.extend.core", "jax.interpreters.mlir", "jax.experimental.xla_metadata"]
MODULES += ["jax.custom_batching"]
NAMES = [
    *(f"jax.extend.core.{name}" for name in ("ClosedJaxpr", "Jaxpr", "JaxprEqn", "Literal", "Primitive", "Var")),
    *("jax.interpreters.mlir.lower_fun", "jax.interpreters.mlir.register_lowering", "jax.core.eval_jaxpr"),
    *("jax.custom_derivatives.SymbolicZero", "jax.custom_derivatives.zero_from_primal"),
    "jax.custom_batching.custom_vmap",
]
REPLACED = ["jax.core.Tracer"]  # Even the compiled solver does without it.


def hide(part, patch):
    if part == "interfaces":
        patch.setattr("jax.extend.core.Primitive", lambda name: object())
        return
    parent, _, name = part.rpartition(".")
    patch.delattr(importlib.import_module(parent), name, raising=False)
    if part in MODULES:
        patch.setitem(sys.modules, part, None)


def check(qnvar, is_thorough):
    centre = np.array([1.0, 2.0])

    def bowl(x, gain=1.0, key=None):
        return gain * jnp.sum((x - centre) ** 2)

    np.testing.assert_allclose(qnvar.minimize(bowl, np.zeros(2)).x, centre, atol=1e-3)
    compiled = [lambda: qnvar.minimize(bowl, np.zeros(2), compiled=True)]
    if is_thorough:
        centre += 1
        result = qnvar.minimize(bowl, np.zeros(2), (2.0,), key=jax.random.key(0), fixed=[False, True])
        np.testing.assert_allclose([*result.x, result.fun], [2, 0, 18], atol=1e-2)
        np.testing.assert_allclose(qnvar.curve_fit(lambda x, a, b: a * x + b, [0, 1, 2], [1, 3, 5]).x, [2, 1])
        assert qnvar.minimize_blackbox(optimize.rosen, [0.5, 0.5], workers=2).success
        assert optimize.minimize(optimize.rosen, [0.5, 0.5], method=qnvar.scipy_method).success
        solver, optimizer = qnvar.make_solver(np.zeros(2)), qnvar.as_optax()
        compiled += [
            lambda: jax.jit(lambda x0: qnvar.minimize(bowl, x0).x)(np.zeros(2)),
            lambda: jax.grad(lambda gain: qnvar.minimize(lambda x: bowl(x, gain), np.zeros(2)).fun)(1.0),
            lambda: qnvar.minimize_batch(bowl, np.zeros((3, 2))),
            lambda: solver.ask(solver.init(np.zeros(2))),
            lambda: optimizer.update(None, optimizer.init(jnp.zeros(2)), jnp.zeros(2), value_fn=bowl),
        ]
    for call in compiled:
        with pytest.raises(RuntimeError, match=r"lacks: .* It works with JAX 0\.10\.2 to"):
            call()


def main(mode):
    for parts in [MODULES + NAMES + REPLACED] if mode == "together" else [[part] for part in [*NAMES, "interfaces"]]:
        for name in [name for name in sys.modules if name.startswith("qnvar_jax")]:
            del sys.modules[name]
        with pytest.MonkeyPatch.context() as patch:
            for part in reversed(parts):
                hide(part, patch)
            check(importlib.import_module("qnvar_jax"), is_thorough=mode == "together")
        print("checked")


if __name__ == "__main__":
    main(*sys.argv[1:])
