"""Derivative-free minimisation in JAX."""

from qnvar_jax._core.descents import Descents, Minimum
from qnvar_jax._core.result import History, Result
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import State
from qnvar_jax._core.status import Status
from qnvar_jax._core.trace import Event, Trace
from qnvar_jax._frontends.ask_tell import AskTell
from qnvar_jax._frontends.batch import minimize_batch
from qnvar_jax._frontends.blackbox import minimize_blackbox
from qnvar_jax._frontends.curve_fit import curve_fit
from qnvar_jax._frontends.fitted_curve import CurveFit
from qnvar_jax._frontends.intervals.bootstrap import bootstrap
from qnvar_jax._frontends.intervals.profile import profile
from qnvar_jax._frontends.intervals.record import End, Intervals
from qnvar_jax._frontends.minimize import minimize
from qnvar_jax._frontends.minimize_global import minimize_global
from qnvar_jax._frontends.multistart import MultistartResult, multistart, sample_starts
from qnvar_jax._frontends.optax import OptaxState, as_optax
from qnvar_jax._frontends.options import make_solver
from qnvar_jax._frontends.scipy import scipy_method
from qnvar_jax._host.log_format import read_log
from qnvar_jax._inputs.bounds import Bounds
from qnvar_jax._inputs.constraints import Constraint, LinearConstraint
from qnvar_jax._inputs.loss import Quantile
from qnvar_jax._math.model import Model, newton_step, update_factor, update_gradient, update_hessian
from qnvar_jax._methods.paper_models import FullModel, SimplifiedModel
from qnvar_jax._methods.subspace import Subspace
from qnvar_jax._methods.sweep import Sweep

__version__ = "0.3.0"

__all__ = [
    "AskTell",
    "Bounds",
    "Constraint",
    "CurveFit",
    "Descents",
    "End",
    "Event",
    "FullModel",
    "History",
    "Intervals",
    "LinearConstraint",
    "Minimum",
    "Model",
    "MultistartResult",
    "OptaxState",
    "Quantile",
    "Result",
    "SimplifiedModel",
    "Solver",
    "State",
    "Status",
    "Subspace",
    "Sweep",
    "Trace",
    "as_optax",
    "bootstrap",
    "curve_fit",
    "make_solver",
    "minimize",
    "minimize_batch",
    "minimize_blackbox",
    "minimize_global",
    "multistart",
    "newton_step",
    "profile",
    "read_log",
    "sample_starts",
    "scipy_method",
    "update_factor",
    "update_gradient",
    "update_hessian",
]
