"""Keeping batched LAPACK calls out of a CPU's program.

Before JAX 0.11.2, such a call hands its matrices to XLA's pool and waits for them from inside that pool. One on every
core is a deadlock. So there we lower each as a loop over single matrices, be it ours or the objective's.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from qnvar_jax._inputs.unstable import lower_fun

_CORE_RANKS = {  # Of the first operand.
    **dict.fromkeys(["cholesky", "eig", "eigh", "hessenberg", "householder_product", "lu", "qr", "schur", "svd"], 2),
    **{"triangular_solve": 2, "tridiagonal": 2, "tridiagonal_solve": 1},
}
_IS_MENDED = jax.__version_info__ >= (0, 11, 2)


def can_deadlock(primitives: frozenset[str]) -> bool:
    """Return whether a program of these operations needs `lower_unbatched`."""
    return not _IS_MENDED and not primitives.isdisjoint(_CORE_RANKS)


def lower_unbatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like ``mlir.lower_fun``, but no LAPACK call inside takes more than one matrix."""
    if _IS_MENDED:
        return lower_fun(function)

    def lower(context: Any, *operands: Any) -> Any:
        usual = context.module_context.lowering_parameters
        primitives = [getattr(jax.lax.linalg, f"{name}_p") for name in _CORE_RANKS]
        rules = tuple((each, functools.partial(_lower_in_turn, each, usual)) for each in primitives)
        return _lower_with(dataclasses.replace(usual, override_lowering_rules=rules), function, context, operands)

    return lower


def _lower_in_turn(primitive: Any, usual: Any, context: Any, *operands: Any, **options: Any) -> Any:
    def in_turn(arrays: tuple[Any, ...]) -> Any:
        is_single = arrays[0].ndim == _CORE_RANKS[primitive.name]
        return primitive.bind(*arrays, **options) if is_single else jax.lax.map(in_turn, arrays)

    return _lower_with(usual, lambda *arrays: jax.tree.leaves(in_turn(arrays)), context, operands)


def _lower_with(parameters: Any, function: Callable[..., Any], context: Any, operands: tuple[Any, ...]) -> Any:
    # The cache of lowered equations knows nothing of the rules in force, so each set of rules has its own.
    module = context.module_context.replace(
        lowering_parameters=parameters, lowering_cache={}, cached_primitive_lowerings={}
    )
    inner = context.replace(module_context=module)
    outputs = lower_fun(function)(inner, *operands)
    context.set_tokens_out(inner.tokens_out)
    return outputs
