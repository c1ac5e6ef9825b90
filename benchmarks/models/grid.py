"""A power grid whose lines can fail."""

import numpy as np

import jaxbilevel as jb

SUSCEPTANCE = 200.0


class Grid:
    """A lattice of buses under the DC power flow, whose operator sheds as little load as it can."""

    def __init__(self, height, width, seed=0):
        rng = np.random.default_rng(seed)
        cells = np.arange(height * width).reshape(height, width)
        tails = np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()]
        heads = np.r_[cells[1:].ravel(), cells[:, 1:].ravel()]
        self.buses = cells.size
        self.lines = len(tails)
        self.incidence = np.eye(self.buses)[:, tails] - np.eye(self.buses)[:, heads]
        self.limit = rng.uniform(40, 90, self.lines).round()
        has_plant = rng.permutation(self.buses) < self.buses // 4
        self.load = rng.uniform(15, 45, self.buses).round() * ~has_plant
        self.capacity = (1.4 * self.load.sum() / has_plant.sum()).round() * has_plant
        self.y0 = {name: np.zeros(self.buses) for name in ("angle", "output", "shed")}
        self.y0["flow"] = np.zeros(self.lines)

    def operator(self, parts):
        """`parts` gives the lines that are out and the operator's variables, from x and y."""

        def physics(x, y, load):
            out, own = parts(x, y)
            flow = own["flow"] - (1 - out) * SUSCEPTANCE * (own["angle"] @ self.incidence)
            return flow, own["output"] + own["shed"] - load - self.incidence @ own["flow"]

        def bounds(load):
            upper = {"angle": 1, "flow": self.limit, "output": self.capacity, "shed": load}
            return {"angle": -1, "flow": -self.limit, "output": 0, "shed": 0}, upper

        return jb.Level(lambda x, y, _: parts(x, y)[1]["shed"].sum(), eq=physics, bounds=bounds)
