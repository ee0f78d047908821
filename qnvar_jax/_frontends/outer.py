"""The options that put an outer search round the local runs: ``search``, ``seed``, and a grid."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import Outcome
from qnvar_jax._host.objective import CompiledObjective
from qnvar_jax._host.prelude import Spending
from qnvar_jax._host.run import Run, finished
from qnvar_jax._host.session import as_numpy
from qnvar_jax._inputs.grid import NOT_COMPILED
from qnvar_jax._inputs.settings import static_count
from qnvar_jax._loops.jobs import Bar, Jobs
from qnvar_jax._math.arrays import is_eager, is_traced
from qnvar_jax._searches.grid.search import search_grid
from qnvar_jax._searches.outer import OuterRun
from qnvar_jax._searches.portfolio import compiled
from qnvar_jax._searches.portfolio.on_host import search_box


class Global(NamedTuple):
    """A global search: its seed, and whether the user has given it a budget to use up."""

    seed: Any
    has_budget: bool

    @classmethod
    def of(cls, solver: Solver, search: Any, seed: Any, max_evals: Any) -> "Global | None":
        """Check the options. Return None for a local search."""
        if not (isinstance(search, str) and search in ("local", "global")):
            raise ValueError(f"search must be 'local' or 'global', but got {search!r}.")
        if search == "local":
            if seed is not None:
                raise ValueError("A local search draws no random numbers, so seed needs search='global'.")
            return None
        box, chart = solver.settings.box, solver.chart
        is_finite = (
            np.zeros(solver.layout.size, bool) if box is None else is_traced(box) or np.isfinite(box).all(axis=0)
        )
        for place in np.flatnonzero(~np.asarray(is_finite))[:1]:
            name = chart.layout.describe(place if chart.free is None else chart.free[place])
            raise ValueError(
                f"A global search needs finite bounds, and with log_scale positive ones, but {name} lacks them."
            )
        seed = 0 if seed is None else seed
        return cls(
            seed if is_traced(seed) else np.uint32(static_count(seed, "seed", least=0) % 2**32), max_evals is not None
        )


def run_for(solver: Solver, plan: Global | None, workers: int = 1) -> Callable[..., Any]:
    """Return what makes the run of a `Session`."""
    if plan is not None:
        return functools.partial(OuterRun, functools.partial(search_box, int(plan.seed), plan.has_budget, workers))
    return Run if solver.chart.grid is None else functools.partial(OuterRun, search_grid)


def search_all(jobs: Jobs, plan: Global | None, bar: Bar | None) -> Outcome:
    """Make an outer search for each start of a batch: compiled, or over a grid on the host, one after another."""
    if jobs.solver.chart.grid is None and plan is not None:
        if jobs.solver.history or bar is not None:
            raise ValueError("A compiled global search takes no progress or history.")
        return _search_each_box(jobs, *plan)
    if not is_eager(jobs):
        raise TypeError(NOT_COMPILED)
    solver, results = as_numpy(jax.device_get(jobs.solver)), []
    spending = Spending(None, may_open=False, may_retry=False, may_repeat=jobs.key is None)
    for index, start in enumerate(np.asarray(jobs.starts)):
        row: Any = np.int32(index)
        evaluate = CompiledObjective(jobs.solver, jobs.objective_of(row), jobs.key_of(row))
        results.append(finished(run_for(solver, plan)(solver, start, spending, [], 0), evaluate).result)
        if bar is not None:
            bar.advance(1)
    return Outcome(jax.tree.map(lambda *rows: np.stack(rows), *results), None, None)  # type: ignore[arg-type]


@functools.partial(jax.jit, static_argnums=2)
def _search_each_box(jobs: Jobs, seed: Any, has_budget: bool) -> Outcome:
    def search(index: Any) -> Outcome:
        return compiled.search_box(
            jobs.solver, jobs.objective_of(index), jobs.start_of(index), jobs.key_of(index), seed, has_budget
        )

    return jax.vmap(search)(np.arange(len(jobs.starts), dtype=np.int32))
