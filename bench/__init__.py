"""Benchmarks of qnvar_jax. Run ``python -m bench`` to list them."""
