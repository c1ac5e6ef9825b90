"""What users stored with any release opens, and what they store now names only public paths."""

import pickle
import re
import subprocess
import sys

import jax
import numpy as np

import jaxbilevel as jb
from jaxbilevel import bolib
from tests.models import FIRST, ROOT, close


def stored(version):
    return pickle.loads((ROOT / f"tests/stored/format_{version}.pickle").read_bytes())


def test_results_of_format_1_still_open():
    solution, batch, status, run = stored(1)
    assert status is jb.Status.STEP_LIMIT and "Run" in repr(run)
    assert solution.engine == "multistart" and not solution.proved and "solved" in repr(solution)
    close([solution.x, *solution.multipliers.follower.ineq], [1, 4, 0, 0])
    assert "solved" in repr(jax.tree.map(lambda leaf: leaf[1], batch)) and batch.message
    close(jb.solve(FIRST, 6, 4, starts=pickle.loads(pickle.dumps(solution))).x, 1)


def test_results_of_format_2_still_open():
    solution, batch, reply = stored(2)
    assert solution.engine == "linear" and solution.proved and "proved" in repr(solution)
    close([solution.x, solution.bound, reply.y], [1, 5, 3], 1e-4)
    assert batch.handed_over.shape == batch.success.shape == (3,) and batch.message
    assert "solved" in repr(jax.tree.map(lambda leaf: leaf[1], batch))


def test_results_of_format_3_still_open():
    solution, batch, game = stored(3)
    assert solution.engine == "linear" and solution.proved and "proved" in repr(solution)
    assert solution.leader_gap is None and not str(solution.helper)
    close([solution.x[0], solution.bound, game.y["b"]], [1, 5, 1], 1e-4)
    assert "a" in set(solution.to_frame()["label"])
    assert "solved" in repr(batch[1]) and list(batch.summary()["status"]) == ["solved"] * 3


def test_results_of_format_4_still_open():
    old = stored(4)
    assert "north = 1.5, south = 2" in repr(old["solution"])
    assert "cannot be met: leader ineq" in old["infeasible"].message
    close(old["batch"].summary()["leader_value"], [2.5, 0.5])
    close([old["reply"].y, old["state"].x], [[1, 2], [1.2, 1.4]])
    assert old["verification"].success and old["diagnosis"].rank == 12
    run = old["run"]
    assert "stalled" in repr(run) and np.isfinite(run.history.residual_norm).sum() == 18
    assert [each.name for each in old["enums"]] == [
        "STEP_LIMIT",
        "CONVERGED",
        "GLOBAL",
        "WORK_LIMIT",
    ]
    assert old["methods"][0] == jb.GaussNewton() and old["methods"][3] == jb.LocalNewton()


def test_an_old_pickle_opens_before_the_package_is_imported():
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))[2].name)"
    command = sys.executable, "-c", script, ROOT / "tests/stored/format_1.pickle"
    assert subprocess.check_output(command, cwd=ROOT, text=True).strip() == "STEP_LIMIT"


def test_a_new_pickle_names_only_public_paths():
    results = stored(4), bolib.get("Bard1988Ex1").reference
    written = pickle.dumps(results, protocol=0)
    assert set(re.findall(rb"c(jaxbilevel[\w.]*)\n", written)) == {
        b"jaxbilevel",
        b"jaxbilevel.bolib",
    }
    assert repr(pickle.loads(written)) == repr(results)
