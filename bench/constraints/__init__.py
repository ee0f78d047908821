"""Constrained problems, against SciPy's COBYLA, COBYQA and SLSQP."""

from bench.constraints.command import main

__all__ = ["main"]
