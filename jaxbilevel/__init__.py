"""Compiled, batched, differentiable bilevel optimisation in JAX."""

import sys as _sys

from jaxbilevel import _old_pickles
from jaxbilevel._api import export as _export
from jaxbilevel._api.best_of import best_of
from jaxbilevel._api.follower import best_response
from jaxbilevel._api.paper import diagnose, find_stationary, residual, residual_jacobian, sweep
from jaxbilevel._api.results import (
    Candidates,
    Constraints,
    History,
    Remark,
    Reply,
    Run,
    Solution,
    Verification,
)
from jaxbilevel._api.solve import empty_starts, solve, solve_batch
from jaxbilevel._api.table import Labels
from jaxbilevel._api.trainer import Trainer, TrainerState
from jaxbilevel._api.verify import verify
from jaxbilevel._files.export import write_mps
from jaxbilevel._files.mps import MpsModel, read_mps
from jaxbilevel._follower.methods import FirstOrder, LocalNewton
from jaxbilevel._imports.cvxpy import from_cvxpy
from jaxbilevel._imports.pyomo import PyomoModel, from_pyomo
from jaxbilevel._model.multipliers import LevelMultipliers, Multipliers
from jaxbilevel._model.problem import Equilibrium, Level, Problem
from jaxbilevel._model.status import FollowerCheck, Status, Termination
from jaxbilevel._paper.diagnostics import Diagnosis
from jaxbilevel._paper.iterate import RunStatus
from jaxbilevel._paper.methods import GaussNewton, LevenbergMarquardt, PseudoNewton
from jaxbilevel._runtime.monitor import Progress

__version__ = "0.4.0"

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
    "Progress",
    "PseudoNewton",
    "PyomoModel",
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
    "from_cvxpy",
    "from_pyomo",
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
