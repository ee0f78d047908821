"""The main tuning numbers of SQP. Those that serve a single formula stand in it."""

import dataclasses
import warnings
from typing import Any

from qnvar_jax._methods.shared.calibration import Calibrator
from qnvar_jax._methods.shared.evidence import Judge
from qnvar_jax._methods.shared.line_search import LineSearch
from qnvar_jax._methods.shared.one_plus_one_cma import CmaRules
from qnvar_jax._methods.shared.probing import Prober
from qnvar_jax._methods.shared.sizing import Sizer


@dataclasses.dataclass(frozen=True)
class Policy:
    """The numbers of a descent under constraints.

    Attributes:
        first_step: The first factor makes the objective's own step this share of the sizes.
        first_damping: With a loss, it adds this share of the loss over the sizes.
        reach: A first trial moves no variable by more than this many sizes.
        radius: A probe raises the model by this many errors: one-sided, two-sided and under noise.
        widest: It moves no variable by more than this share of its size.
        least_curvature: The least share of the model's curvature along a step that an update keeps.
        penalty: Each is at least this multiple of its multiplier...
        least_penalty: ...and this share of the one that would balance the whole slope of the objective.
        contraction: Corrections go on while each leaves less than this share of the violation.
        most_astray: A trial may add this many spans to a violation.
        wild: If the search keeps less than this share of a long step...
        most_cuts: ...so many times in a row, the factor is forgotten.
        patience: The idle iterations that end a descent, without noise and with it.
        most_setbacks: After so many, the run has stalled.
        misjudged: If the first search of a model keeps less than this share of the sizes, they are measured...
        blind: ...and also if f, and its fall in the first search, are below this share of the predicted reduction.
        most_touches: A descent whose sweeps meet a wall this often is creeping along it.
        balanced_support: Slopes of f that the constraints balance count for this much, so that two kicks on a flat
            floor confirm the point. A third would be long enough to find another basin.
    """

    line_search: LineSearch = dataclasses.field(default_factory=LineSearch)
    judge: Judge = dataclasses.field(default_factory=Judge)
    prober: Prober = dataclasses.field(default_factory=Prober)
    sizer: Sizer = dataclasses.field(default_factory=Sizer)
    calibrator: Calibrator = dataclasses.field(default_factory=Calibrator)
    cma_rules: CmaRules = dataclasses.field(default_factory=CmaRules)
    first_step: float = 0.5
    first_damping: float = 3e-3
    reach: float = 3
    radius: tuple[float, float, float] = (15, 500, 20)
    widest: float = 0.5
    least_curvature: float = 0.1
    penalty: float = 1.5
    least_penalty: float = 0.01
    contraction: float = 0.2
    most_astray: float = 0.5
    wild: float = 0.2
    most_cuts: int = 2
    patience: tuple[int, int] = (5, 20)
    most_setbacks: int = 20
    misjudged: float = 1e-4
    blind: float = 0.03
    most_touches: int = 2
    balanced_support: float = 0.33


def policy_from(of_descent: Any) -> Policy:
    """Take over the parts that a descent's policy has in common with this one, and warn of a change to any other."""
    own, usual = Policy(), type(of_descent)()
    shared = {name for name, part in vars(own).items() if dataclasses.is_dataclass(part)}
    if lost := [name for name, part in vars(of_descent).items() if name not in shared and part != getattr(usual, name)]:
        warnings.warn(f"Under constraints, these parts of the policy are not used: {', '.join(lost)}.", stacklevel=2)
    return dataclasses.replace(own, **{name: getattr(of_descent, name) for name in shared})
