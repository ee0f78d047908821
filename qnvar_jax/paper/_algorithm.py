"""Algorithm 1 with the formulas as printed. The corrected ones are in `qnvar_jax._math.variational`."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import gmres
from jax.typing import ArrayLike

from qnvar_jax._math.products import dot, matmul, norm, outer
from qnvar_jax._math.variational import Quadratic, next_nu


class Run(NamedTuple):
    """The outcome of `algorithm1`.

    Attributes:
        x: The last iterate, which need not be the lowest.
        fun: The value at ``x``.
        gradient: The model's ``g``.
        hessian: The model's ``G``.
        has_stopped: Whether ``|g| < tolerance``. It says nothing of the objective's own gradient.
        num_steps: The number of Newton steps.
        num_evals: The number of points evaluated, ``n + 1 + num_steps``.
        iterates: The ``n`` random points, ``x0``, and a row for each allowed step. Unused rows repeat ``x``.
        values: The value at each of those.
    """

    x: Array
    fun: Array
    gradient: Array
    hessian: Array
    has_stopped: Array
    num_steps: Array
    num_evals: Array
    iterates: Array
    values: Array


class _State(NamedTuple):
    iterates: Array
    values: Array
    model: Quadratic
    nu: Array
    num_steps: Array


@partial(jax.jit, static_argnames=("fun", "model", "max_steps"))
def algorithm1(
    fun: Callable[[Array], Array],
    x0: ArrayLike,
    key: Array,
    *,
    model: Literal["simplified", "full"] = "simplified",
    tolerance: float = 1e-8,
    max_steps: int = 500,
    radius: float = 0.1,
) -> Run:
    """Run the paper's Algorithm 1 as printed. It is for study, and it does not minimise.

    Its updates take the slope at the end of each step to be zero, though no line search makes it so. The simplified
    update therefore only projects ``g``: one Newton step later ``g`` is zero, and the run stops wherever it is.
    The full model keeps the printed diagonal blocks ``H1`` and ``H2``, and its ``dG`` is not symmetric. Its update
    meets neither constraint, and its runs tend to wander until ``max_steps`` or to overflow.

    The paper leaves the start open. We take ``n`` random points near ``x0`` and then ``x0`` itself, which makes
    ``n`` steps, with ``G = I`` and the ``g`` of the linear function through those values. The weights are identities.

    Args:
        fun: A JAX function from a vector to a scalar.
        x0: The start, a vector.
        key: The random key for the first points.
        model: ``"simplified"`` for two constraints, or ``"full"`` for ``2 n``, solved by GMRES. The paper gives its
            rule for ``nu`` for the first alone, so the second keeps ``nu = 1``.
        tolerance: The run stops once the model's ``|g|`` is below this, or is NaN. The default suits float64.
        max_steps: The most Newton steps to take.
        radius: The standard deviation of the first points around ``x0``.
    """
    if model not in _UPDATES:
        raise ValueError(f"model must be 'simplified' or 'full', got {model!r}.")
    if max_steps < 0:
        raise ValueError(f"max_steps must not be negative, got {max_steps}.")
    x0 = jnp.asarray(x0)
    if x0.ndim != 1 or x0.size == 0 or not jnp.issubdtype(x0.dtype, jnp.floating):
        raise ValueError(f"x0 must be a vector of floats, got shape {x0.shape} and dtype {x0.dtype}.")
    size = x0.size

    def evaluate(x: Array) -> Array:
        value = jnp.asarray(fun(x), x.dtype)
        if value.shape != ():
            raise ValueError(f"fun must return a scalar, got shape {value.shape}.")
        return value

    def update(state: _State) -> _State:
        steps, rises = (
            jnp.diff(jax.lax.dynamic_slice_in_dim(record, state.num_steps, size + 1), axis=0)
            for record in (state.iterates, state.values)
        )
        quadratic, nu = _UPDATES[model](state.model, steps, rises, state.nu)
        return state._replace(model=quadratic, nu=nu)

    def should_continue(state: _State) -> Array:
        return (norm(state.model.gradient) >= tolerance) & (state.num_steps < max_steps)

    def newton_step(state: _State) -> _State:
        last = size + state.num_steps
        x = state.iterates[last] - jnp.linalg.solve(state.model.hessian, state.model.gradient)
        iterates, values = state.iterates.at[last + 1].set(x), state.values.at[last + 1].set(evaluate(x))
        return update(state._replace(iterates=iterates, values=values, num_steps=state.num_steps + 1))

    scatter = jnp.asarray(radius, x0.dtype) * jax.random.normal(key, (size, size), x0.dtype)
    points = jnp.vstack([x0[None, :] + scatter, x0])
    values = jax.vmap(evaluate)(points)
    state = _State(
        iterates=jnp.pad(points, ((0, max_steps), (0, 0))),
        values=jnp.pad(values, (0, max_steps)),
        model=Quadratic(jnp.linalg.solve(jnp.diff(points, axis=0), jnp.diff(values)), jnp.diag(jnp.ones_like(x0))),
        nu=jnp.ones_like(x0[0]),
        num_steps=jnp.zeros_like(x0[0], dtype=jnp.int32),
    )
    state = jax.lax.while_loop(should_continue, newton_step, update(state))
    rows = jnp.minimum(jnp.arange(size + 1 + max_steps, dtype=jnp.int32), size + state.num_steps)
    iterates, values = state.iterates[rows], state.values[rows]
    return Run(
        x=iterates[-1],
        fun=values[-1],
        gradient=state.model.gradient,
        hessian=state.model.hessian,
        has_stopped=norm(state.model.gradient) < tolerance,
        num_steps=state.num_steps,
        num_evals=size + 1 + state.num_steps,
        iterates=iterates,
        values=values,
    )


def _simplified_update(model: Quadratic, steps: Array, rises: Array, nu: Array) -> tuple[Quadratic, Array]:
    """Apply the two closed forms along the last step, with the printed division by ``nu``."""
    sigma = steps[-1]
    squared_length = dot(sigma, sigma)
    dg = -dot(sigma, model.gradient) / squared_length * sigma
    dh = -(2 * rises[-1] + dot(sigma, matmul(model.hessian, sigma))) / (nu * squared_length**2) * outer(sigma, sigma)
    return Quadratic(model.gradient + dg, model.hessian + dh), next_nu(nu, dot(dg, dg), dot(dh, dh))


def _full_update(model: Quadratic, steps: Array, rises: Array, nu: Array) -> tuple[Quadratic, Array]:
    """Solve the printed system ``[[H1, -2 B], [-H2, 2 D]]`` and apply its one-sided change."""
    offsets = jax.lax.cumsum(steps, reverse=True) - steps  # tau_k - tau_i
    bent = matmul(steps, model.hessian)
    eps = jnp.sum(bent * offsets, axis=1) - matmul(steps, model.gradient)
    back = steps[-1:] - offsets - steps  # x_(i-1) - x_(k-1), along which the old model's gradient is carried.
    rho = 2 * jnp.sum(bent * back, axis=1) - 2 * rises - jnp.sum(bent * steps, axis=1)

    gram = matmul(steps, steps.T)
    b = gram * matmul(steps, offsets.T)
    d = gram * (nu + matmul(offsets, offsets.T))
    h1, h2 = jnp.diag(jnp.sum(gram * gram, axis=1)), jnp.diag(jnp.sum(b, axis=1))
    target = 2 * nu * jnp.concatenate([rho, eps])
    multipliers, _ = gmres(
        jnp.block([[h1, -2 * b], [-h2, 2 * d]]),
        target,
        tol=float(jnp.finfo(target.dtype).eps) ** 0.75,
        restart=target.size,
        maxiter=2,
        solve_method="incremental",
    )
    eta, theta = jnp.split(multipliers, 2)
    dh = matmul(steps.T, eta[:, None] * steps / 2 - theta[:, None] * offsets)
    return Quadratic(model.gradient + matmul(theta, steps), model.hessian + dh), nu


_UPDATES = {"simplified": _simplified_update, "full": _full_update}
