"""The problem sets, in plain NumPy."""

from collections.abc import Callable
from functools import partial

from bench.sets import bounded, more_wild, nist, nonsmooth
from bench.sets.problem import DATA, Problem

__all__ = ["DATA", "SET_NAMES", "Problem", "is_available", "load"]

_BUILDERS: dict[str, Callable[[], list[Problem]]] = {
    "smooth": partial(more_wild.problems, more_wild.smooth),
    "nondiff": partial(more_wild.problems, more_wild.nondiff),
    "wild3": partial(more_wild.problems, more_wild.wild3),
    "relative_noise": partial(more_wild.problems, more_wild.smooth, relative_noise=1e-3),
    "absolute_noise": partial(more_wild.problems, more_wild.smooth, absolute_noise=1e-3),
    "nonsmooth": nonsmooth.problems,
    "rotated": nonsmooth.rotated_problems,
    "bounded": bounded.problems,
    "nist": nist.problems,
}
SET_NAMES = tuple(_BUILDERS)


def is_available(name: str) -> bool:
    """Whether a set can be loaded: More-Wild and NIST read their tables from ``DATA``."""
    return name in ("nonsmooth", "rotated", "bounded") or DATA.is_dir()


def load(name: str) -> list[Problem]:
    """Build the set of this name, one of ``SET_NAMES``. Every call gives the same problems."""
    if name not in _BUILDERS:
        raise ValueError(f"There is no problem set named {name!r}. Choose from {', '.join(SET_NAMES)}.")
    return _BUILDERS[name]()
