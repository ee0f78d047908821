"""Derivatives of a solution. This is the only place where the objective is differentiated."""
