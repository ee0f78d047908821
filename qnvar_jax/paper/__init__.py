"""The algorithm of Li, Xie and Zhang (arXiv 2504.02832) as printed, and the paper's diagnostics.

`algorithm1` is here for study: it does not minimise. To minimise, call `qnvar_jax.minimize`.
"""

from qnvar_jax.paper._algorithm import Run, algorithm1
from qnvar_jax.paper._residuals import Residuals, residuals

__all__ = ["Residuals", "Run", "algorithm1", "residuals"]
