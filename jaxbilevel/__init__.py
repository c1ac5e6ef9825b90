"""Compiled, batched, differentiable bilevel optimisation in JAX."""

import sys as _sys

from jaxbilevel import _old_pickles
from jaxbilevel.api import export as _export
from jaxbilevel.api.best_of import best_of
from jaxbilevel.api.follower import best_response
from jaxbilevel.api.paper import diagnose, find_stationary, residual, residual_jacobian, sweep
from jaxbilevel.api.results import (
    Candidates,
    Constraints,
    History,
    Remark,
    Reply,
    Run,
    Solution,
    Verification,
)
from jaxbilevel.api.solve import empty_starts, solve, solve_batch
from jaxbilevel.api.table import Labels
from jaxbilevel.api.trainer import Trainer, TrainerState
from jaxbilevel.api.verify import verify
from jaxbilevel.follower.methods import FirstOrder, LocalNewton
from jaxbilevel.io.export import write_mps
from jaxbilevel.io.mps import MpsModel, read_mps
from jaxbilevel.model.multipliers import LevelMultipliers, Multipliers
from jaxbilevel.model.problem import Equilibrium, Level, Problem
from jaxbilevel.model.status import FollowerCheck, Status, Termination
from jaxbilevel.paper.diagnostics import Diagnosis
from jaxbilevel.paper.iterate import RunStatus
from jaxbilevel.paper.methods import GaussNewton, LevenbergMarquardt, PseudoNewton

__version__ = "0.3.0"

__all__ = [
    "Candidates",
    "Constraints",
    "Diagnosis",
    "Equilibrium",
    "FirstOrder",
    "FollowerCheck",
    "GaussNewton",
    "History",
    "Labels",
    "Level",
    "LevelMultipliers",
    "LevenbergMarquardt",
    "LocalNewton",
    "MpsModel",
    "Multipliers",
    "Problem",
    "PseudoNewton",
    "Remark",
    "Reply",
    "Run",
    "RunStatus",
    "Solution",
    "Status",
    "Termination",
    "Trainer",
    "TrainerState",
    "Verification",
    "best_of",
    "best_response",
    "diagnose",
    "empty_starts",
    "find_stationary",
    "read_mps",
    "residual",
    "residual_jacobian",
    "solve",
    "solve_batch",
    "sweep",
    "verify",
    "write_mps",
]

# A pickle names a class by its module. With a public one, the code can move and the pickle opens.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
_old_pickles.register(_sys.modules[__name__])
_export.register_results()
