"""Confidence intervals from many small refits: profiles of the likelihood, and the bootstrap."""
