"""Let the pickles of formats 1 to 4 open, which name each class by the module that defined it.

Later ones name only public paths, so this table never grows.
"""

import sys
from types import ModuleType

_STORED = {
    "api.results": "Candidates Constraints History Remark Reply Run Solution Verification",
    "api.table": "Labels",
    "api.trainer": "Trainer TrainerState",
    "follower.methods": "FirstOrder LocalNewton",
    "model.multipliers": "LevelMultipliers Multipliers",
    "model.problem": "Level Problem",
    "model.status": "FollowerCheck Status Termination",
    "paper.diagnostics": "Diagnosis",
    "paper.iterate": "RunStatus",
    "paper.methods": "GaussNewton LevenbergMarquardt PseudoNewton",
    "search.status": "Status",
    "stationarity.diagnostics": "Diagnosis",
    "stationarity.iterate": "RunStatus",
    "stationarity.methods": "GaussNewton LevenbergMarquardt PseudoNewton",
}


def register(package: ModuleType) -> None:
    """Make each old module importable, with the package's classes of the same names."""
    for path, names in _STORED.items():
        old = f"{package.__name__}.{path}"
        for name in (old.rpartition(".")[0], old):
            sys.modules.setdefault(name, ModuleType(name))
        for name in names.split():
            setattr(sys.modules[old], name, getattr(package, name))
