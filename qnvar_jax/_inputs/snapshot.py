"""A cheap record of the Python data that a function can read, to tell whether a trace of it still holds."""

import gc
import sys
import sysconfig
import types
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

MAX_OBJECTS = 1000  # Nearer objects are seen first.
MAX_BYTES = 2**24  # Beyond this much NumPy data, a new trace is cheaper than a checksum.

_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


class Snapshot:
    """Which objects are reachable from a root, and what the NumPy arrays among them hold.

    It follows closures, defaults, containers, attributes, and the globals that the user's own code names.
    """

    def __init__(self, root: Any) -> None:
        self._root = root
        self._objects = list(_reachable(root))  # Holding them keeps their identities from being used again.
        self._arrays = [each for each in self._objects if isinstance(each, np.ndarray)]
        self._checksums = _checksums(self._arrays)

    def is_current(self) -> bool:
        """Return whether nothing has been rebound or changed in place since."""
        is_same = list(map(id, _reachable(self._root))) == list(map(id, self._objects))
        return is_same and self._checksums is not None and self._checksums == _checksums(self._arrays)


def _checksums(arrays: list[np.ndarray]) -> list[tuple[Any, ...]] | None:
    if sum(array.nbytes for array in arrays) > MAX_BYTES:
        return None
    return [(array.shape, array.dtype, zlib.crc32(np.asarray(array).tobytes())) for array in arrays]


def _reachable(root: Any) -> Iterator[Any]:
    """Yield each reference in turn, breadth first."""
    waiting = deque([root])
    seen: set[int] = set()
    while waiting and len(seen) < MAX_OBJECTS:
        yield (value := waiting.popleft())
        if id(value) not in seen:
            seen.add(id(value))
            waiting.extend(_read_through(value))


def _read_through(value: Any) -> Iterable[Any]:
    if isinstance(value, types.FunctionType):
        own = [*(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__]
        is_library = value.__code__.co_filename.startswith(_LIBRARY_FOLDERS)
        return own if is_library else [*own, *_named(value.__globals__, _names(value.__code__), depth=2)]
    if isinstance(value, type):
        return () if _is_library(sys.modules.get(value.__module__)) else [*vars(value).values(), *value.__bases__]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return list(_static_fields(value))
    if isinstance(value, types.ModuleType | jax.Array | np.ndarray):
        return ()
    is_jitted = hasattr(type(value), "trace") and hasattr(type(value), "lower")  # JAX keeps its own trace of those.
    return () if is_jitted else gc.get_referents(value)[:MAX_OBJECTS]


def _static_fields(structure: Any) -> Iterator[Any]:
    """Yield the types of the nodes of a pytree, and what their own classes keep beside the leaves."""
    kind, fields = structure.node_data() or (tuple, None)
    if kind not in (tuple, list, dict):
        yield kind
        yield from fields if type(fields) is tuple else [fields]
    for child in structure.children():
        yield from _static_fields(child)


def _names(code: types.CodeType) -> list[str]:
    """Return the global and attribute names in some code, and in the functions that it defines."""
    inner = (name for each in code.co_consts if isinstance(each, types.CodeType) for name in _names(each))
    return [*code.co_names, *inner]


def _named(namespace: dict[str, Any], names: list[str], depth: int) -> list[Any]:
    """Look the names up in a namespace, and in the user's modules that they lead to."""
    found = [namespace[name] for name in names if name in namespace]
    modules = [each for each in found if depth and isinstance(each, types.ModuleType) and not _is_library(each)]
    return [*found, *(value for module in modules for value in _named(vars(module), names, depth - 1))]


def _is_library(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__ in sys.builtin_module_names:
        return True
    return (vars(module).get("__file__") or "").startswith(_LIBRARY_FOLDERS)
