"""The default method."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.arrays import scalar_like, select
from qnvar_jax._core.method import Method, Request
from qnvar_jax._math.model import Model, newton_step, update_factor, update_gradient
from qnvar_jax._math.products import dot, matmul, norm


class Search(NamedTuple):
    x: Array
    value: Array
    model: Model
    size: Array
    step: Array
    t: Array
    low: Array
    high: Array
    tries: Array
    fails: Array
    h: Array
    is_probing: Array
    status: Array
    num_steps: Array


@dataclasses.dataclass(frozen=True)
class Sweep(Method):
    def num_probes(self, size):
        return size

    def check_size(self, size):
        pass

    def init(self, x, settings):
        size = jnp.where(x == 0, 1, jnp.abs(x))
        zero, count = scalar_like(x, 0), scalar_like(x, 0, jnp.int32)
        return Search(x, zero + jnp.inf, Model(0 * x, jnp.diag(size)), size, 0 * x, zero, zero, zero + jnp.inf,
                      count, count, zero + jnp.finfo(x.dtype).eps ** 0.4, count > 0, count + 7, count - 1 + 1)

    def restart(self, s, x, settings):
        return self.init(x, settings)._replace(num_steps=s.num_steps)

    def trial(self, s, settings):
        return s.x + s.t * newton_step(s.model)

    def tell_trial(self, s, point, settings):
        g = s.model.gradient
        ratio = (s.value - point.value) / (s.t * dot(g, g))
        is_first = s.t == 0
        low = jnp.where(ratio > 0.9, s.t, s.low)
        high = jnp.where(ratio > 1e-4, s.high, s.t)
        take = is_first | ((ratio > 1e-4) & (ratio <= 0.9)) | (s.tries > 25)
        t = jnp.where(high < jnp.inf, low + (high - low) / 3, 4 * s.t)
        eps = jnp.finfo(t.dtype).eps
        h = jnp.maximum(1e-3 * s.t * norm(g), 3 * jnp.sqrt(eps * jnp.abs(point.value)))
        is_down = is_first | (point.value < s.value)
        fails = jnp.where(is_down, s.fails, s.fails + 1)
        moved = s._replace(step=-s.t * g, h=jnp.where(is_first, s.h, h), x=point.x, value=point.value)
        moved = select(is_down, moved, s._replace(step=0 * g))._replace(
            is_probing=take, fails=fails, status=jnp.where(fails > 1, 0, s.status))
        return select(take, moved, s._replace(t=t, low=low, high=high, tries=s.tries + 1))

    def signs(self, s, settings):
        if settings.box is None:
            return jnp.ones_like(s.x) * s.h
        points = s.x[None, :] + s.h * s.model.factor.T
        out = jnp.any((points > settings.box.upper[None, :]) | (points < settings.box.lower[None, :]), axis=1)
        return jnp.where(out, -s.h, s.h)

    def probes(self, s, settings):
        return Request(s.x[None, :] + self.signs(s, settings)[:, None] * s.model.factor.T, jnp.ones_like(s.x, bool))

    def tell_probes(self, s, values, settings):
        h = self.signs(s, settings)
        model = update_gradient(s.model, (values - s.value) / h - h / 2)
        model = update_factor(model, s.step, model.gradient - s.model.gradient)
        return s._replace(model=model, t=0 * s.t + 1, low=0 * s.t, high=0 * s.t + jnp.inf, tries=0 * s.tries,
                          is_probing=s.tries < 0, num_steps=s.num_steps + (s.t > 0).astype(jnp.int32))

    def derivatives(self, s, x, settings):
        factor = s.model.factor
        return jnp.linalg.solve(factor.T, s.model.gradient), matmul(factor, factor.T)
