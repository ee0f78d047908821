"""CMA-ES in the unit cube, with the standard rates of Hansen's tutorial (2016). It only has to settle on one basin.

The population doubles with each run, as in IPOP-CMA-ES. Ours has no negative weights and no stall of the path
(h_sigma). Its step grows by at most a factor e, and the condition of its covariance is at most 1e6. In the tutorial's
symbols, ``mass`` is mu_eff, ``rates`` are c_sigma and c_c, and ``axes`` and ``lengths`` are B and D.
"""

import math
from typing import NamedTuple

from jax import Array

from qnvar_jax._core.method import Request
from qnvar_jax._math.arrays import scalar_like, select
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, matmul, norm, outer
from qnvar_jax._searches.portfolio.draws import mixed, normal, uniform
from qnvar_jax._searches.portfolio.proposals import POLISH_SIZE, Start

FIRST_POPULATION = 3  # Times the usual one. It doubles with each run...
MOST_POPULATION = 24  # ...up to this.
FIRST_STEP = 0.22
LAST_STEP = 1e-3  # A run has settled once no variable varies by more.
SPELL = 20  # Evaluations in one turn, in units of n.


class Evolution(NamedTuple):
    """A run, which goes on a spell at a time.

    Attributes:
        axes: The eigenvectors of the covariance, as columns...
        lengths: ...and the roots of its eigenvalues.
        paths: The evolution paths of the step size and of the covariance.
        record: The lowest value of a generation's lower quartile...
        stale: ...and the generations since.
        left: The evaluations that are left of this spell.
    """

    seed: Array
    population: Array
    mean: Array
    step: Array
    axes: Array
    lengths: Array
    paths: tuple[Array, Array]
    record: Array
    stale: Array
    left: Array

    @classmethod
    def begin(cls, seed: Array, like: Array, population: Array | None = None) -> "Evolution":
        count, zeros = scalar_like(like, 0, xp.int32), xp.zeros_like(like)
        return cls(
            seed=mixed(seed, 0),
            population=count + (FIRST_POPULATION * _usual(like.size) if population is None else population),
            mean=zeros + 0.3 + 0.4 * uniform(seed, like.shape, like.dtype),
            step=scalar_like(like, FIRST_STEP),
            axes=xp.diag(zeros + 1),
            lengths=zeros + 1,
            paths=(zeros, zeros),
            record=scalar_like(like, xp.inf),
            stale=count,
            left=count,
        )

    def resumed(self) -> "Evolution":
        """Begin a spell, and after a run has settled a larger run."""
        population = xp.minimum(2 * self.population, MOST_POPULATION * _usual(self.mean.size))
        run = select(self._has_settled, Evolution.begin(mixed(self.seed, 1), self.mean, population), self)
        return run._replace(left=0 * self.left + SPELL * self.mean.size)

    @property
    def goes_on(self) -> Array:
        return (self.left > 0) & ~self._has_settled

    @property
    def start(self) -> Start:
        return Start(xp.clip(self.mean, 0, 1), xp.full_like(self.step, POLISH_SIZE), self._has_settled)

    def ask(self) -> Request:
        moves = self._moves()[1]
        return Request(
            xp.clip(self.mean[None, :] + self.step * moves, 0, 1),
            xp.arange(len(moves), dtype=xp.int32) < self.population,
        )

    def tell(self, points: Array, values: Array) -> "Evolution":
        """Rank the points, with a penalty for how far the box has held them back, and move towards the better half."""
        size, (whitened, moves) = self.mean.size, self._moves()
        index, parents = xp.arange(len(moves), dtype=xp.int32), self.population // 2
        ordered, outside = xp.sort(values), (self.mean[None, :] - points) / self.step + moves
        spread = xp.nan_to_num(ordered[parents] - ordered[parents // 4], nan=0, posinf=0)
        order = xp.argsort(
            xp.where(
                index < self.population, values + spread * xp.sum(outside**2, axis=1) / xp.mean(self.lengths**2), xp.inf
            )
        )
        weights = xp.maximum(xp.log((parents.astype(moves.dtype) + 0.5) / (index + 1).astype(moves.dtype)), 0)
        weights, whitened, moves = weights / xp.sum(weights), whitened[order], moves[order]
        mass, move = 1 / dot(weights, weights), matmul(weights, moves)
        rates = (mass + 2) / (size + mass + 5), (4 + mass / size) / (size + 4 + 2 * mass / size)
        shifts = matmul(self.axes, matmul(weights, whitened)), move
        paths = [
            (1 - c) * path + xp.sqrt(c * (2 - c) * mass) * shift
            for c, path, shift in zip(rates, self.paths, shifts, strict=True)
        ]
        rank_one = 2 / ((size + 1.3) ** 2 + mass)
        rank_mu = xp.minimum(1 - rank_one, 2 * (mass - 1.75 + 1 / mass) / ((size + 2) ** 2 + mass))
        covariance = (1 - rank_one - rank_mu) * matmul(self.axes * self.lengths[None, :] ** 2, self.axes.T)
        covariance += rank_one * outer(paths[1], paths[1]) + rank_mu * matmul(moves.T * weights[None, :], moves)
        variances, axes = xp.eigh(covariance)
        damping = 1 + rates[0] + 2 * xp.maximum(xp.sqrt((mass - 1) / (size + 1)) - 1, 0)
        growth = xp.exp(xp.minimum(rates[0] / damping * (norm(paths[0]) / math.sqrt(size - 0.45) - 1), 1))
        level = ordered[parents // 2]
        return self._replace(
            seed=mixed(self.seed, 0),
            mean=self.mean + self.step * move,
            step=xp.minimum(self.step * growth, 0.5 * xp.rsqrt(xp.max(variances))),
            axes=axes,
            lengths=xp.sqrt(xp.maximum(variances, 1e-6 * xp.max(variances))),
            paths=(paths[0], paths[1]),
            record=xp.minimum(level, self.record),
            stale=xp.where(level < self.record, 0, self.stale + 1),
            left=self.left - self.population,
        )

    @property
    def _has_settled(self) -> Array:
        return ~(self.step * xp.max(self.lengths) > LAST_STEP) | (self.stale > 15 + 2 * self.mean.size)

    def _moves(self) -> tuple[Array, Array]:
        """Return the draws of this generation, along the axes and in x."""
        whitened = normal(self.seed, (MOST_POPULATION * _usual(self.mean.size), self.mean.size), self.mean.dtype)
        return whitened, matmul(whitened * self.lengths[None, :], self.axes.T)


def _usual(size: int) -> int:
    return 4 + int(3 * math.log(size))
