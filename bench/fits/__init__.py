"""Fits of residuals, against least-squares solvers."""

from bench.fits.command import main

__all__ = ["main"]
