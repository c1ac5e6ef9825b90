"""Read a Pyomo model, of which one block is the follower's."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbilevel._imports.terms import NUMBER, OPERATIONS, PARAM, Sums, Term, X, Y
from jaxbilevel._model.problem import Level, Problem
from jaxbilevel._runtime.packages import required

# Kinds of component that state nothing by themselves.
_PASSIVE = (
    "Block BuildAction BuildCheck Expression ExternalFunction Param RangeSet Set SetOf Suffix"
)
_KNOWN = {*_PASSIVE.split(), "Constraint", "Objective", "SubModel", "Var"}


@dataclass(frozen=True, eq=False)
class PyomoModel:
    """What `from_pyomo` returns.

    Attributes:
        problem: The bilevel program, on vectors x and y. Tables show the model's own names.
        x0: Each variable's value, or if it has none, the one within its bounds nearest to zero.
        y0: Likewise.
        params: Each mutable parameter by its name, as a number, or as an array in the order of
            its index. Pass it to `solve`, or a dict with only those that are to differ.
        x_variables: Pyomo's variable for each entry of x.
        y_variables: Likewise.
    """

    problem: Problem
    x0: np.ndarray
    y0: np.ndarray
    params: dict[str, np.ndarray]
    x_variables: tuple[Any, ...] = field(repr=False)
    y_variables: tuple[Any, ...] = field(repr=False)

    def load(self, solution: Any) -> None:
        """Set the values of Pyomo's variables to those of a solution."""
        if np.ndim(solution.status) or not solution.success:
            raise ValueError("load needs one solution, and one that is a success.")
        values = np.r_[solution.x, solution.y].tolist()
        for variable, value in zip(self.x_variables + self.y_variables, values, strict=True):
            variable.set_value(value, skip_validation=True)


def from_pyomo(model: Any, follower: Any = None) -> PyomoModel:
    """Read a concrete Pyomo model as a bilevel program.

    The follower has the objective, the constraints and the variables of its block, and the leader
    all others. In PAO's `SubModel`, it has every variable that it reads but for the `fixed` ones.
    A fixed variable is a number. An equality's multiplier has the sign of Pyomo's dual. What cannot
    be translated is a `ValueError` that names it.

    Args:
        model: A `ConcreteModel`, or an instance of an abstract one.
        follower: One of its blocks. It may be left out if that is the only `SubModel`.
    """
    environ = required("pyomo.environ")
    if not (isinstance(model, environ.Block) and model.is_constructed()):
        raise TypeError(
            "model must be a Pyomo ConcreteModel. Of an abstract one, make an instance."
        )
    follower = _the_submodel(model) if follower is None else follower
    if not (hasattr(follower, "component_objects") and follower.model() is model is not follower):
        raise TypeError("follower must be one block of the model, such as model.market.")
    lower = _Block(follower, "follower", None)
    upper = _Block(model, "leader", follower)
    read = {id(each): each for block in (upper, lower) for each in block.variables}
    is_y = _ownership(follower, lower)
    xs, ys = (tuple(v for v in read.values() if is_y(v) == own) for own in (False, True))
    if not ys:
        raise ValueError(f"The block {follower.name} has no variables of its own.")
    walker = _Walker(xs, ys)
    levels = upper.level(walker, xs), lower.level(walker, ys)
    return PyomoModel(Problem(*levels), _start(xs), _start(ys), dict(walker.params), xs, ys)


def _the_submodel(model: Any) -> Any:
    found = [each for each in model.component_objects() if each.ctype.__name__ == "SubModel"]
    if len(found) != 1:
        raise ValueError("Say which block is the follower's, as in follower=model.market.")
    return found[0]


def _ownership(block: Any, own: "_Block") -> Any:
    """Return the test of whether a variable is the follower's."""
    if block.ctype.__name__ == "SubModel":
        fixed = (v for each in block._fixed or () for v in _entries(each))
        chosen = set(map(id, own.variables)) - set(map(id, fixed))
    else:
        chosen = set(map(id, block.component_data_objects(required("pyomo.environ").Var)))
    return lambda variable: id(variable) in chosen


def _entries(component: Any) -> list[Any]:
    return list(component.values()) if component.is_indexed() else [component]


def _start(variables: tuple[Any, ...]) -> np.ndarray:
    def value(variable: Any) -> float:
        lower, upper = variable.bounds
        nearest = np.clip(0.0, -np.inf if lower is None else lower, upper)
        return nearest if variable.value is None else variable.value

    return np.array(list(map(value, variables)), float)


class _Block:
    """One level's active objective and constraints, without those of the block that it `skips`."""

    def __init__(self, block: Any, role: str, skips: Any) -> None:
        found = list(self._active(block, skips))
        objectives = [each for each in found if each.ctype.__name__ == "Objective"]
        if len(objectives) != 1:
            names = ", ".join(each.name for each in objectives) or "none"
            raise ValueError(f"The {role} needs one active objective, but has {names}.")
        (self.objective,) = objectives
        self.constraints = [each for each in found if each is not self.objective]
        identify = required("pyomo.core.expr").identify_variables
        stated = (self.objective, *self.constraints)
        self.variables = [v for each in stated for v in identify(each.expr, include_fixed=False)]

    def _active(self, block: Any, skips: Any) -> Iterator[Any]:
        for component in block.component_objects(active=True, descend_into=False):
            kind = component.ctype.__name__
            if kind not in _KNOWN:
                raise ValueError(
                    f"{component.name} is a {kind}, which from_pyomo cannot translate."
                )
            if kind in ("Block", "SubModel", "Constraint", "Objective"):
                for each in component.values():
                    if each.active and kind in ("Constraint", "Objective"):
                        yield each
                    elif each.active and each is not skips:
                        yield from self._active(each, skips)

    def level(self, walker: "_Walker", variables: tuple[Any, ...]) -> Level:
        ineq, eq = [], []
        for each in self.constraints:
            lower, body, upper = each.to_bounded_expression()
            if each.equality:
                eq.append((each.name, walker.terms(upper - body, each)))
                continue
            for side, sign in ((upper, 1), (lower, -1)):
                if side is not None and not _is_infinite(side):
                    ineq.append((each.name, walker.terms(sign * (body - side), each)))

        def stacked(rows: list[tuple[str, list[Term]]]) -> Sums | None:
            names = (name for name, _ in rows)
            return Sums.of([terms for _, terms in rows], walker.params, names) if rows else None

        for each in variables:
            if not (each.is_continuous() or each.is_integer()):
                raise ValueError(f"The domain of {each.name} is no interval, whole or real.")
        terms = walker.terms(self.objective.expr, self.objective)
        return Level(
            Sums.of([terms], walker.params, (each.name for each in variables)),
            ineq=stacked(ineq),
            eq=stacked(eq),
            bounds=_bounds(walker, variables),
            maximize=not self.objective.is_minimizing(),
            integer=np.array([each.is_integer() for each in variables], bool),
        )


def _is_infinite(side: Any) -> bool:
    return isinstance(side, float) and np.isinf(side)


def _bounds(walker: "_Walker", variables: tuple[Any, ...]) -> Any:
    """Return (lower, upper), or if a mutable parameter is among them, a function of params."""
    stated = [each.lower for each in variables] + [each.upper for each in variables]
    is_open = np.array([side is None or _is_infinite(side) for side in stated], bool)
    owners = zip(stated, is_open, variables * 2, strict=True)
    rows = [[] if lacks else walker.terms(side, owner) for side, lacks, owner in owners]
    ends = np.repeat([-np.inf, np.inf], len(variables))
    if all(term.form == NUMBER for terms in rows for term in terms):
        numbers = [sum(term.leaves[0] for term in terms) for terms in rows]
        return tuple(np.split(np.where(is_open, ends, numbers), 2))
    sides = Sums.of(rows, walker.params)
    return lambda params: tuple(jnp.split(jnp.where(is_open, ends, sides(None, None, params)), 2))


class _Walker:
    """Turns Pyomo's expressions into terms, and collects the mutable parameters that they read."""

    def __init__(self, xs: tuple[Any, ...], ys: tuple[Any, ...]) -> None:
        self.params: dict[str, np.ndarray] = {}
        self._leaves = {
            id(variable): Term(kind, (place,))
            for kind, variables in ((X, xs), (Y, ys))
            for place, variable in enumerate(variables)
        }
        self._expr = required("pyomo.core.expr")
        self._visitor = self._expr.StreamBasedExpressionVisitor(
            beforeChild=self._before, exitNode=self._operation
        )

    def terms(self, expression: Any, owner: Any) -> list[Term]:
        try:
            return [term for part in self._parts(expression) for term in self._summands(*part)]
        except ValueError as error:
            raise ValueError(f"{owner.name}: {error}") from None

    def _parts(self, expression: Any) -> Iterator[tuple[Any, ...]]:
        """Yield the constant, linear, quadratic and nonlinear parts, each as its factors."""
        try:
            parts = required("pyomo.repn").generate_standard_repn(expression, compute_values=False)
        except ValueError:  # Pyomo sorts no expression with a max or a min
            yield (expression,)
            return
        yield (parts.constant,)
        yield from zip(parts.linear_coefs, parts.linear_vars, strict=True)
        for factor, pair in zip(parts.quadratic_coefs, parts.quadratic_vars, strict=True):
            yield factor, *pair
        if parts.nonlinear_expr is not None:
            yield (parts.nonlinear_expr,)

    def _summands(self, expression: Any, *factors: Any) -> Iterator[Term]:
        """Split a sum, or a multiple of one, so that its many like terms are evaluated together."""
        pending = [(expression, factors)]  # a stack, since sums nest deeper than Python recurses
        while pending:
            node, factors = pending.pop()
            name = node.getname() if _is_operation(node) else None
            if name == "sum":
                pending += [(each, factors) for each in node.args]
            elif name == "neg":
                pending.append((node.args[0], (-1, *factors)))
            elif name == "prod" and not _is_operation(node.args[0]):
                pending.append((node.args[1], (node.args[0], *factors)))
            else:
                operands = map(self._term, (node, *factors))
                yield functools.reduce(functools.partial(Term.of, "prod"), operands)

    def _term(self, node: Any) -> Term:
        descends, leaf = self._before(None, node, 0)
        return self._visitor.walk_expression(node) if descends else leaf

    def _before(self, _: Any, node: Any, __: int) -> tuple[bool, Any]:
        """Say whether to descend into a node, and else return it as a leaf."""
        if isinstance(node, int | float | np.number):
            return False, Term(NUMBER, (float(node),))
        if node.is_expression_type():
            return True, None
        if id(node) not in self._leaves and node.is_parameter_type() and not node.is_constant():
            self._add_parameter(node.parent_component())
        value = required("pyomo.environ").value
        return False, self._leaves.get(id(node)) or Term(NUMBER, (float(value(node)),))

    def _add_parameter(self, parameter: Any) -> None:
        entries = _entries(parameter)
        first = sum(each.size for each in self.params.values())
        self._leaves |= {id(each): Term(PARAM, (first + k,)) for k, each in enumerate(entries)}
        values = np.array([each.value for each in entries], float)
        self.params[parameter.name] = values if parameter.is_indexed() else values.reshape(())

    def _operation(self, node: Any, operands: list[Term]) -> Term:
        if node.is_named_expression_type():
            return operands[0]
        if isinstance(node, self._expr.InequalityExpression):
            name = "<" if node.strict else "<="
        elif isinstance(node, self._expr.EqualityExpression):
            name = "=="
        else:
            name = "prod" if isinstance(node, self._expr.ProductExpression) else node.getname()
        if name not in OPERATIONS or isinstance(node, self._expr.ExternalFunctionExpression):
            raise ValueError(f"from_pyomo cannot translate {name}.")
        if name == "pow" and operands[1].form == NUMBER:
            operands = [operands[0], Term(operands[1].leaves[0], ())]
        return Term.of(name, *operands)


def _is_operation(node: Any) -> bool:
    is_leaf = isinstance(node, int | float | np.number) or not node.is_expression_type()
    return not (is_leaf or node.is_named_expression_type())
