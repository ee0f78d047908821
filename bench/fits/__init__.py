"""Fits of residuals, against least-squares solvers."""
