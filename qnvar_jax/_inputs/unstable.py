"""The parts of JAX that a later version may lack. Only the compiled solver cannot do without them."""

import contextlib
import importlib
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax

MISSING: list[str] = []


def lack_of(parts: list[str]) -> RuntimeError:
    """Return the error of a compiled call."""
    return RuntimeError(
        f"The compiled solver needs parts of JAX that version {jax.__version__} lacks: {', '.join(parts)}. "
        "It works with JAX 0.10.2 to 0.12: run `pip install 'jax>=0.10.2,<0.13'`, or upgrade qnvar_jax. Meanwhile "
        "minimize_blackbox, AskTell and scipy_method work, as do plain calls of minimize and curve_fit on one problem."
    )


def require_parts() -> None:
    """Raise an error if the solver cannot be compiled."""
    if MISSING:
        raise lack_of(MISSING)


@contextlib.contextmanager
def noting_absence(missing: list[str]) -> Iterator[None]:
    """Count a part as missing if it is there, but has lost a method or an argument that the code inside uses."""
    try:
        yield
    except (AttributeError, TypeError) as error:
        missing.append(f"an interface ({error})")


def _find(module: str, *names: str) -> list[Any]:
    """Return each part, or None. One that is only deprecated still works, and the user can do nothing about that."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        try:
            source = importlib.import_module(module)
        except ImportError:
            source = None
        parts = [getattr(source, name, None) for name in names]
    MISSING.extend(f"{module}.{name}" for name, part in zip(names, parts, strict=True) if part is None)
    return parts


if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var
else:
    ClosedJaxpr, Jaxpr, JaxprEqn = _find("jax.extend.core", "ClosedJaxpr", "Jaxpr", "JaxprEqn")
    Literal, Primitive, Var = _find("jax.extend.core", "Literal", "Primitive", "Var")
(eval_jaxpr,) = _find("jax.core", "eval_jaxpr")
lower_fun, register_lowering = _find("jax.interpreters.mlir", "lower_fun", "register_lowering")
_find("jax.custom_batching", "custom_vmap")  # Only compiled calls use it, where it stands.
SymbolicZero, zero_from_primal = _find("jax.custom_derivatives", "SymbolicZero", "zero_from_primal")
