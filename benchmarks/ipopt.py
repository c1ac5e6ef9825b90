"""The baseline: IPOPT on the KKT reformulation, with Scholtes's relaxation and 16 starts."""

import casadi
import numpy as np

from benchmarks.statement import levels
from benchmarks.symbolic import replay

_RELAXATIONS = (1e-2, 1e-4, 1e-6, 1e-8)
_STARTS = 16
_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 300},
}


def _warm(relaxation):
    """Go on from the last point and multipliers, with a barrier that matches the relaxation."""
    pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
    warm = {"warm_start_init_point": "yes", "mu_init": relaxation}
    warm |= {f"warm_start_{name}": relaxation for name in pushes}
    return _OPTIONS | {"ipopt": _OPTIONS["ipopt"] | warm}


class Baseline:
    """Building it is not timed."""

    def __init__(self, problem, x0, y0):
        self.n, self.start = len(x0), np.concatenate([x0, y0])
        x, y, t = casadi.SX.sym("x", len(x0)), casadi.SX.sym("y", len(y0)), casadi.SX.sym("t")
        (F, G, H), (f, g, h) = replay(levels(problem), x, y)
        w, free = casadi.SX.sym("w", g.numel()), casadi.SX.sym("free", h.numel())
        lagrangian = f + sum(a[i] * b[i] for a, b in ((w, g), (free, h)) for i in range(a.numel()))
        products = [-w[i] * g[i] - t for i in range(w.numel())]
        inequalities = casadi.vertcat(G, g, *products)
        equalities = casadi.vertcat(H, h, casadi.gradient(lagrangian, y))
        program = {
            "x": casadi.vertcat(x, y, w, free),
            "p": t,
            "f": F,
            "g": casadi.densify(casadi.vertcat(inequalities, equalities)),
        }
        options = [_OPTIONS, *map(_warm, _RELAXATIONS[1:])]
        self.solvers = [casadi.nlpsol("kkt", "ipopt", program, each) for each in options]
        self.multipliers = w.numel() + free.numel()
        self.limits = {
            "lbx": np.repeat([-np.inf, 0, -np.inf], [len(self.start), w.numel(), free.numel()]),
            "lbg": np.repeat([-np.inf, 0], [inequalities.numel(), equalities.numel()]),
            "ubg": 0,
        }

    def solve(self):
        """x, y and success of the best run that IPOPT calls solved."""
        noise = np.random.default_rng(0).normal(size=(_STARTS, len(self.start)))
        noise[0] = 0
        best, lowest = self.start, np.inf
        for start in self.start + (1 + np.abs(self.start)) * noise:
            point, duals = np.concatenate([start, np.ones(self.multipliers)]), {}
            for t, solver in zip(_RELAXATIONS, self.solvers, strict=True):
                end = solver(x0=point, p=t, **duals, **self.limits)
                point, duals = end["x"], {"lam_x0": end["lam_x"], "lam_g0": end["lam_g"]}
                if not solver.stats()["success"]:
                    break
            else:
                if float(end["f"]) < lowest:
                    best, lowest = point.full().ravel()[: len(self.start)], float(end["f"])
        return best[: self.n], best[self.n :], lowest < np.inf
