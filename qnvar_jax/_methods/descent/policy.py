"""Every number that is a matter of choice."""

import dataclasses

from qnvar_jax._methods.descent.parts.fit import Fitter
from qnvar_jax._methods.descent.parts.noise import Gauger
from qnvar_jax._methods.descent.parts.progress import Patience
from qnvar_jax._methods.descent.parts.survey import Surveyor
from qnvar_jax._methods.descent.parts.tolerance import Resolution
from qnvar_jax._methods.shared.calibration import Calibrator
from qnvar_jax._methods.shared.evidence import Judge
from qnvar_jax._methods.shared.line_search import LineSearch
from qnvar_jax._methods.shared.probing import Prober
from qnvar_jax._methods.shared.ranking import Ranker
from qnvar_jax._methods.shared.sizing import Sizer


@dataclasses.dataclass(frozen=True)
class Policy:
    """The parts of a descent, each with its numbers as fields.

    Attributes:
        softest: The least curvature along a step that `Sweep` believes of every direction.
        turns_under_noise: Whether `Sweep` measures curvatures in new directions when noise swamps the secant update.
    """

    prober: Prober = dataclasses.field(default_factory=Prober)
    line_search: LineSearch = dataclasses.field(default_factory=LineSearch)
    patience: Patience = dataclasses.field(default_factory=Patience)
    gauger: Gauger = dataclasses.field(default_factory=Gauger)
    sizer: Sizer = dataclasses.field(default_factory=Sizer)
    calibrator: Calibrator = dataclasses.field(default_factory=Calibrator)
    surveyor: Surveyor = dataclasses.field(default_factory=Surveyor)
    resolution: Resolution = dataclasses.field(default_factory=Resolution)
    judge: Judge = dataclasses.field(default_factory=Judge)
    ranker: Ranker = dataclasses.field(default_factory=Ranker)
    fitter: Fitter = dataclasses.field(default_factory=Fitter)
    softest: float = 0.25
    turns_under_noise: bool = True
