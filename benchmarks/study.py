"""Rerun the numerical section of Fliege, Tin and Zemkoho on their 124 problems."""

import jax
import numpy as np

import jaxbilevel as jb
from benchmarks import harness, peers, study_figures
from benchmarks.judge import Judge
from benchmarks.statement import levels
from benchmarks.study_results import METHODS, PENALTIES, Study
from jaxbilevel import bolib

TOL, FINE_TOL = 1e-5, 1e-8


def measure(name):
    example = bolib.get(name)
    problem, judge, values = example.problem, Judge(example), jax.jit(levels(example.problem))
    start = feasible_start(example, values)

    def describe(x, y, seconds, fine_residual):
        (F, *_), (f, *_) = jax.device_get(values(x, y))
        solved = judge.is_near_reference(F) and judge.outcome(x, y) == "solved"
        return {"F": F, "f": f, "solved": solved, "seconds": seconds, "residual": fine_residual}

    result = {method: [] for method in METHODS} | {"convex": looks_convex(example)}
    for title, method in zip(METHODS, (jb.GaussNewton, jb.PseudoNewton), strict=False):
        for penalty in PENALTIES:

            def run(tol, method=method, penalty=penalty):
                return jb.find_stationary(problem, *start, penalty=penalty, method=method(tol=tol))

            fine_residual = float(run(FINE_TOL).residual_norm)  # first, since it compiles
            seconds, end = harness.timed(lambda: run(TOL))
            record = describe(end.x, end.y, seconds, fine_residual)
            result[title].append(record | (hypotheses(problem, end) if title == METHODS[0] else {}))

    minpack, edges = peers.minpack(example), np.cumsum([len(part) for part in start])
    vector = peers.starting_vectors(example, *(part[None] for part in start))[0]
    minpack(vector, 1.0, 2)
    for penalty in PENALTIES:
        seconds, end = harness.timed(lambda p=penalty: minpack(vector, p, 1000, TOL))
        fine_residual = np.linalg.norm(minpack(vector, penalty, 1000, FINE_TOL).fun)
        result[METHODS[2]].append(describe(*np.split(end.x, edges)[:2], seconds, fine_residual))
    return result


def feasible_start(example, values):
    start = example.x0, example.y0
    (_, G, H), (_, g, h) = values(*start)
    if np.concatenate([G, g, abs(H), abs(h)]).max(initial=0) <= 0:
        return start
    method = jb.GaussNewton(max_steps=1)
    run = jb.find_stationary(
        example.problem, *start, method=method, feasible_start=True, history=True
    )
    return np.asarray(run.history.x[0]), np.asarray(run.history.y[0])


def looks_convex(example):
    """No sampled chord of f or g lies below the function. x is drawn on the start's side of 0."""
    rng, follower = np.random.default_rng(0), jax.jit(jax.vmap(levels(example.problem)))
    x = example.x0 * rng.uniform(0, 3, (500, len(example.x0)))
    a, b = example.y0 + rng.uniform(0.1, 3, (500, 1)) * rng.normal(size=(2, 500, len(example.y0)))
    ends = [np.column_stack(follower(x, y)[1][:2]) for y in (a, b, (a + b) / 2)]
    return not (ends[2] > (ends[0] + ends[1]) / 2 + 1e-9 * (1 + np.abs(ends[2]))).any()


def hypotheses(problem, run):
    singular = {"singular": run.status == jb.RunStatus.SINGULAR}
    try:
        found = jb.diagnose(problem, run)
    except ValueError:  # the run left the functions' domain
        return singular | {"biactive": False, "bound": np.nan}
    return singular | {"biactive": not found.strict_complementarity, "bound": found.penalty_bound}


def print_comparison(study):
    def by_method(count):
        return " / ".join(str(count(method)) for method in METHODS)

    def recovered(method):
        count = (study.leader_errors(method) <= 0.2).sum()
        return f"{count} ({count / len(study.published):.2%})"

    def at_some_penalty(field):
        return sum(any(run[field] for run in r[METHODS[0]]) for r in study.results.values())

    errors = np.array([study.leader_errors(method) for method in METHODS])
    at_best, at_any = study.penalty_margins()
    scored = sum(bolib.get(name).reference is not None for name in study.results)
    rows = [
        [
            f"F at most 20% too high, of {len(study.published)}",
            by_method(recovered),
            "92.31% / 92.31% / 88.03%",
        ],
        ["F at most 5% too high for all three", (errors <= 0.05).all(axis=0).sum(), 93],
        [
            "f at most 20% too high, or follower convex",
            by_method(study.follower_feasible),
            "113 / 113 / 110",
        ],
        ["Strict complementarity fails for some λ", at_some_penalty("biactive"), 54],
        ["Gauss-Newton singular for some λ", at_some_penalty("singular"), 38],
        [
            "λ < c^μ(λ) at the chosen λ / at some λ",
            f"{(at_best < 0).sum()} / {(at_any < 0).sum()}",
            "42 / 101",
        ],
        [f"Strictly solved at some λ, of {scored}", by_method(study.strictly_solved), ""],
    ]
    harness.print_table([" / ".join(METHODS), "Here", "The paper"], rows)


def print_improvements(names):
    rows = []
    for example in map(bolib.get, names):
        if example.published and example.reference:
            published, point = example.published.leader_value, example.reference
            if published - point.leader_value > 0.01 * (1 + abs(published)):
                x, y = (", ".join(f"{v:.6g}" for v in p.round(9) + 0) for p in (point.x, point.y))
                rows.append(
                    [
                        example.name,
                        f"{published:g}",
                        f"{round(point.leader_value, 9) + 0:.6g}",
                        x,
                        y,
                    ]
                )
    harness.print_table(["Problem", "Published F", "Verified F", "x", "y"], rows)


def main():
    options = harness.arguments(__doc__, "paper").parse_args()
    study = Study(harness.collect("study", measure, options))
    print_comparison(study)
    print_improvements(bolib.names())
    study_figures.draw(study).savefig(harness.RESULTS / "study.png", dpi=100)
    print(f"The five figures are in {harness.RESULTS / 'study.png'}")


if __name__ == "__main__":
    main()
