"""The paper's five figures, on one sheet."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.study_results import METHODS

_STYLES = ("-", "--", ":")


def draw(study):
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    profile, follower, leader, residual, margin, spare = figure.subplots(2, 3).flat
    spare.remove()
    factors = np.geomspace(1, 1000, 300)
    for method, style, ratios in zip(METHODS, _STYLES, study.time_ratios(), strict=True):
        profile.semilogx(factors, (ratios <= factors[:, None]).mean(axis=1), style, label=method)
        follower.plot(np.sort(study.follower_errors(method)).clip(-2, 2), style, label=method)
        leader.plot(np.sort(study.leader_errors(method)).clip(-2, 2), style, label=method)
        residual.semilogy(np.sort(study.residuals(method)).clip(1e-16, 1e4), style, label=method)
    for margins, label in zip(study.penalty_margins(), ("chosen λ", "best λ"), strict=True):
        margin.plot(np.sort(margins).clip(-1e3, 1e3), label=label)
    margin.axhline(0, color="0.6", linewidth=0.8)
    margin.set_yscale("symlog")

    profile.set(title="Performance profiles", xlabel="factor of the best time", ylim=(0, 1))
    profile.set_ylabel("share of problems")
    for ax, title, measure in (
        (follower, "Follower error, nonconvex followers", "(f - f*) / (1 + |f*|), cut at ±2"),
        (leader, "Leader error", "(F - F*) / (1 + |F*|), cut at ±2"),
        (residual, "Residual reached at ε = 1e-8", "least ‖Υ‖ over λ"),
        (margin, "The condition λ < c(λ)", "λ - c(λ), cut at ±1,000"),
    ):
        ax.set(title=title, xlabel="problems, sorted", ylabel=measure)
    for ax in figure.axes:
        ax.legend(fontsize="small")
    return figure
