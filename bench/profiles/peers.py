"""The solvers to compare with. Tolerances are tight, so that a run ends on its budget or at rounding level."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from bench.sets import CUTEST_SETS
from bench.sets.problem import Box, Objective, Problem

BARRIER = 1e30  # Stands in for infinity and NaN, which would wreck an interpolation model or a difference quotient.


class Task(NamedTuple):
    """A problem as a peer gets it."""

    fun: Objective
    x0: np.ndarray
    bounds: Box | None
    budget: int
    seed: int
    steps: np.ndarray


def prepare(problem: Problem, fun: Objective, budget: int, seed: int) -> Task:
    """Help a peer as an informed user would: guard its values, scale its variables and size its first steps.

    The first steps are max(1, |x0|_inf), as More and Wild chose, and at most a third of the box. A fit's parameters
    are scaled by their start, and its steps are shorter, so that they do not take a parameter to zero.

    A moved problem is handed over in variables centred on its origin. A peer then takes the same first steps and
    difference steps as on the unmoved problem, and meets only the coarser rounding. Our method gets no such help.
    """
    if origin := problem.origin:
        box = None if problem.bounds is None else (problem.bounds[0] - origin, problem.bounds[1] - origin)
        centred = replace(problem, x0=problem.x0 - origin, bounds=box, origin=0.0)
        return prepare(centred, lambda x: fun(x + origin), budget, seed)

    is_fit = problem.certified is not None
    scale = np.abs(problem.x0) if is_fit else np.ones_like(problem.x0)
    steps = np.full(scale.size, 0.3 if is_fit else max(1.0, np.abs(problem.x0).max()))

    def guarded(x: np.ndarray) -> float:
        value = fun(scale * x)
        return value if value < BARRIER else BARRIER

    bounds = None if problem.bounds is None else (problem.bounds[0] / scale, problem.bounds[1] / scale)
    if bounds is not None:
        steps = np.minimum(steps, (bounds[1] - bounds[0]) / 3)
    return Task(guarded, problem.x0 / scale, bounds, budget, seed, steps)


def _powell(algorithm: str, task: Task) -> None:
    import nlopt

    solver = nlopt.opt(getattr(nlopt, algorithm), task.x0.size)
    solver.set_min_objective(lambda x, _: task.fun(x))
    if task.bounds is not None:
        solver.set_lower_bounds(task.bounds[0])
        solver.set_upper_bounds(task.bounds[1])
    solver.set_initial_step(task.steps)
    solver.set_xtol_rel(1e-15)
    solver.set_maxeval(task.budget)
    try:
        solver.optimize(task.x0)
    except nlopt.RoundoffLimited:
        return  # The usual end under so tight a tolerance.


def _scipy(method: str, task: Task, jac: str | None = None, **options: Any) -> None:
    bounds = None if task.bounds is None else optimize.Bounds(*task.bounds)
    optimize.minimize(task.fun, task.x0, method=method, jac=jac, bounds=bounds, options=options)


def _bfgs(task: Task) -> None:
    _scipy("BFGS", task, jac="2-point", gtol=0, maxiter=task.budget)


def _lbfgsb(task: Task) -> None:
    memory = max(10, 2 * task.x0.size)
    _scipy("L-BFGS-B", task, jac="2-point", ftol=0, gtol=0, maxcor=memory, maxls=50, maxfun=task.budget)


def _nelder_mead(task: Task) -> None:
    """The classic coefficients in few dimensions, where they are faster, and the adaptive ones in more."""
    steps = task.steps
    if task.bounds is not None:
        steps = np.where(task.x0 + steps <= task.bounds[1], steps, -steps)
    simplex = np.vstack([task.x0, task.x0 + np.diag(steps)])
    adaptive = task.x0.size > 5
    _scipy("Nelder-Mead", task, initial_simplex=simplex, adaptive=adaptive, xatol=0, fatol=0, maxfev=task.budget)


def _cobyqa(task: Task) -> None:
    radii = {"initial_tr_radius": task.steps.max(), "final_tr_radius": 1e-13}
    _scipy("COBYQA", task, maxfev=task.budget, maxiter=10 * task.budget, **radii)


def _cma(task: Task) -> None:
    """CMA-ES, with restarts that double the population."""
    import cma

    options = {
        "CMA_stds": task.steps / 3,
        "bounds": [None, None] if task.bounds is None else [side.tolist() for side in task.bounds],
        "maxfevals": task.budget,
        "seed": task.seed,
        "tolfun": 1e-15,
        "tolfunhist": 1e-16,
        "tolx": 1e-14,
        "tolfacupx": np.inf,
        "verbose": -9,
        "verb_log": 0,
    }
    cma.fmin2(task.fun, task.x0, 1.0, options, restarts=9)


def _py_bobyqa(task: Task) -> None:
    """The noisy mode: a full quadratic model, and restarts."""
    import pybobyqa

    np.random.seed(task.seed)
    keep_restarting = {"restarts.max_unsuccessful_restarts": task.budget}
    pybobyqa.solve(
        task.fun, task.x0, maxfun=task.budget, objfun_has_noise=True, user_params=keep_restarting, do_logging=False
    )


def _nomad(task: Task) -> None:
    """The default searches and mesh, which NOMAD scales by the start and the box."""
    import PyNomad

    def blackbox(point: Any) -> bool:
        value = task.fun(np.array([point.get_coord(index) for index in range(point.size())]))
        point.setBBO(repr(value).encode())
        return value < BARRIER

    parameters = ["BB_OUTPUT_TYPE OBJ", f"MAX_BB_EVAL {task.budget}", f"SEED {task.seed}", "DISPLAY_DEGREE 0"]
    for keyword, side in zip(("LOWER_BOUND", "UPPER_BOUND"), task.bounds or (), strict=False):
        entries = " ".join(repr(bound) if np.isfinite(bound) else "-" for bound in side.tolist())
        parameters.append(f"{keyword} ( {entries} )")
    PyNomad.optimize(blackbox, task.x0.tolist(), [], [], parameters)


@dataclass(frozen=True)
class Peer:
    """Another solver, the module that provides it, and the problems that it takes."""

    name: str
    module: str
    solve: Callable[[Task], None]
    takes_bounds: bool = True
    needs_noise: bool = False
    is_fast: bool = True
    too_slow_for: tuple[str, ...] = ()  # The sets on which it is not run.

    @property
    def is_installed(self) -> bool:
        """Whether its module can be imported."""
        return find_spec(self.module) is not None

    def takes(self, problem: Problem) -> bool:
        """Whether the peer is meant for this kind of problem."""
        return (self.takes_bounds or problem.bounds is None) and (problem.is_noisy or not self.needs_noise)


# Fastest first, which is the order in which the cache fills.
PEERS = {
    peer.name: peer
    for peer in (
        Peer("NEWUOA", "nlopt", partial(_powell, "LN_NEWUOA"), takes_bounds=False),
        Peer("BOBYQA", "nlopt", partial(_powell, "LN_BOBYQA")),
        Peer("BFGS", "scipy", _bfgs, takes_bounds=False),
        Peer("L-BFGS-B", "scipy", _lbfgsb),
        Peer("Nelder-Mead", "scipy", _nelder_mead),
        Peer("CMA-ES", "cma", _cma),
        Peer("COBYQA", "scipy", _cobyqa, is_fast=False),
        Peer("Py-BOBYQA", "pybobyqa", _py_bobyqa, needs_noise=True, is_fast=False),
        Peer("NOMAD", "PyNomad", _nomad, is_fast=False, too_slow_for=CUTEST_SETS),
    )
}
