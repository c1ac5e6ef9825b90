"""The paper's measures, from the saved runs of the study."""

import numpy as np

from jaxbilevel import bolib

METHODS = ("Gauss-Newton", "Pseudo-Newton", "Levenberg-Marquardt")
PENALTIES = (100.0, 10.0, 1.0, 0.1, 0.01)


def relative_error(value, known):
    """Signed, as in the paper: a value that is too low passes."""
    return np.nan_to_num((value - known) / (1 + abs(known)), nan=np.inf, neginf=np.inf)


class Study:
    def __init__(self, results):
        self.results = results
        self.published = {n: bolib.get(n).published for n in results if bolib.get(n).published}

    def best(self, name, method):
        """Picked with hindsight: of the runs that pass the 20% test, the one whose F is closest."""
        runs = self.results[name][method]
        if name not in self.published:
            return min(runs, key=lambda run: np.nan_to_num(run["residual"], nan=np.inf))
        errors = [relative_error(run["F"], self.published[name].leader_value) for run in runs]
        return runs[min(range(len(runs)), key=lambda i: (errors[i] > 0.2, abs(errors[i])))]

    def leader_errors(self, method):
        pairs = self.published.items()
        return np.array(
            [relative_error(self.best(n, method)["F"], p.leader_value) for n, p in pairs]
        )

    def follower_errors(self, method):
        """On the followers that are not convex, and have a published value."""
        return np.array(
            [
                relative_error(self.best(name, method)["f"], published.follower_value)
                for name, published in self.published.items()
                if not self.results[name]["convex"] and published.follower_value is not None
            ]
        )

    def follower_feasible(self, method):
        """The paper takes every point of a convex follower to be feasible."""
        convex = sum(result["convex"] for result in self.results.values())
        return convex + (self.follower_errors(method) < 0.2).sum()

    def strictly_solved(self, method):
        return sum(any(run["solved"] for run in r[method]) for r in self.results.values())

    def time_ratios(self):
        """[method, problem]; infinite where F is more than 60% too high."""
        seconds = np.array([[self.best(n, m)["seconds"] for n in self.published] for m in METHODS])
        failed = np.array([self.leader_errors(method) > 0.6 for method in METHODS])
        return np.where(failed, np.inf, seconds / np.where(failed, np.inf, seconds).min(axis=0))

    def residuals(self, method):
        norms = [[run["residual"] for run in result[method]] for result in self.results.values()]
        return np.nan_to_num(norms, nan=np.inf).min(axis=1)

    def penalty_margins(self):
        """λ - c^μ(λ) at the chosen λ and at its least, if g has rows; 100 where undefined."""
        chosen, least = [], []
        for name, result in self.results.items():
            runs = result[METHODS[0]]
            bounds = np.array([run["bound"] for run in runs])
            if not np.isposinf(bounds).all():
                margins = np.nan_to_num(PENALTIES - bounds, nan=100)
                chosen.append(margins[runs.index(self.best(name, METHODS[0]))])
                least.append(margins.min())
        return np.array(chosen), np.array(least)
