"""Writing a program for the platform that it is lowered for, which an export need not share with this machine."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax

from qnvar_jax._core import kernel, lapack
from qnvar_jax._inputs.unstable import MISSING, Primitive, lower_fun, noting_absence, register_lowering, require_parts
from qnvar_jax._math.branching import Form, mapped_axes, written_as


@contextlib.contextmanager
def as_compiled() -> Iterator[None]:
    """Set aside JAX's debugging modes for our own calls: the state holds NaN for "no value yet"."""
    with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        yield


@contextlib.contextmanager
def written_for(is_cpu: bool, is_straight: bool, *, is_whole: bool) -> Iterator[None]:
    """Trace in the form that suits a platform. ``is_whole`` says that XLA will not split the program among devices."""
    require_parts()
    form = Form.SHARED if is_cpu and not is_straight else Form.STRAIGHT
    with written_as(form), kernel.allowed(form is Form.SHARED and is_whole), as_compiled():
        yield


@dataclasses.dataclass(frozen=True, repr=False)
class ByPlatform:
    """A function that is traced only once its platform is known. It has no derivative.

    ``lax.platform_dependent`` would trace every form of the state machine, and take twice as long.

    Attributes:
        function: It must close over no traced value.
        like: A cheap function of the same arguments, with outputs of the same types.
        is_straight: Whether a CPU is to run the accelerators' form too.
        effects: Those of any user's code inside.
    """

    function: Callable[..., Any]
    like: Callable[..., Any]
    is_straight: bool = False
    effects: frozenset[Any] = frozenset()

    def __call__(self, *arguments: Any) -> Any:
        require_parts()
        call = jax.custom_batching.custom_vmap(self._bind)
        call.def_vmap(self._bind_batched)
        return call(*jax.lax.stop_gradient(arguments))

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", "function")

    def _bind(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        traced, outputs = jax.make_jaxpr(self.like, return_shape=True)(*arguments)
        has_x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        bound = _primitive.bind(*leaves, call=self, structure=structure, types=(*traced.out_avals,), has_x64=has_x64)
        return jax.tree.unflatten(jax.tree.structure(outputs), bound)

    def _bind_batched(self, size: int, in_batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        batched = functools.partial(jax.vmap, in_axes=mapped_axes(in_batched), axis_size=size)
        outputs = dataclasses.replace(self, function=batched(self.function), like=batched(self.like))(*arguments)
        return outputs, jax.tree.map(lambda _: True, outputs)


def _lower(
    is_cpu: bool, context: Any, *leaves: Any, call: ByPlatform, structure: Any, has_x64: bool, types: Any
) -> Any:
    axes = getattr(getattr(context, "module_context", None), "axis_context", None)
    is_one_device = getattr(axes, "num_devices", None) == 1
    is_whole = is_one_device or jax.sharding.get_abstract_mesh().are_all_axes_manual

    def flat(*leaves: Any) -> list[Any]:
        with written_for(is_cpu, call.is_straight, is_whole=is_whole):
            return jax.tree.leaves(call.function(*jax.tree.unflatten(structure, leaves)))

    with jax.enable_x64(has_x64):
        return (lapack.lower_unbatched if is_cpu else lower_fun)(flat)(context, *leaves)


@functools.lru_cache(maxsize=64)
def _compiled(**options: Any) -> Callable[..., Any]:
    return as_compiled()(jax.jit(functools.partial(_primitive.bind, **options)))


if not MISSING:
    with noting_absence(MISSING):
        _primitive = Primitive("qnvar_by_platform")
        _primitive.multiple_results = True
        _primitive.def_effectful_abstract_eval(lambda *_, call, types, **__: (types, call.effects))
        _primitive.def_impl(lambda *leaves, **options: _compiled(**options)(*leaves))
        register_lowering(_primitive, functools.partial(_lower, True), platform="cpu")
        register_lowering(_primitive, functools.partial(_lower, False))
