"""The search for the global minimum, from a box alone."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from qnvar_jax._core.result import Result
from qnvar_jax._frontends.blackbox import minimize_blackbox
from qnvar_jax._frontends.minimize import minimize
from qnvar_jax._frontends.multistart import finite_box
from qnvar_jax._frontends.options import HOST_OPTIONS, is_traceable
from qnvar_jax._inputs.bounds import Bounds
from qnvar_jax._inputs.outputs import check_callable
from qnvar_jax._math.arrays import is_eager, is_traced, namespace


def minimize_global(
    fun: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    x0: Any = None,
    max_evals: Any = None,
    key: Array | None = None,
    **options: Any,
) -> Result:
    """Seek the lowest minimum of ``fun(x, *args)`` in a box, by many unconfirmed descents, and confirm the best.

    A function that JAX can trace is run as in `minimize`, under ``jit`` and ``vmap`` too. Any other is run as in
    `minimize_blackbox`, and so is one with an option of that alone, such as ``workers`` or ``log``. Outside ``jit`` the
    result holds NumPy values, in float64 unless the bounds or ``x0`` are float32.

    Args:
        fun: The objective.
        bounds: Finite ones: ``(lower, upper)``, `Bounds`, a dict of pairs, or SciPy's list with a pair for each
            variable. Without ``x0`` they give the structure of ``x``.
        args: Further arguments of ``fun``.
        x0: The first start, by default the middle of the box. It holds the values of any ``fixed`` parameters.
        max_evals: The evaluations to use. Without it, the search stops once 10 independent starts have found the best
            value; or else after 1,000 n evaluations, and three times as many as it took to find that.
        key: It seeds the search, which is otherwise the same each time. If ``fun`` has a parameter ``key``, that gets a
            fresh one at each point.
        **options: Those of `minimize` or `minimize_blackbox`, such as ``loss``, ``constraints``, ``log_scale`` and
            ``integer``.

    Returns:
        The `Result` of a local run at the best point. ``CONVERGED`` says that this is a local minimum, never that it is
        the global one. Its ``descents`` say how often that was found, and ``minima()`` lists the others.
    """
    check_callable(fun)
    bounds = _from_pairs(bounds)
    options = {name: value for name, value in options.items() if value is not None}
    is_plain = is_eager((bounds, args, x0, key, max_evals)) and jax.default_backend() != "tpu"
    if key is not None:
        options.setdefault("seed", _seed_of(key))
    with jax.enable_x64(is_plain or jax.config.jax_enable_x64):  # type: ignore[attr-defined]
        x0 = _middle(bounds, options) if x0 is None else x0
        options |= {"search": "global", "bounds": bounds, "max_evals": max_evals}
        own_key = key if _takes_key(fun) else None
        is_for_host = any(name in options for name in (*HOST_OPTIONS, "vectorized"))
        if (
            is_plain
            and own_key is None
            and (is_for_host or not (options.get("compiled") or is_traceable(fun, x0, args, options)))
        ):
            return minimize_blackbox(
                fun, x0, args, **{name: each for name, each in options.items() if name != "compiled" or each}
            )
        result = minimize(fun, x0, args, key=own_key, **options)
        return (
            jax.tree.map(lambda leaf: np.asarray(leaf)[()] if isinstance(leaf, Array) else leaf, result)
            if is_plain and not is_traced(result)
            else result
        )


def _from_pairs(bounds: Any) -> Any:
    """Turn SciPy's pairs into `Bounds`. Two of them must be in a list, as a tuple of two is ``(lower, upper)``."""
    if isinstance(bounds, np.ndarray | Array):
        return Bounds(*bounds.T) if bounds.ndim == 2 and bounds.shape[1] == 2 != bounds.shape[0] else bounds
    if type(bounds) not in (list, tuple) or not bounds:
        return bounds
    is_two = len(bounds) == 2
    if is_two and type(bounds) is tuple:
        return Bounds(*bounds) if all(type(side) is list for side in bounds) else bounds
    if all((type(pair) in (list, tuple) or not is_two) and np.ndim(pair) == 1 and len(pair) == 2 for pair in bounds):
        return Bounds(*map(list, zip(*bounds, strict=True)))
    return bounds


def _middle(bounds: Any, options: dict[str, Any]) -> Any:
    if "fixed" in options:
        raise ValueError("fixed parameters keep their start, so they need x0. Or give each equal bounds.")
    chart, box = finite_box(bounds, options.get("log_scale"))
    middle = chart.decode(chart.encode(box.lower) / 2 + chart.encode(box.upper) / 2)
    return chart.layout.unflatten(namespace(middle).clip(middle, *box))


def _seed_of(key: Any) -> Any:
    try:
        seed = jax.random.bits(key, dtype=np.uint32)
    except (TypeError, ValueError) as error:
        raise TypeError(f"key must be a JAX random key, but got {key!r}. For a number, pass seed.") from error
    return seed if is_traced(seed) else int(seed)


def _takes_key(fun: Callable[..., Any]) -> bool:
    try:
        return "key" in inspect.signature(fun).parameters
    except ValueError:  # Some built-in functions have no signature.
        return False
