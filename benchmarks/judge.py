"""A SciPy check of answers that shares no code with the solver.

An answer is feasible if no row is violated by more than 1e-5 and (f - φ)/(1 + |φ|) <= 1e-5, where
φ is the best follower value that sampling and SLSQP find. It is solved if, besides,
(F - F_ref)/(1 + |F_ref|) <= 1e-3. A gap that is found is real; one can be missed.
"""

import warnings

import jax
import numpy as np
from scipy.optimize import minimize

from benchmarks.statement import levels

OUTCOMES = ("solved", "local", "gave up", "false success")
_RADII = (0.1, 1.0, 3.0, 10.0, 100.0)
_SAMPLES = 400  # for each radius and centre


class Judge:
    def __init__(self, example):
        both = levels(example.problem)
        self.reference = example.reference
        self._levels = jax.jit(both)
        self._sampled = jax.jit(jax.vmap(lambda x, y: both(x, y)[1], (None, 0)))
        self._slopes = jax.jit(jax.jacfwd(lambda x, y: both(x, y)[1], 1))
        self._measured = {}

    def outcome(self, x, y, success=True, tol=1e-5):
        """One of `OUTCOMES`."""
        if not success:
            return "gave up"
        x, y = np.asarray(x, float), np.asarray(y, float)
        key = ((x.round(9) + 0).tobytes(), (y.round(9) + 0).tobytes())
        if key not in self._measured:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                self._measured[key] = self._measure(x, y)
        F, error = self._measured[key]
        if not error <= tol:
            return "false success"
        return "solved" if self.is_near_reference(F) else "local"

    def is_near_reference(self, F):
        best = self.reference.leader_value if self.reference else np.nan
        return (F - best) / (1 + abs(best)) <= 1e-3

    def _measure(self, x, y):
        """F, and the larger of the violation and the relative follower gap."""
        (F, G, H), (f, g, h) = jax.device_get(self._levels(x, y))
        if not np.isfinite(F + f):
            return F, np.inf
        phi = min(f, self._follower_value(x, y))
        return F, np.max([_violation(G, H), _violation(g, h), (f - phi) / (1 + abs(phi))])

    def _follower_value(self, x, y):
        noise = np.random.default_rng(0).uniform(-1, 1, (2, len(_RADII), _SAMPLES, len(y)))
        centres = np.stack([y, np.zeros_like(y)])[:, None, None]
        samples = (centres + np.reshape(_RADII, (-1, 1, 1)) * noise).reshape(-1, len(y))
        f, g, h = jax.device_get(self._sampled(x, samples))
        ranked = np.argsort(np.nan_to_num(f + 1e3 * _violation(g, h), nan=np.inf))
        starts = [y, *samples[ranked[:3]], *samples[ranked[10:400:80]], *samples[::_SAMPLES]]
        ends = [jax.device_get(self._levels(x, self._descend(x, start))[1]) for start in starts]
        return min(_charged(*values).min() for values in [(f, g, h), *ends])

    def _descend(self, x, start):
        def value(y, block):
            return np.array(self._levels(x, y)[1][block])

        def slope(y, block):
            return np.nan_to_num(np.array(self._slopes(x, y)[block]))

        rows = [
            {"type": kind, "fun": lambda y, b: -value(y, b), "jac": lambda y, b: -slope(y, b)}
            | {"args": (block,)}
            for kind, block in (("ineq", 1), ("eq", 2))
            if value(start, block).size
        ]
        size = max(1e-3, np.abs(slope(start, 0)).max())
        return minimize(
            lambda y: value(y, 0) / size,
            start,
            jac=lambda y: slope(y, 0) / size,
            constraints=rows,
            method="SLSQP",
            options={"maxiter": 100, "ftol": 1e-13},
        ).x


def _violation(inequalities, equalities):
    return np.concatenate([inequalities, np.abs(equalities)], axis=-1).max(axis=-1, initial=0)


def _charged(f, g, h):
    """A rival reply pays for its own infeasibility, so that y² <= 0 does not admit y = -1e-5."""
    violation = _violation(g, h)
    value = f + np.sqrt(violation) * (1 + np.abs(f))
    return np.where((violation <= 1e-8) & ~np.isnan(value), value, np.inf)
