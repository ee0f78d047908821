"""Derivative-free minimisation in JAX."""
