"""Pictures of results. They need matplotlib, which the ``plot`` extra installs."""

from qnvar_jax.plot._fits import fit
from qnvar_jax.plot._intervals import profiles, region
from qnvar_jax.plot._runs import convergence, minima, waterfall

__all__ = ["convergence", "fit", "minima", "profiles", "region", "waterfall"]
