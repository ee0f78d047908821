"""The problem sets, in plain NumPy."""

from collections.abc import Callable
from functools import partial

from bench.sets import bounded, cutest, more_wild, nist, nonsmooth
from bench.sets.problem import DATA, Problem

__all__ = ["CUTEST_SETS", "DATA", "SET_NAMES", "Problem", "is_available", "load", "load_one", "why_unavailable"]

_BUILDERS: dict[str, Callable[[], list[Problem]]] = {
    "smooth": partial(more_wild.problems, more_wild.smooth),
    "nondiff": partial(more_wild.problems, more_wild.nondiff),
    "wild3": partial(more_wild.problems, more_wild.wild3),
    "relative_noise": partial(more_wild.problems, more_wild.smooth, relative_noise=1e-3),
    "absolute_noise": partial(more_wild.problems, more_wild.smooth, absolute_noise=1e-3),
    "rounded": partial(more_wild.problems, more_wild.smooth, digits=6),
    "nonsmooth": nonsmooth.problems,
    "rotated": nonsmooth.rotated_problems,
    "bounded": bounded.problems,
    "nist": nist.problems,
}
_CUTEST_BUILDERS: dict[str, Callable[[str], Problem]] = {
    "cutest": cutest.problem,
    "cutest_moved": cutest.moved_problem,
    "cutest_rounded": partial(cutest.problem, digits=6),
    "cutest_noise": partial(cutest.problem, relative_noise=1e-3),
}
CUTEST_SETS = tuple(_CUTEST_BUILDERS)
SET_NAMES = (*_BUILDERS, *CUTEST_SETS)


def why_unavailable(name: str) -> str | None:
    """What keeps a set from loading, if anything. More-Wild and NIST read their tables from ``DATA``."""
    if name in CUTEST_SETS:
        return None if cutest.is_installed() else f"{cutest.PACKAGE}, from the bench extra, is not installed"
    return None if name in ("nonsmooth", "rotated", "bounded") or DATA.is_dir() else f"its data are not in {DATA}"


def is_available(name: str) -> bool:
    """Whether a set can be loaded."""
    return why_unavailable(name) is None


def load(name: str) -> list[Problem]:
    """Build the set of this name, one of ``SET_NAMES``. Every call gives the same problems."""
    if name not in SET_NAMES:
        raise ValueError(f"There is no problem set named {name!r}. Choose from {', '.join(SET_NAMES)}.")
    return list(map(_CUTEST_BUILDERS[name], cutest.NAMES)) if name in CUTEST_SETS else _BUILDERS[name]()


def load_one(set_name: str, problem_name: str) -> Problem:
    """Build one problem of a set, without the others where they are slow to build."""
    if set_name in CUTEST_SETS:
        return _CUTEST_BUILDERS[set_name](problem_name)
    return next(problem for problem in load(set_name) if problem.name == problem_name)
