"""Labels, JSON, a log of progress, and checkpoints."""

import json
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxbilevel as jb
from jaxbilevel import plot
from jaxbilevel._api import checkpoint
from jaxbilevel._pipeline import study
from tests.models import ROOT, close, python

pytestmark = pytest.mark.usefixtures("default_promotion")

ROAD = """
import jaxbilevel as jb, numpy as np
road = jb.Problem(
    jb.Level(lambda toll, y, d: toll * y.sum(), bounds=(0, 20), maximize=True, integer=True),
    jb.Level(lambda toll, y, d: (toll - d) @ y, bounds=(0, 1)),
)
detours = np.random.default_rng(0).uniform(1, 15, (6, 3))
"""
exec(ROAD, _names := {})
road, detours = _names["road"], _names["detours"]
REVENUES = [max(toll * (d >= toll).sum() for toll in range(21)) for d in detours]

LOAD = pd.Series({"north": 20.0, "south": 80.0})
SHIFT = pd.DataFrame([[1.0, 0]], ["tie"], LOAD.index)


def limits(line, y, p):
    return {
        "line": p["shift"] @ (y["output"] - p["load"]) - line,
        "turned": (y["output"] - 200)[::-1],
        "mixed": y["output"] - p["other"],
    }


MARKET = jb.Problem(
    jb.Level(lambda line, y, p: line, bounds=(30, 40)),
    jb.Level(
        lambda line, y, p: jnp.array([10, 40]) @ y["output"],
        ineq=limits,
        eq=lambda line, y, p: p["load"] - y["output"] + np.array([1, -1]) * y["flow"],
        bounds=(0, {"output": None, "flow": 500}),
    ),
)


def market(load):
    params = {"load": load, "shift": SHIFT, "other": pd.Series({"a": 300.0, "b": 300.0})}
    return jb.solve(MARKET, 30.0, {"output": 0 * LOAD, "flow": 0.0}, params, engine="linear")


def test_constraints_get_labels_only_where_those_are_certain():
    table = market(LOAD).to_frame()
    labels = table[table["kind"].isin(["ineq", "eq"])].groupby("name")["label"].agg(list)
    assert labels.to_dict() == {
        "eq": ["north", "south"],
        "ineq['line']": ["tie"],
        "ineq['mixed']": [0, 1],
        "ineq['turned']": [0, 1],
    }
    assert "eq[south]" in market(10 * LOAD).message


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other) and repr(one) == repr(other)
    for ours, theirs in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(np.asarray(ours), np.asarray(theirs), strict=True)


@pytest.mark.parametrize("factor", [1, 10])
def test_json_gives_back_a_solution_or_a_failure_whole(factor):
    solution = market(factor * LOAD)
    text = solution.to_json()
    assert json.loads(text, parse_constant=pytest.fail)["success"] == (factor == 1)
    back = jb.Solution.from_json(text)
    assert_same(back, solution)
    assert back.to_frame().equals(solution.to_frame())


def test_a_batch_from_json_is_a_start():
    batch = jb.solve_batch(road, 0.0, np.zeros(3), detours)
    back = jb.Solution.from_json(batch.to_json())
    assert_same(back, batch)
    close(jb.solve_batch(road, 0.0, np.zeros(3), detours, starts=back).leader_value, REVENUES)


def test_json_of_format_4_opens_and_other_text_is_refused():
    model = jb.read_mps(ROOT / "examples/moore_bard.mps")
    old = jb.Solution.from_json((ROOT / "tests/stored/format_4.json").read_bytes())
    new = jb.solve(model.problem, model.x0, model.y0, starts=old)
    assert old.proved and "solved" in repr(old) and old.leader_value == new.leader_value
    assert_same(jb.Solution.from_json(new.to_json()), new)
    for text in ("[1]", "{}", "{", '{"format": 6}'):
        with pytest.raises(ValueError, match="not the JSON of a Solution"):
            jb.Solution.from_json(text)


def test_a_callable_hears_of_progress_and_it_is_drawn():
    log = []
    solution = jb.solve(road, 0.0, np.zeros(3), detours[0], progress=log.append)
    assert (log[-1].value, log[-1].bound) == (solution.leader_value, solution.bound)
    assert (
        len(log) > 1 and sorted(log) == log and not any(r.value > REVENUES[0] + 1e-6 for r in log)
    )
    assert [line.get_label() for line in plot.progress(log).lines] == ["value", "bound"]


@pytest.fixture
def solved(monkeypatch):
    """The numbers of the instances that are solved, and not read."""
    numbers = []
    part = study.Study.part
    monkeypatch.setattr(study.Study, "part", lambda s, own: numbers.extend(own) or part(s, own))
    return numbers


@pytest.mark.slow
def test_a_checkpoint_spares_what_it_holds_unless_that_has_changed(tmp_path, solved):
    path = tmp_path / "study"

    def resumed(data, problem=road, **options):
        solved.clear()
        found = jb.solve_batch(problem, 0.0, np.zeros(3), data, checkpoint=path, **options)
        return found, sorted(solved)

    assert resumed(detours[:4])[1] == [0, 1, 2, 3]
    whole, numbers = resumed(detours)
    assert numbers == [4, 5]
    assert_same(whole, jb.solve_batch(road, 0.0, np.zeros(3), detours))
    again, numbers = resumed(detours[::-1])
    assert numbers == []
    assert_same(again[::-1], whole)
    path.write_bytes(path.read_bytes()[:-20])
    assert len(resumed(detours)[1]) == 1 and resumed(detours)[1] == []
    assert resumed(detours + np.eye(6, 3, -5))[1] == [5]
    assert resumed(detours[:1], gap=0.5)[1] == [0]
    for factor in (2.0, 3.0):
        leader = jb.Level(lambda t, y, d, a=factor: a * t * y.sum(), bounds=(0, 20), maximize=True)
        assert resumed(detours[:1], jb.Problem(leader, road.follower), engine="linear")[1] == [0]


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "data.csv").write_text("a,b")
    with pytest.raises(ValueError, match="not a checkpoint"):
        jb.solve_batch(road, 0.0, np.zeros(3), detours, checkpoint=tmp_path / "data.csv")
    assert (tmp_path / "data.csv").read_text() == "a,b"


@pytest.mark.slow
def test_a_study_goes_on_in_an_executor_after_its_process_is_killed(tmp_path, solved):
    path = tmp_path / "study"
    stall = """
import jax, sys, time
from jaxbilevel._pipeline.study import Study
jax.config.update("jax_enable_x64", True)
part = Study.part
Study.part = lambda study, own: time.sleep(1e4) if own[0] >= 3 else part(study, own)
jb.solve_batch(road, 0.0, np.zeros(3), detours, checkpoint=sys.argv[1])
"""
    process = python("-c", ROAD + stall, path)
    try:
        while not (path.exists() and path.read_bytes().count(b"\n") == 4):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.1)
    finally:
        process.kill()
    assert process.wait() == -signal.SIGKILL
    with ThreadPoolExecutor(1) as pool:
        found = jb.solve_batch(road, 0.0, np.zeros(3), detours, checkpoint=path, executor=pool)
    assert sorted(solved) == [3, 4, 5] and path.read_bytes().count(b"\n") == 7
    close(found.leader_value, REVENUES)


def test_a_checkpoint_tells_callbacks_apart_by_the_numbers_that_they_read():
    def described(costs):
        def lookup(x):
            return x * costs

        traced = jax.make_jaxpr(lambda x: jax.pure_callback(lookup, x, x))(np.ones(2))
        return b"".join(checkpoint._parts(traced))

    assert described(np.ones(2)) == described(np.ones(2)) != described(np.zeros(2))
