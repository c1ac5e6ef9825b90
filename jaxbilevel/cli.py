"""The `jaxbilevel` command. It exits with 0 on success, 1 on no solution, 2 on a usage error."""

import argparse
import contextlib
import io
import json
import os
import runpy
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxbilevel as jb
from jaxbilevel import bolib
from jaxbilevel._check import PROOF_GAP
from jaxbilevel._files.mps import MpsModel
from jaxbilevel._model.params import has_labels
from jaxbilevel._pipeline.engines import ENGINES

_METHODS = {
    "gauss-newton": jb.GaussNewton,
    "pseudo-newton": jb.PseudoNewton,
    "levenberg-marquardt": jb.LevenbergMarquardt,
}
_EXPLORING_STEPS = 40


class _UsageError(Exception):
    pass


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name such as λ must not fail on ASCII
            stream.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(argv)
    try:
        return options.command(options)
    except _UsageError as error:
        print(f"jaxbilevel: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # as in `jaxbilevel list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxbilevel", description="Solve bilevel programs.")
    parser.add_argument("--version", action="version", version=f"jaxbilevel {jb.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{list,solve}")

    listing = commands.add_parser("list", help="list the BOLIB problems")
    listing.add_argument("family", nargs="?", choices=bolib.FAMILIES, help="only this family")
    listing.set_defaults(command=_list)

    solve = commands.add_parser("solve", help="solve a BOLIB problem or a model file")
    solve.add_argument(
        "model",
        help="a BOLIB name, an MPS or LP file, or a .py file with problem, x0 and y0",
    )
    solve.add_argument("--aux", metavar="FILE", help="for an MPS file (default: the one beside it)")
    solve.add_argument("--params", metavar="FILE", help="JSON that replaces a .py file's params")
    solve.add_argument("--engine", choices=list(ENGINES), help="default: by structure and size")
    solve.add_argument("--time-limit", type=float, metavar="SECONDS", help="then take the best")
    solve.add_argument("--gap", type=float, default=PROOF_GAP, help="the relative gap to stop at")
    solve.add_argument("--method", choices=_METHODS, help="the method that explores first")
    solve.add_argument("--starts", type=int, help="the number of lanes (default: 32)")
    solve.add_argument("--seed", type=int, default=0, help="for the drawn starts (default: 0)")
    solve.add_argument("--json", action="store_true", help="print one JSON object")
    solve.add_argument("--plot", metavar="FILE", help="draw a problem with one leader variable")
    solve.set_defaults(command=_solve)
    return parser


def _list(options: argparse.Namespace) -> int:
    print(f"{'name':<34}{'family':<13}{'x':>3}{'y':>4}  best known F")
    for example in map(bolib.get, bolib.names(options.family)):
        value = f"{example.reference.leader_value:.6g}" if example.reference else "no optimum"
        value += " (proved)" * bool(example.reference and example.reference.proved)
        sizes = f"{len(example.x0):>3}{len(example.y0):>4}"
        print(f"{example.name:<34}{example.family:<13}{sizes}  {value}")
    sys.stdout.flush()
    return 0


def _solve(options: argparse.Namespace) -> int:
    _configure_jax()
    method = options.method and _METHODS[options.method](max_steps=_EXPLORING_STEPS)
    # What a model prints must not end up in the JSON.
    with contextlib.redirect_stdout(sys.stderr):
        file = _read_mps(options.model, options.aux)
        problem, x0, y0, params = (
            (file.problem, file.x0, file.y0, None) if file else _load(options.model)
        )
        if options.params:
            params = _read_params(options.params, params)
        try:
            if options.plot:
                _check_plot(x0, Path(options.plot))
            solution = jb.solve(
                problem,
                x0,
                y0,
                params,
                starts=options.starts,
                key=options.seed,
                method=method,
                engine=options.engine,
                time_limit=options.time_limit,
                gap=options.gap,
            )
        except (
            Exception,
            SystemExit,
        ) as error:  # the model's functions run here, and can raise anything
            raise _UsageError(_explain(error, options.model)) from error
    print(solution.to_json() if options.json else solution, flush=True)
    if options.plot:
        _save_plot(problem, solution, params, options.plot)
    return 0 if solution.success else 1


def _configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        jax.config.update("jax_compilation_cache_dir", os.path.join(caches, "jaxbilevel"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def _read_mps(model: str, aux: str | None) -> MpsModel | None:
    """Return the model of a data file, which is never run; None for a BOLIB name or Python code."""
    endings = [ending.lower() for ending in Path(model).suffixes]
    if endings[-1:] in ([".aux"], [".txt"]) or endings[-2:] == [".aux", ".gz"]:
        raise _UsageError(
            f"{model} looks like an AUX file. Name the MPS file, and this with --aux."
        )
    is_name = not endings and Path(model).name == model
    is_name &= model in bolib.names() or not Path(model).is_file()
    if aux is None and (endings[-1:] == [".py"] or is_name):
        return None
    try:
        return jb.read_mps(model, aux)
    except (OSError, ValueError) as error:
        raise _UsageError(error) from error


def _load(model: str) -> tuple[Any, Any, Any, Any]:
    path = Path(model)
    if not path.suffix and path.name == model:
        try:
            example = bolib.get(model)
        except ValueError as error:
            raise _UsageError(f"{error} See `jaxbilevel list`.") from error
        return example.problem, example.x0, example.y0, None
    if not path.is_file():
        raise _UsageError(f"There is no model file {model}.")
    sys.path.insert(0, str(path.resolve().parent))  # for its imports, as `python model.py` would
    try:
        names = runpy.run_path(model)
    except (Exception, SystemExit) as error:
        raise _UsageError(_explain(error, model)) from error
    if missing := [name for name in ("problem", "x0", "y0") if name not in names]:
        raise _UsageError(
            f"{model} must define problem, x0 and y0, but lacks {', '.join(missing)}."
        )
    return names["problem"], names["x0"], names["y0"], names.get("params")


def _read_params(path: str, stated: Any) -> Any:
    try:
        return _replaced(stated, json.loads(Path(path).read_bytes()), "params")
    except (OSError, RecursionError, ValueError) as error:
        raise _UsageError(f"--params {path}: {error}") from error


def _replaced(stated: Any, given: Any, name: str) -> Any:
    """Return the model's params with what a file gives: all, or some entries of a dict or table."""
    has_keys = isinstance(stated, dict) or has_labels(stated)
    if isinstance(given, dict) and has_keys:
        keys = {str(key): key for key in stated.keys()}  # noqa: SIM118  (a Series iterates over values)
        found = stated.astype(float) if getattr(stated, "ndim", 0) == 1 else stated.copy()
        for key, value in given.items():
            if key not in keys:
                raise ValueError(f"{name} has no entry {key!r}, but only {', '.join(keys)}.")
            found[keys[key]] = _replaced(found[keys[key]], value, f"{name}[{key!r}]")
        return found
    if isinstance(given, dict):
        return {key: _replaced(None, value, f"{name}[{key!r}]") for key, value in given.items()}
    if isinstance(given, str) and isinstance(stated, str):
        return given
    try:
        array = np.array(given)
    except ValueError:  # arrays of several shapes
        array = np.array(None)
    if array.dtype.kind in "biuf":
        is_whole = array.dtype.kind in "iu"  # JSON does not tell 2 from 2.0
        array = array.astype(float) if is_whole and _is_real(stated) else array
        return array if array.ndim else array.item()
    if not isinstance(given, list):
        raise ValueError(f"{name} must be a number, but is {json.dumps(given)}.")
    return [_replaced(None, item, f"{name}[{place}]") for place, item in enumerate(given)]


def _is_real(stated: Any) -> bool:
    return isinstance(stated, float) or getattr(getattr(stated, "dtype", None), "kind", "") == "f"


def _explain(error: BaseException, model: str) -> str:
    """Return the error, with the line of the user's file that led to it."""
    frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == model]
    place = f"{model}, line {lines[-1]}" if lines else model
    if isinstance(error, SystemExit):
        return (
            f"{place}: the model called sys.exit({error}). "
            "Put that under `if __name__ == '__main__':`."
        )
    is_ours = isinstance(error, ValueError | TypeError | ImportError)
    return f"{place}: {error}" if is_ours else f"{place}: {type(error).__name__}: {error}"


def _check_plot(x0: Any, path: Path) -> None:
    """Refuse a picture that cannot be drawn, before anyone waits for the solve."""
    from jaxbilevel import plot

    plot.check_one_leader_variable(x0)
    if not path.parent.is_dir():
        raise ValueError(f"--plot cannot write {path}: there is no folder {path.parent}.")


def _save_plot(problem: jb.Problem, solution: jb.Solution, params: Any, path: str) -> None:
    from matplotlib.figure import Figure

    from jaxbilevel import plot

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    plot.landscape(problem, solution, params, axes=figure.subplots(1, 2))
    try:
        figure.savefig(path, dpi=120)
    except (OSError, ValueError) as error:
        raise _UsageError(f"--plot cannot write {path}: {error}") from error
