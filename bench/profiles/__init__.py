"""Evaluations needed, against other derivative-free solvers."""

from bench.profiles.command import main

__all__ = ["main"]
