"""The default method."""

from qnvar_jax._methods.sweep.method import Sweep

__all__ = ["Sweep"]
