"""Compiling a small run, or part of a round, into a single CPU kernel.

XLA makes a kernel of every few operations. A round of a small problem has hundreds, and compiling and launching
them costs far more than the arithmetic. XLA can also emit a whole loop as one native function, and does so for
tiny loops of its own accord; here we ask for that. It cannot emit library calls or large arrays that way and does
not fall back, so we ask only for programs, and versions of XLA, that are known to work.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

from qnvar_jax._inputs.program import equations_of
from qnvar_jax._inputs.unstable import Jaxpr, JaxprEqn
from qnvar_jax._math.branching import Form, written_as

MAX_ELEMENTS = 2500  # From 4,096 on, XLA hands reductions to a library.

_PLAIN_PRIMITIVES = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type broadcast_in_dim cbrt
    ceil clamp concatenate cond convert_element_type copy cos cosh cummax cummin cumprod cumsum custom_jvp_call
    custom_vjp_call custom_vmap_call digamma div dot_general dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp
    exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le le_to lgamma log log1p logistic lt lt_to max min mul
    ne neg not or pad polynomial pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev
    round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt
    square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)
_PLAIN_DTYPES = frozenset(["bool", "int32", "int64", "uint32", "uint64", "float32", "float64"])


_is_allowed = contextvars.ContextVar("is_allowed", default=False)


@contextlib.contextmanager
def allowed(is_allowed: bool) -> Iterator[None]:
    """Say whether the code traced inside is for one CPU device, so that XLA will not shard it."""
    token = _is_allowed.set(is_allowed)
    try:
        yield
    finally:
        _is_allowed.reset(token)


def is_available() -> bool:
    """Return whether the code being traced may hold kernels."""
    return _is_allowed.get() and _marker() is not None


@functools.cache
def _marker() -> Callable[..., Any] | None:
    """Return the experimental function that marks a kernel, if this JAX is a tested one and has it."""
    if jax.__version_info__ >= (0, 13):
        return None
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return None
    return functools.partial(set_xla_metadata, xla_cpu_small_call="true", inlineable="false")


def is_plain(program: Jaxpr) -> bool:
    """Return whether a program is all small arrays and operations that need no library."""
    return all(map(_is_small, program.invars)) and all(map(_is_plain_equation, equations_of(program)))


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a plain function that compiles to one kernel. Under ``vmap`` the kernel runs the lanes in turn."""
    mark = _marker()
    if mark is None or not _is_allowed.get():
        return function
    function = jax.jit(written_as(Form.ALONE)(allowed(False)(function)))  # Under vmap it is not traced again.

    # XLA aborts on an argument that the kernel does not use. So each is also returned, and the three barriers stop
    # JAX and XLA from folding it in as a constant, passing it round the kernel or dropping it.
    @jax.jit
    def using_all(arguments: tuple[Any, ...]) -> Any:
        return function(*arguments), jax.lax.optimization_barrier(arguments)

    @jax.custom_batching.custom_vmap
    def kernel(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(using_all(jax.lax.optimization_barrier(arguments)))
        leaves[0] = mark(leaves[0])
        return jax.lax.optimization_barrier(jax.tree.unflatten(structure, leaves))[0]

    @kernel.def_vmap
    def in_turn(axis_size: int, in_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        (leaves, structure), is_mapped = jax.tree.flatten(arguments), jax.tree.leaves(in_batched)
        mapped, shared = ({i: leaf for i, leaf in enumerate(leaves) if is_mapped[i] == side} for side in (True, False))

        def run_lanes(lanes: dict[int, Any], shared: dict[int, Any]) -> Any:
            def run_lane(lane: dict[int, Any]) -> Any:
                return function(*jax.tree.unflatten(structure, map((lane | shared).get, range(len(leaves)))))

            return jax.lax.map(run_lane, lanes)

        outputs = as_one_kernel(run_lanes)(mapped, shared)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return kernel


def _rank(variable: Any) -> int:
    return variable.aval.ndim


def _is_small(variable: Any) -> bool:
    return 0 < variable.aval.size <= MAX_ELEMENTS and str(variable.aval.dtype) in _PLAIN_DTYPES


def _is_plain_equation(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name not in _PLAIN_PRIMITIVES or not all(map(_is_small, [*equation.invars, *equation.outvars])):
        return False
    if name == "dot_general":  # A product of two matrices goes to a library.
        return sorted(map(_rank, equation.invars)) in ([1, 1], [1, 2]) and _rank(equation.outvars[0]) < 2
    return True
