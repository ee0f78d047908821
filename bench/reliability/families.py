"""Random families of problems as users pose them, in plain NumPy. No minimum has the value 0."""

from collections.abc import Callable
from typing import Any

from bench.reliability import edges, fits, scales, shapes
from bench.reliability.case import TOLERANCE, Case
from bench.reliability.sampler import Sampler

__all__ = ["FAMILIES", "TOLERANCE", "Case", "draw"]

FAMILIES: dict[str, Callable[[Sampler], Case]] = {
    family.__name__: family
    for family in (
        fits.another_basin,
        fits.raw_timestamps,
        fits.raw_years,
        fits.growth_two_points,
        fits.growth_noisy,
        fits.logistic,
        fits.poisson,
        fits.l1_fit,
        fits.minimax_fit,
        scales.far_origin,
        scales.few_digits,
        scales.float32_inside,
        scales.mixed_units,
        scales.huge_offset,
        scales.scaled_values,
        scales.huge_start,
        shapes.narrow_valley,
        shapes.curved_valley,
        shapes.scaled_kinks,
        shapes.flat_directions,
        shapes.quartic,
        shapes.saddle_start,
        edges.flat_wall,
        edges.curved_wall,
        edges.near_wall,
        edges.active_bounds,
        edges.nan_domain,
    )
}


def draw(family_name: str, seed: int, dtype: Any = "float64") -> Case:
    """Draw one problem of a family. The same arguments give the same problem."""
    return FAMILIES[family_name](Sampler(family_name, seed, dtype))
