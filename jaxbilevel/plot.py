"""Pictures of a problem and of runs. Each function takes Matplotlib axes and returns them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxbilevel._api import report
from jaxbilevel._api.results import Run, Solution
from jaxbilevel._api.solve import solve_batch
from jaxbilevel._model.bounds import bounds_at
from jaxbilevel._model.model import Model
from jaxbilevel._model.packing import Packing
from jaxbilevel._model.params import as_point
from jaxbilevel._model.problem import Level, Problem, PyTree, check_problem
from jaxbilevel._model.reading import read
from jaxbilevel._model.status import Status
from jaxbilevel._paper.iterate import RunStatus
from jaxbilevel._runtime.context import solver_settings
from jaxbilevel._runtime.monitor import Progress

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("Pictures need Matplotlib: pip install matplotlib") from error

__all__ = ["convergence", "landscape", "outcomes", "progress"]

_MOST_REPLIES = 8  # components of y that one picture can hold
_STATUS_COLOURS = ("#009e73", "#f0e442", "#56b4e9", "#d55e00", "#000000")


def landscape(
    problem: Problem,
    solution: Solution,
    params: PyTree = None,
    *,
    span: tuple[float, float] | None = None,
    points: int = 161,
    axes: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Plot the follower's optimistic reply to one leader variable, and the leader's value there.

    Lines are dotted where the reply breaks a leader constraint, and end where it jumps. With one
    follower variable, the follower's feasible region is shaded.

    Args:
        span: The range of x; by default around the solution and the candidates.
        points: At how many values of x the follower's problem is solved.
        axes: Two axes to draw on.
    """
    if np.ndim(solution.status):
        raise ValueError("solution is a batch. Pick one with batch[i].")
    check_one_leader_variable(solution.x)
    check_problem(problem, "plot.landscape")
    reading, z = read(problem, solution.x, solution.y, params, ("x", "y"))
    assert reading.tree.flat
    model = reading.tree.flat.with_params(reading.params)
    params = reading.shaped_params
    leader = model.structure.leader.variables
    follower = model.structure.follower.variables
    lanes = jax.device_get(solution.candidates)
    lane_x = leader.pack(lanes.x, lanes.success.shape)[lanes.success, 0]
    lane_y = follower.pack(lanes.y, lanes.success.shape)[lanes.success]
    lower, upper = (float(side[0]) for side in model.box())
    xs = np.linspace(*(span or _span(float(z[0]), lane_x, lower, upper)), points)

    ends = jax.device_get(
        solve_batch(_pinned(problem, leader, params), (), solution.y, xs, starts=8)
    )
    replied = ends.success | (ends.status == Status.LEADER_INFEASIBLE)
    allowed = ends.success & (lower <= xs) & (xs <= upper)
    ys = np.where(replied[:, None], follower.pack(ends.y, xs.shape), np.nan)
    values = np.where(replied, ends.leader_value, np.nan)

    if axes is None:
        axes = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")[1]
    for i in range(min(follower.size, _MOST_REPLIES)):
        label = "reply" if follower.size == 1 else "y" + follower.label(i)
        _draw_curve(axes[0], xs, ys[:, i], allowed, f"C{i}", label)
    _draw_curve(axes[1], xs, values, allowed, "C0", "feasible")
    if (replied & ~allowed).any():
        axes[1].plot([], [], ":", color="C0", label="breaks a leader constraint")
    for ax, found, best in (
        (axes[0], lane_y[:, :_MOST_REPLIES], z[1 : 1 + _MOST_REPLIES]),
        (axes[1], lanes.leader_value[lanes.success, None], [solution.leader_value]),
    ):
        shown = (xs[0] <= lane_x) & (lane_x <= xs[-1])
        if shown.any():
            dots = np.repeat(lane_x[shown], len(best)), found[shown].ravel()
            ax.plot(*dots, "o", color="0.3", fillstyle="none", label="candidates")
        if solution.success:
            ax.plot([z[0]] * len(best), best, "*", color="C3", markersize=13, label="solution")
    if follower.size == 1:
        _shade_feasible(axes[0], model, xs)
    axes[0].set(xlabel="x", ylabel="y", title="The follower's reply")
    axes[1].set(xlabel="x", ylabel="F(x, y(x))", title="The leader's value")
    for ax in axes:
        ax.legend(fontsize="small")
    return axes


def check_one_leader_variable(x: PyTree) -> None:
    if (size := Packing.of(as_point(x, "x")).size) != 1:
        raise ValueError(f"The picture needs exactly one leader variable, but x has {size}.")


def _span(x: float, others: np.ndarray, lower: float, upper: float) -> tuple[float, float]:
    radius = 1.5 * max(1, abs(x), np.median(np.abs(others - x)) if len(others) else 0)
    if 0 < upper - lower <= 10 * radius:
        return lower, upper
    return (max(lower, x - radius), min(upper, x + radius)) if lower < upper else (x - 1, x + 1)


def _pinned(problem: Problem, packing: Packing, params: PyTree) -> Problem:
    """Return the problem with x as its parameter; unlike `best_response`, it favours the leader."""
    on_device = jax.tree.map(lambda a: jax.numpy.asarray(a) if hasattr(a, "shape") else a, params)
    given = () if params is None else (on_device,)

    def pin(function: Any) -> Callable[..., Any] | None:
        return function and (
            lambda _, *rest: function(packing.unpack(rest[-1][None]), *rest[:-1], *given)
        )

    def pin_level(level: Level) -> Level:
        functions: Any = {name: pin(getattr(level, name)) for name in ("objective", "ineq", "eq")}
        return replace(level, **functions, bounds=bounds_at(level.bounds, on_device))

    return Problem(
        replace(pin_level(problem.leader), bounds=None, integer=False), pin_level(problem.follower)
    )


def _draw_curve(
    ax: Axes, xs: np.ndarray, values: np.ndarray, allowed: np.ndarray, colour: str, label: str
) -> None:
    # A jump is a step far larger than both of its neighbours.
    steps = np.nan_to_num(np.abs(np.diff(values)))
    padded = np.pad(steps, 1)
    neighbours = np.maximum(padded[:-2], padded[2:])
    jumps = 1 + np.flatnonzero((steps > 4 * neighbours) & (steps > 0.005 * steps.sum() + 1e-6))
    gaps = np.insert(xs, jumps, np.nan)
    ax.plot(gaps, np.insert(values, jumps, np.nan), ":", color=colour)
    ax.plot(gaps, np.insert(np.where(allowed, values, np.nan), jumps, np.nan), colour, label=label)


def _shade_feasible(ax: Axes, model: Model, xs: np.ndarray) -> None:
    level = model.structure.follower
    if level.num_constraints == 0 or level.num_constraints > level.num_inequalities:
        return
    low, high = ax.get_ylim()
    ys = np.linspace(low - 0.3 * (high - low), high + 0.3 * (high - low), 300)
    grid = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    with solver_settings():
        worst = jax.jit(jax.vmap(lambda z: model.follower(z)[1:].max()))(grid)
    worst = np.nan_to_num(np.reshape(worst, (len(ys), len(xs))), nan=1.0)
    if worst.min() < 0:
        ax.contourf(xs, ys, worst, [worst.min(), 0], colors="0.9", zorder=0)
        ax.fill([], [], color="0.9", label="follower feasible")


def convergence(runs: Run, *, ax: Axes | None = None) -> Axes:
    """Plot the residual at each step of a run or a sweep, made with ``history=True``."""
    if runs.history is None:
        raise ValueError("runs has no history. Pass history=True to find_stationary or sweep.")
    ax = ax or pyplot.subplots(layout="constrained")[1]
    penalties = np.ravel(runs.penalty)
    norms = np.reshape(runs.history.residual_norm, (len(penalties), -1))
    norms = np.maximum(norms, np.finfo(norms.dtype).eps)
    for number, penalty in enumerate(dict.fromkeys(penalties.tolist())):
        lines = ax.semilogy(norms[penalties == penalty].T, f"C{number}", marker=".", linewidth=1)
        lines[0].set_label(f"λ = {penalty:g}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel="‖Υ‖")
    ax.legend(fontsize="small")
    return ax


def progress(records: Sequence[Progress], *, ax: Axes | None = None) -> Axes:
    """Plot the leader's value and its bound against time, from what `progress` was called with."""
    if not records:
        raise ValueError("records is empty. Pass progress=records.append to solve.")
    ax = ax or pyplot.subplots(layout="constrained")[1]
    seconds = [record.seconds for record in records]
    for name in ("value", "bound"):
        figures = np.array([getattr(record, name) for record in records])
        figures = np.where(np.isfinite(figures), figures, np.nan)
        ax.step(seconds, figures, ".-", where="post", label=name)
    ax.set(xlabel="seconds", ylabel="F")
    ax.legend(fontsize="small")
    return ax


def outcomes(runs: Run, *, ax: Axes | None = None) -> Axes:
    """Plot how each run of a sweep ended, by penalty and start."""
    status = np.asarray(runs.status)
    if status.ndim != 2:
        raise ValueError("runs must be the result of one sweep, with axes [penalty, start].")
    ax = ax or pyplot.subplots(figsize=(8, 2.8), layout="constrained")[1]
    colours = ListedColormap(_STATUS_COLOURS)
    ax.imshow(status, colours, vmin=-0.5, vmax=colours.N - 0.5, aspect="auto", interpolation="none")
    ax.set_yticks(
        range(len(status)), [f"{penalty:g}" for penalty in np.asarray(runs.penalty)[:, 0]]
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="start", ylabel="λ")
    patches = [
        Patch(color=_STATUS_COLOURS[s], label=report.name(RunStatus(s))) for s in np.unique(status)
    ]
    ax.legend(handles=patches, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return ax
