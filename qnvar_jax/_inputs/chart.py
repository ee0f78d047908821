"""The map from the variables that a method searches to the parameters as the user has them."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from qnvar_jax._inputs.carried import Carried
from qnvar_jax._inputs.grid import Grid
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.order import Order
from qnvar_jax._math.arrays import is_traced, namespace
from qnvar_jax._math.box import Box


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chart:
    """Flat parameters are ``x``, and what a method searches are the ``variables``. Either may have leading axes.

    Attributes:
        layout: That of the parameters.
        carried: What else the start holds, if anything.
        free: The places in x of the variables, or None if none is fixed.
        is_log: For each variable, whether it is a logarithm; or None if none is.
        sign: -1 to maximise.
        has_aux: Whether the objective returns a pair, of which the second part is only passed on.
        held: The start, which holds the fixed parameters.
        edges: Where there are logarithms, the bounds of the variables, and those in x.
        grid: That of the searched variables, if any keeps to one.
        order: That in which the start gave its keys.
    """

    layout: Layout = dataclasses.field(metadata={"static": True})
    carried: Carried | None = dataclasses.field(default=None, metadata={"static": True})
    free: tuple[int, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    is_log: tuple[bool, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    sign: int = dataclasses.field(default=1, metadata={"static": True})
    has_aux: bool = dataclasses.field(default=False, metadata={"static": True})
    held: Array | None = None
    edges: tuple[Box, Box] | None = None
    grid: Grid | None = dataclasses.field(default=None, metadata={"static": True})
    order: Order = dataclasses.field(default=Order(), metadata={"static": True})

    @property
    def is_identity(self) -> bool:
        """Whether the variables are the parameters."""
        return self.free is None and self.is_log is None

    @property
    def searched(self) -> Layout:
        """The layout of the variables."""
        if self.is_identity:
            return self.layout
        return Layout(jax.tree.structure(0), ((len(self.free or self.is_log or ()),),), (self.layout.dtype,))

    def flatten(self, tree: Any, batch_dims: int = 0) -> Array:
        """Return x for something like the start."""
        return self.layout.flatten(tree if self.carried is None else self.carried.remove(tree), batch_dims)

    def unflatten(self, x: Array) -> Any:
        """Undo `flatten`."""
        return self.restore(self.layout.unflatten(x))

    def restore(self, tree: Any) -> Any:
        """Put back what the start carries beside its parameters."""
        return tree if self.carried is None else self.carried.restore(tree)

    def with_integers(self, tree: Any) -> Any:
        """Give each leaf of NumPy's that is all integers such a dtype, as a black box gets it."""
        if self.grid is None:
            return tree
        pairs = zip(jax.tree.leaves(tree), self.grid.integer_leaves, strict=True)
        return self.layout.structure.unflatten(
            np.rint(leaf).astype(int) if is_whole else leaf for leaf, is_whole in pairs
        )

    def narrow(self, each: Array) -> Array:
        """Drop the entries of the fixed parameters."""
        return each if self.free is None else each[..., np.array(self.free)]

    def widen(self, each: Array, fill: Any) -> Array:
        """Undo `narrow`."""
        if self.free is None:
            return each
        is_free, xp = np.isin(np.arange(self.layout.size), self.free), namespace((each, fill))
        spread = each[..., np.maximum(np.cumsum(is_free) - 1, 0)]
        return xp.where(
            np.broadcast_to(is_free, spread.shape), spread, xp.broadcast_to(fill, spread.shape).astype(each.dtype)
        )

    def encode(self, x: Array) -> Array:
        """Return the variables. The logarithm of a number that is not positive is -inf."""
        x, xp = self.narrow(x), namespace(x)
        if self.is_log is None:
            return x
        is_log = np.broadcast_to(self.is_log, x.shape)
        is_usable = is_log & (x > 0) & (x < np.inf)
        return xp.where(is_log & (x <= 0), -np.inf, xp.where(is_usable, xp.log(xp.where(is_usable, x, 1)), x))

    def decode(self, variables: Array) -> Array:
        """Return x. A variable on its bound gives exactly the user's bound."""
        if self.is_log is None:
            return self.widen(variables, self.held)
        xp, is_log = namespace((variables, self)), np.broadcast_to(self.is_log, variables.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            x = xp.where(is_log, xp.exp(xp.where(is_log, variables, 0)), variables)
            if self.edges is not None:
                (lower, upper), bounds = jax.tree.map(lambda side: xp.broadcast_to(side, variables.shape), self.edges)
                exact = xp.where(
                    variables <= lower, bounds[0], xp.where(variables >= upper, bounds[1], xp.clip(x, *bounds))
                )
                x = x + jax.lax.stop_gradient(xp.where(x == exact, 0, exact - x)) if is_traced(x) else exact
        return self.widen(x, self.held)

    def stretch(self, variables: Array) -> Array:
        """Return the derivative of each parameter by its variable."""
        xp = namespace(variables)
        if self.is_log is None:
            return xp.ones_like(variables)
        return xp.exp(xp.where(np.broadcast_to(self.is_log, variables.shape), variables, 0))
