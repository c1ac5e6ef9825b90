"""The packages that only some models need, and that an image for GPUs often lacks."""

import importlib
from typing import Any

_PURPOSES = {
    "cloudpickle": "cloudpickle, which sends it to the workers of an executor",
    "cvxpy": "CVXPY",
    "pyomo": "Pyomo",
    "highspy": "HiGHS, which solves linear and integer programs",
    "pyscipopt": "SCIP, which does branch and bound",
    "qdldl": "QDLDL, which factorises large sparse matrices",
}


def optional(name: str) -> Any:
    """Return a package, or None if it is not installed."""
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def required(name: str) -> Any:
    """Return a package that the model at hand needs, or say how to get it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        name = name.partition(".")[0]
        raise ModuleNotFoundError(
            f"This model needs {_PURPOSES[name]}. Install it with `pip install {name}`.", name=name
        ) from error
