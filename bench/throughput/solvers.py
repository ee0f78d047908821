"""Each solver as a function from a batch of starts to the values that it reaches."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import nlopt
import numpy as np
import optax
import optimistix
from evosax.algorithms import CMA_ES

import qnvar_jax as qnvar
from bench.throughput.cases import Case

BUDGET = 500  # Evaluations for a derivative-free peer, in units of n + 1.
MAX_STEPS = 1000  # For a gradient method.


def multistart(case: Case, starts: Any, **options: Any) -> Any:
    """Ours. The whole result is returned, so that none of the work is optimised away."""
    found = qnvar.multistart(case.loss, starts, **options)
    return found.runs.fun, found


def _tolerance(starts: Any) -> float:
    return 1e-8 if starts.dtype == np.float64 else 1e-5


def bfgs_solution(case: Case, x0: Any) -> optimistix.Solution:
    """The BFGS of optimistix from one start, with autodiff gradients."""
    solver = optimistix.BFGS(rtol=_tolerance(x0), atol=_tolerance(x0))
    return optimistix.minimise(lambda x, _: case.loss(x), solver, x0, max_steps=MAX_STEPS, throw=False)


def bfgs(case: Case, starts: Any) -> Any:
    """That BFGS, vmapped."""
    found = jax.vmap(lambda x0: bfgs_solution(case, x0).value)(starts)
    return jax.vmap(case.loss)(found), found


def nelder_mead(case: Case, starts: Any) -> Any:
    """The Nelder-Mead of optimistix. It gets a tuple of scalars, as from a vector its first simplex is flat."""
    solver = optimistix.NelderMead(rtol=_tolerance(starts), atol=_tolerance(starts))
    options = {"max_steps": BUDGET * (case.centre.size + 1), "throw": False}

    def solve(x0: Any) -> Any:
        return jnp.stack(optimistix.minimise(lambda x, _: case.loss(jnp.stack(x)), solver, tuple(x0), **options).value)

    found = jax.vmap(solve)(starts)
    return jax.vmap(case.loss)(found), found


def lbfgs(case: Case, starts: Any) -> Any:
    """The L-BFGS of optax, with autodiff gradients. Having no stopping test, it is told the target."""
    solver, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(case.loss)

    def step(carry: Any) -> Any:
        x, state, _ = carry
        value, grad = value_and_grad(x, state=state)
        update, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=case.loss)
        return x + update, state, value

    def solve(x0: Any) -> Any:
        def goes_on(carry: Any) -> Any:
            count, value = optax.tree.get(carry[1], "count"), optax.tree.get(carry[1], "value")
            is_falling = (value < carry[2]) & (value > case.target(case.loss(x0)))
            return (count == 0) | (is_falling & (count < MAX_STEPS))

        return jax.lax.while_loop(goes_on, step, (x0, solver.init(x0), case.loss(x0)))[0]

    found = jax.vmap(solve)(starts)
    return jax.vmap(case.loss)(found), found


def cma_es(case: Case, starts: Any) -> Any:
    """The CMA-ES of evosax, with the usual population. Having no stopping test, it is told the target."""
    size = case.centre.size
    strategy = CMA_ES(population_size=4 + int(3 * np.log(size)), solution=jnp.zeros(size, starts.dtype))
    params = strategy.default_params.replace(std_init=0.3 * float(np.abs(case.centre).mean()))
    generations = BUDGET * (size + 1) // strategy.population_size

    def solve(x0: Any, key: Any) -> Any:
        def generation(state: Any) -> Any:
            round_key = jax.random.fold_in(key, state.generation_counter)
            population, state = strategy.ask(round_key, state, params)
            return strategy.tell(round_key, population, jax.vmap(case.loss)(population), state, params)[0]

        def goes_on(state: Any) -> Any:
            return (state.best_fitness > case.target(case.loss(x0))) & (state.generation_counter < generations)

        state = jax.lax.while_loop(goes_on, generation, strategy.init(key, x0, params))
        return state.best_fitness, state.best_solution

    return jax.vmap(solve)(starts, jax.random.split(jax.random.key(0), len(starts)))


def newuoa(case: Case, starts: np.ndarray) -> np.ndarray:
    """The NEWUOA of nlopt in a Python loop, with the objective in NumPy."""
    values = []
    for start in starts:
        solver = nlopt.opt(nlopt.LN_NEWUOA, start.size)
        solver.set_min_objective(lambda x, _: float(case.fun(x.astype(starts.dtype), np)))
        solver.set_xtol_rel(_tolerance(starts))
        solver.set_maxeval(BUDGET * (start.size + 1))
        solver.set_maxtime(1)
        with contextlib.suppress(nlopt.RoundoffLimited), np.errstate(all="ignore"):
            solver.optimize(start.astype(float))
        values.append(solver.last_optimum_value())
    return np.array(values)
