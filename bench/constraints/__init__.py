"""Constrained problems, against SciPy's COBYLA, COBYQA and SLSQP."""
