"""The main tuning numbers of the descent, by part. Those that serve a single formula stand in it."""

import dataclasses

from qnvar_jax._methods.descent.parts.fit import Fitter
from qnvar_jax._methods.descent.parts.hessian import HessianMeasurer
from qnvar_jax._methods.descent.parts.noise import NoiseEstimator
from qnvar_jax._methods.descent.parts.progress import Patience
from qnvar_jax._methods.descent.parts.tolerance import Resolution
from qnvar_jax._methods.shared.calibration import Calibrator
from qnvar_jax._methods.shared.evidence import Judge
from qnvar_jax._methods.shared.line_search import LineSearch
from qnvar_jax._methods.shared.one_plus_one_cma import CmaRules
from qnvar_jax._methods.shared.probing import Prober
from qnvar_jax._methods.shared.sizing import Sizer


@dataclasses.dataclass(frozen=True)
class Policy:
    """The parts of a descent, each with its numbers as fields.

    Attributes:
        least_curvature: The least curvature along a step that the self-scaling of `Sweep` believes of every direction.
        turns_under_noise: Whether `Sweep` measures curvatures in new directions when noise swamps the secant update.
    """

    prober: Prober = dataclasses.field(default_factory=Prober)
    line_search: LineSearch = dataclasses.field(default_factory=LineSearch)
    patience: Patience = dataclasses.field(default_factory=Patience)
    noise_estimator: NoiseEstimator = dataclasses.field(default_factory=NoiseEstimator)
    sizer: Sizer = dataclasses.field(default_factory=Sizer)
    calibrator: Calibrator = dataclasses.field(default_factory=Calibrator)
    hessian_measurer: HessianMeasurer = dataclasses.field(default_factory=HessianMeasurer)
    resolution: Resolution = dataclasses.field(default_factory=Resolution)
    judge: Judge = dataclasses.field(default_factory=Judge)
    cma_rules: CmaRules = dataclasses.field(default_factory=CmaRules)
    fitter: Fitter = dataclasses.field(default_factory=Fitter)
    least_curvature: float = 0.25
    turns_under_noise: bool = True
