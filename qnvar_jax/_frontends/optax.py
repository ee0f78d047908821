"""The state machine as an optax optimiser."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from qnvar_jax._core.method import Method
from qnvar_jax._core.platform import as_compiled
from qnvar_jax._core.points import objective_of
from qnvar_jax._core.present import present_history
from qnvar_jax._core.result import History, Result
from qnvar_jax._core.rounds import by_platform
from qnvar_jax._core.solver import Solver, bind, with_shapes
from qnvar_jax._core.state import State
from qnvar_jax._core.status import Status
from qnvar_jax._core.trace import Trace
from qnvar_jax._frontends.fingerprint import fingerprint
from qnvar_jax._frontends.monitor import Monitor
from qnvar_jax._frontends.options import flat_start, make_solver
from qnvar_jax._inputs.loss import Quantile
from qnvar_jax._inputs.objective import Objective, trace_at
from qnvar_jax._inputs.outputs import shapes_like
from qnvar_jax._inputs.parameters import searched_start
from qnvar_jax._inputs.settings import UNLIMITED
from qnvar_jax._loops.single import Watch, run_rounds
from qnvar_jax._math.arrays import scalar_like, varying_like
from qnvar_jax._math.box import Box, project
from qnvar_jax._math.branching import when


class OptaxState(NamedTuple):
    """The state of `as_optax`. Inside a chain, read a field with ``optax.tree.get(state, "value")``.

    Attributes:
        value: The loss at the parameters that the last update leads to, on its batch. Before the first it is NaN, or
            infinite under ``jax_debug_nans``.
        converged: Whether the status is ``CONVERGED``.
        status: A `Status`, which is ``RUNNING`` while further updates on this batch may help.
        num_evals: The points that the search has used. Each update checks two more: its start and its end.
        num_steps: The iterations so far.
        history: A `History` if the ``history`` option asked for one, else ``None``.
        position: The flat parameters to which ``value`` belongs.
        digest: A checksum of the objective, its data and the options at the last update.
        machine: The bits of the solver's `State`, unnamed so that each name above is found only once.
        trace: A `Trace` if the ``trace`` option asked for one, else ``None``.
    """

    value: Array
    converged: Array
    status: Array
    num_evals: Array
    num_steps: Array
    history: History | None
    position: Array
    digest: Array
    machine: tuple[Array, ...]
    trace: Trace | None = None


def as_optax(
    fun: Callable[..., Any] | None = None,
    *,
    method: Method | None = None,
    bounds: Any = None,
    max_evals: Any = None,
    max_steps: Any = None,
    ftol: Any = None,
    fatol: Any = None,
    xtol: Any = None,
    scale: Any = None,
    noise: Any = None,
    chunk_size: int | None = None,
    history: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    trace: int | None = None,
    branchless: bool = False,
    loss: str | Quantile | None = None,
    loss_scale: Any = None,
    constraints: Any = None,
    ctol: Any = None,
    residuals_like: Any = None,
    constraints_like: Any = None,
    fixed: Any = None,
    log_scale: Any = None,
    maximize: bool = False,
    has_aux: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Return an optax optimiser that needs the values of the loss and no gradient.

    Call ``update(zeros, state, params, value_fn=loss, **extras)``. It runs one iteration and returns a displacement
    that does not raise the loss. The gradients are ignored, and ``loss(params, ...)`` gets the extras that its
    signature names. If the batch or the parameters have changed since the last update, the curvature is kept and
    every old value is forgotten. Each call traces the loss, so outside ``jit`` it follows whatever that closes over.

    The options are those of `make_solver`, spelled out because ``optax.inject_hyperparams`` reads this signature.
    ``max_evals`` and ``max_steps`` count over all updates, and by default there is no limit. Under ``constraints`` the
    parameters follow the best point, which may raise the loss to become feasible, and the state needs the shapes that a
    bare `Solver` does.

    Args:
        fun: The loss to use when an update gets no ``value_fn``, as with Flax's ``TrainState``.
        callback: Called on the host after each step, as in `minimize`. Once it stops the run, updates on the same
            batch are zero.
        progress: Whether to show a progress bar.
    """
    if fun is not None and not callable(fun):
        raise TypeError(f"fun must be the loss function, but got {fun!r}. as_optax takes no learning rate.")

    def solver_and_point(params: Any) -> tuple[Solver, Array, Array]:
        # Strong types keep a list of scalars a list, as the updates must have the structure of the parameters.
        params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), params)
        solver = make_solver(
            params,
            method=method,
            bounds=bounds,
            max_evals=UNLIMITED if max_evals is None else max_evals,
            max_steps=max_steps,
            ftol=ftol,
            fatol=fatol,
            xtol=xtol,
            scale=scale,
            noise=noise,
            chunk_size=chunk_size,
            history=0 if history is None else history,
            trace=0 if trace is None else trace,
            branchless=branchless,
            loss=loss,
            loss_scale=loss_scale,
            constraints=constraints,
            ctol=ctol,
            residuals_like=residuals_like,
            constraints_like=constraints_like,
            fixed=fixed,
            log_scale=log_scale,
            maximize=maximize,
            has_aux=has_aux,
        )
        return solver, flat_start(solver, params), solver.chart.flatten(params)

    def init(params: Any) -> OptaxState:
        solver, x, flat = solver_and_point(params)
        is_debugging = jax.config.jax_debug_nans  # type: ignore[attr-defined]
        if solver.settings.constraints is None:  # A fit can do without its residuals from one update to the next.
            solver = with_shapes(solver, solver.shapes or shapes_like(solver.reader, 0.0, [], x.dtype))
        with as_compiled():
            return _init(dataclasses.replace(solver, called=None), x, flat, is_debugging)

    def update(
        updates: Any, state: Any, params: Any = None, *, value_fn: Callable[..., Any] | None = None, **extras: Any
    ) -> tuple[Any, OptaxState]:
        function = fun if value_fn is None else value_fn
        if not callable(function):
            raise TypeError(
                "as_optax needs the loss as a function of the parameters. Call "
                "update(zeros, state, params, value_fn=loss), or bind it once with as_optax(loss)."
            )
        if params is None:
            raise ValueError("as_optax needs the parameters. Call update(zeros, state, params, value_fn=loss).")
        solver, x, flat = solver_and_point(params)
        call = bind(solver, _call, (function, _named_by(function, extras)))
        objective, x = trace_at(call, solver.layout, x, None, (solver, state), lifts_numbers=True)
        with as_compiled():
            return _update(
                with_shapes(solver, objective.program.shapes),
                varying_like(flat, x),
                objective,
                varying_like(state, x),
                Monitor(callback, progress),
            )

    return optax.GradientTransformationExtraArgs(init, update)


def _named_by(loss: Callable[..., Any], extras: dict[str, Any]) -> dict[str, Any]:
    """Return the extras that the loss names after its first parameter."""
    parameters = list(inspect.signature(loss).parameters.values())[1:] if extras else []
    names = [each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    return {name: extras[name] for name in names if name in extras}


def _call(params: Any, loss: Callable[..., Any], extras: dict[str, Any]) -> Any:
    return loss(params, **extras)


@functools.partial(jax.jit, static_argnums=3)
def _init(solver: Solver, x: Array, flat: Array, hides_nan: bool) -> OptaxState:
    state = _pack(solver, solver.init_flat(x), flat, scalar_like(x, jnp.nan), scalar_like(x, 0, jnp.uint32))
    return jax.tree.map(lambda leaf: jnp.nan_to_num(leaf, nan=jnp.inf), state) if hides_nan else state


@functools.partial(jax.jit, static_argnames="monitor")
def _update(
    solver: Solver, flat: Array, objective: Objective, old: OptaxState, monitor: Monitor
) -> tuple[Any, OptaxState]:
    iterate = functools.partial(_iterate, monitor.closed().watch(listens=False))
    step, new = by_platform(solver, iterate, lambda _, x, __, old: (x, old), objective)(solver, flat, objective, old)
    return solver.chart.layout.unflatten(step), new


def _iterate(
    watch: Watch | None, solver: Solver, flat: Array, objective: Objective, old: OptaxState
) -> tuple[Array, OptaxState]:
    chart, box = solver.chart, solver.settings.box
    x, bounds = searched_start(chart, flat), box if chart.edges is None else chart.edges[1]

    def step_to(target: Array) -> Array:
        return chart.widen(_displacement(chart.narrow(flat), chart.narrow(chart.decode(target)), bounds), 0)

    def value_at(point: Array) -> Array:
        # The barriers keep XLA from rounding the two uses differently.
        output = jax.lax.optimization_barrier(objective.value(jax.lax.optimization_barrier(point)))
        return objective_of(output, solver.settings)

    # The value alone cannot tell two batches apart: a count of errors is often the same on both.
    digest = fingerprint(str(objective.program.jaxpr), (objective, solver.settings))
    value = value_at(project(x, box))
    is_unchanged = (digest == old.digest) & jnp.all(flat == old.position) & (chart.sign * value == old.value)
    state = when(
        ~is_unchanged, lambda state: solver.restart(state, chart.unflatten(flat)), _load(solver, x, old.machine)
    )
    state = run_rounds(solver, objective, state, None, watch, lambda state: state.num_steps == old.num_steps)

    step = step_to(state.answer.x)
    new_value = value_at(project(searched_start(chart, flat + step), box))
    is_no_worse = (new_value <= value) | (jnp.isnan(value) & ~jnp.isnan(new_value))
    is_no_worse |= solver.settings.constraints is not None  # The way to a feasible point may lead uphill.
    step = jnp.where(is_no_worse, step, step_to(project(x, box)))
    new = _pack(solver, state, flat + step, chart.sign * jnp.where(is_no_worse, new_value, value), digest)
    pairs = zip(new.machine, old.machine, strict=True)
    return step, new._replace(machine=tuple(leaf if leaf.shape == kept.shape else kept for leaf, kept in pairs))


def _load(solver: Solver, x: Array, machine: tuple[Array, ...]) -> State:
    """Return the stored state. It holds no residuals, whose number ``init`` cannot know, so the method does without."""
    blanks, structure = jax.tree.flatten(solver.init_flat(x))
    pairs = zip(machine, blanks, strict=True)
    state = jax.tree.unflatten(
        structure, [bits.view(blank.dtype) if bits.shape == blank.shape else blank for bits, blank in pairs]
    )
    return state._replace(search=solver.method.without_residuals(state.search))


def _displacement(x: Array, target: Array, box: Box | None) -> Array:
    """Return ``target - x``, changed in its last digit where adding it to ``x`` would round out of the box."""
    step = target - x
    overshoot = (x + step) - project(x + step, box)
    return jnp.where(overshoot == 0, step, jnp.nextafter(step, -overshoot * jnp.inf))


def _pack(solver: Solver, state: State, position: Array, value: Array, digest: Array) -> OptaxState:
    return OptaxState(
        value=value,
        converged=state.status == int(Status.CONVERGED),
        status=state.status,
        num_evals=state.num_evals,
        num_steps=state.num_steps,
        history=present_history(solver.chart, solver.summarize(state).history),
        position=position,
        digest=digest,
        machine=tuple(map(_bits, jax.tree.leaves(state))),
        trace=state.trace,
    )


def _bits(leaf: Array) -> Array:
    """Hold floats as integers. The state marks "no value yet" by NaN, at which ``jax_debug_nans`` would stop."""
    return leaf.view(f"int{8 * leaf.dtype.itemsize}") if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
