"""Random simulations whose true mean is known."""

from bench.noise.command import main

__all__ = ["main"]
