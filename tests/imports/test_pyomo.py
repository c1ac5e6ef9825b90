"""Imported Pyomo models against Pyomo's own values."""

import jax
import numpy as np
import pyomo.environ as pe
import pytest
from pyomo.core.base.block import ScalarBlock
from pyomo.core.expr import MaxExpression
from pyomo.gdp import Disjunct

import jaxbilevel as jb
from tests.models import close

pytestmark = pytest.mark.usefixtures("default_promotion")


def tolls(detours):
    m = pe.ConcreteModel()
    m.detour = pe.Param(list(detours), initialize=detours, mutable=True)
    m.cap = pe.Param(initialize=20, mutable=True)
    m.toll = pe.Var(bounds=(0, m.cap))
    m.drivers = pe.Block()
    m.drivers.share = share = pe.Var(list(detours), within=pe.UnitInterval)
    m.drivers.cost = pe.Objective(expr=sum((m.toll - m.detour[k]) * share[k] for k in detours))
    m.revenue = pe.Objective(expr=m.toll * pe.quicksum(share.values()), sense=pe.maximize)
    return m


@pytest.mark.slow
def test_tolls_are_proved_with_their_names_and_with_other_params():
    m = tolls({"a": 3.5, "b": 5.5, "c": 8.5})
    model = jb.from_pyomo(m, follower=m.drivers)
    solution = jb.solve(model.problem, model.x0, model.y0, model.params, engine="linear")
    assert solution.proved and "toll = 5.5" in repr(solution)
    assert "drivers.share[b]" in set(solution.to_frame()["label"])
    model.load(solution)
    close(pe.value(m.revenue), 11)
    capped = jb.solve(model.problem, model.x0, model.y0, {"cap": 4.0}, engine="linear")
    close(capped.leader_value, 10.5)
    with pytest.raises(ValueError, match="'limit'.*mutable parameters"):
        jb.solve(model.problem, model.x0, model.y0, {"limit": 4.0})


def test_every_kind_of_term_has_pyomos_value():
    m = pe.ConcreteModel()
    m.p = pe.Param(range(3), initialize={0: 0.5, 1: 1.5, 2: 2.5}, mutable=True)
    m.q = pe.Param(initialize=1.25, mutable=True)
    m.x = x = pe.Var(range(2), range(2), within=pe.NonNegativeIntegers)
    m.held = pe.Var(initialize=0.75)
    m.held.fix()
    m.low = low = pe.Block()
    low.y = y = pe.Var(range(3), bounds=(0.1, None))
    m.named = pe.Expression(expr=pe.exp(m.q * y[0]) + x[0, 1] ** 2)
    functions = "log log10 sin cos tan sinh cosh tanh asin acos atan asinh atanh sqrt ceil floor"
    parts = [getattr(pe, name)(y[k % 3] * 0.9) for k, name in enumerate(functions.split())]
    parts += [
        m.held * m.named - m.q**2 * y[1] * x[1, 1] + (y[0] - m.p[1] * y[2]) ** 2,
        -3 * sum(m.p[k] * pe.log(y[k]) for k in y) + abs(y[0] - y[1]) / (1 + x[0, 0]),
        y[0] ** m.q + 2 ** y[1] + y[2] ** -1.5 + y[2] ** 3 * x[1, 0] + pe.acosh(1 + y[0]),
        pe.Expr_if(y[0] <= y[1], y[2], x[0, 0]) + MaxExpression([y[0], y[1], 0.4]),
    ]
    low.cost = pe.Objective(expr=sum(parts))
    low.most = pe.Constraint(range(len(parts)), rule=lambda _, k: parts[k] <= m.q)
    low.both = pe.Constraint(expr=pe.inequality(m.p[0], y[0] * y[1], 4))
    low.off = pe.Constraint(expr=y[0] == 1)
    low.off.deactivate()
    m.same = pe.Constraint(expr=x[0, 0] + y[0] == m.p[2])
    m.aim = pe.Objective(expr=m.named, sense=pe.maximize)
    model = jb.from_pyomo(m, follower=low)
    leader, follower = model.problem.leader, model.problem.follower
    assert leader.maximize and leader.integer.all() and not follower.integer.any()
    assert follower.eq is None and follower.ineq.names[-2:] == ("low.both",) * 2
    close(follower.bounds, [[0.1] * 3, [np.inf] * 3])

    @jax.jit
    def ours(*at):
        return [f(*at) for f in (leader.objective, follower.objective, leader.eq, follower.ineq)]

    rng = np.random.default_rng(0)
    for _ in range(5):
        values = rng.uniform(0.1, 1, 4), rng.uniform(0.1, 1, 3)
        for each, value in zip(model.x_variables + model.y_variables, np.r_[values], strict=True):
            each.set_value(value, skip_validation=True)
        params = {"p": rng.random(3), "q": 1 + rng.random()}
        m.p.store_values(dict(enumerate(params["p"])))
        m.q.set_value(params["q"])
        rows = [-each.uslack() for each in low.most.values()]
        rows += [-low.both.uslack(), -low.both.lslack()]
        theirs = np.r_[pe.value(m.aim), pe.value(low.cost), m.same.uslack(), rows]
        close(np.concatenate(ours(*values, params)), theirs, 1e-12)


class SubModel(ScalarBlock):
    """Built as PAO's is, so that the tests need not install PAO."""

    def __init__(self, fixed):
        super().__init__(ctype=SubModel)
        self._fixed = fixed


def test_a_submodel_owns_all_that_it_reads_but_for_the_fixed():
    m = pe.ConcreteModel()
    m.x, m.y = pe.Var(bounds=(0, 4)), pe.Var(bounds=(0, None))
    m.aim = pe.Objective(expr=m.x - 4 * m.y)
    m.low = SubModel(fixed=[m.x])
    m.low.cost = pe.Objective(expr=m.y)
    m.low.need = pe.Constraint(expr=2 * m.y >= m.x)
    model = jb.from_pyomo(m)
    solution = jb.solve(model.problem, model.x0, model.y0, engine="linear")
    close([solution.x[0], solution.y[0], solution.multipliers.follower.ineq[0]], [4, 2, 0.5])


def test_many_terms_trace_to_few_operations():
    sizes = []
    for count in (3, 300):
        m = tolls({k: 1.0 + k for k in range(count)})
        m.drivers.cost.expr += 2 * sum(pe.exp(m.detour[k] * s) for k, s in m.drivers.share.items())
        model = jb.from_pyomo(m, m.drivers)
        cost = model.problem.follower.objective
        sizes.append(len(jax.make_jaxpr(cost)(model.x0, model.y0).eqns))
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(
    ("add", "named"),
    [
        (lambda m: pe.SOSConstraint(var=m.drivers.share, sos=1), "extra is a SOSConstraint"),
        (lambda m: Disjunct(), "extra is a Disjunct"),
        (lambda m: pe.Objective(expr=m.toll), "one active objective, but has revenue, extra"),
        (lambda m: pe.Constraint(expr=m.gamma(m.toll) <= 1), "extra: .* gamma"),
    ],
)
def test_what_cannot_be_translated_is_refused_by_name(add, named):
    m = tolls({"a": 1.0, "b": 2.0})
    m.gamma = pe.ExternalFunction(abs)
    m.extra = add(m)
    with pytest.raises(ValueError, match=named):
        jb.from_pyomo(m, follower=m.drivers)
