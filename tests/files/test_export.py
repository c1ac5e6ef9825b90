"""`write_mps`: a model reads back as itself, or is refused with nothing written."""

import highspy
import jax
import numpy as np
import pandas as pd
import pytest

import jaxbilevel as jb
from tests.models import COUNT, ROOT, close

pytestmark = pytest.mark.usefixtures("default_promotion")


def random_level(rng, size, reads):
    def numbers(*shape):
        sizes = 10.0 ** rng.integers(-8, 9, shape)
        return rng.normal(size=shape) * sizes * (rng.random(shape) < 0.7)

    def affine(rows):
        by_x, by_y, constant = numbers(rows, 2), numbers(rows, 3), numbers(rows)
        return (lambda x, y: by_x @ x + by_y @ y + constant) if rows else None

    by_x, by_y, constant = reads * numbers(2), numbers(3), reads * numbers()
    lower, upper = np.sort(numbers(2, size), axis=0)
    is_open = rng.random((2, size)) < 0.3
    return jb.Level(
        lambda x, y: by_x @ x + by_y @ y + constant,
        ineq=affine(rng.integers(3)),
        eq=affine(rng.integers(2)),
        bounds=(np.where(is_open[0], -np.inf, lower), np.where(is_open[1], np.inf, upper)),
        maximize=bool(rng.integers(2)),
        integer=rng.random(size) < 0.4,
    )


def test_a_random_model_reads_back_as_itself(tmp_path):
    for seed in range(COUNT // 5):
        rng = np.random.default_rng(seed)
        problem = jb.Problem(random_level(rng, 2, 1), random_level(rng, 3, 0))
        path = tmp_path / ("packed.mps.gz" if seed % 2 else "model.mps")
        jb.write_mps(path, problem, np.zeros(2), np.zeros(3))
        again = jb.read_mps(path).problem
        x, y = rng.normal(size=2), rng.normal(size=3)
        for ours, theirs in zip(problem.levels.values(), again.levels.values(), strict=True):
            assert ours.maximize == theirs.maximize
            np.testing.assert_array_equal(
                [*ours.bounds, ours.integer], [*theirs.bounds, theirs.integer]
            )
            for name in ("objective", "ineq", "eq"):
                if function := getattr(ours, name):
                    close(np.ravel(function(x, y)), getattr(theirs, name)(x, y), 1e-9)
                else:
                    assert getattr(theirs, name) is None


def test_names_are_kept_and_highs_reads_the_file(tmp_path):
    problem = jb.Problem(
        jb.Level(lambda x, y, p: x["toll"].sum() - y.sum() + 7, bounds=(0, 4), maximize=True),
        jb.Level(lambda x, y, p: y.sum(), ineq=lambda x, y, p: {"need": p - y}, integer=True),
    )
    x0 = {"toll": pd.Series(0.0, ["New York", "New_York"])}
    jb.write_mps(tmp_path / "model.mps", problem, x0, np.zeros((1, 2)), 0.5)
    model = jb.read_mps(tmp_path / "model.mps")
    assert model.x_names == ("x.toll[New_York]", "x.toll[New_York]_2")
    assert model.y_names == ("y[0,0]", "y[0,1]")
    assert model.row_names["follower ineq"][1] == "follower_ineq.need[0,1]"
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "model.mps"))
    highs.run()
    close(highs.getObjectiveValue(), -13)  # a minimisation, as MibS would take it


def test_a_files_own_names_are_written_again(tmp_path):
    model = jb.read_mps(ROOT / "examples/moore_bard.mps")
    jb.write_mps(tmp_path / "copy.mps", model.problem, model.x0, model.y0)
    copy = jb.read_mps(tmp_path / "copy.mps")
    assert (copy.x_names, copy.y_names, copy.row_names) == (
        model.x_names,
        model.y_names,
        model.row_names,
    )


PLAIN = jb.Level(lambda x, y: y)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (jb.Problem(jb.Level(lambda x, y: x * y), PLAIN), "leader objective"),
        (jb.Problem(PLAIN, jb.Level(lambda x, y: y, eq=lambda x, y: abs(y))), "follower eq"),
        (jb.Problem(PLAIN, jb.Level(lambda x, y: y + x)), "follower objective"),
        (jb.Problem(jb.Level(lambda x, y: y, ineq=lambda x, y: np.nan * x), PLAIN), "leader ineq"),
        (jb.Problem(jb.Level(lambda x, y: y, bounds=(0, 1e25)), PLAIN), "leader bounds"),
        (jb.Problem(PLAIN, PLAIN, pessimistic=True), "pessimistic"),
    ],
)
def test_what_the_format_cannot_hold_changes_no_file(problem, message, tmp_path):
    (path := tmp_path / "model.mps").write_text("old")
    with pytest.raises(ValueError, match=message):
        jb.write_mps(path, problem, 0.0, 0.0)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_no_half_of_a_pair_is_left(tmp_path):
    (tmp_path / "model.aux").mkdir()
    with pytest.raises(IsADirectoryError):
        jb.write_mps(tmp_path / "model.mps", jb.Problem(PLAIN, PLAIN), 0.0, 0.0)
    assert [path.name for path in tmp_path.iterdir()] == ["model.aux"]


def test_the_data_keep_their_digits_in_float32(tmp_path):
    budget = jb.Level(lambda x, y, p: y, ineq=lambda x, y, p: 0.1 * x + y - p)
    with jax.enable_x64(False):
        jb.write_mps(
            tmp_path / "a.mps", jb.Problem(jb.Level(lambda x, y, p: x), budget), 0, 0, 20000001.0
        )
    assert {"0.1", "20000001"} <= set((tmp_path / "a.mps").read_text().split())


def test_drawn_data_are_those_that_a_solve_sees(tmp_path):
    def drawn():
        return jax.random.uniform(jax.random.key(0))

    with jax.enable_x64(False):
        jb.write_mps(
            tmp_path / "a.mps", jb.Problem(jb.Level(lambda x, y: drawn() * x), PLAIN), 0, 0
        )
        expected = float(drawn())
    close(jb.read_mps(tmp_path / "a.mps").problem.leader.objective.matrix[0, 0], expected)


def test_a_file_keeps_its_mode_and_its_links(tmp_path):
    for name in ("private.mps", "target", "twin"):
        (tmp_path / name).touch(0o600)
    (tmp_path / "soft.mps").symlink_to(tmp_path / "target")
    (tmp_path / "hard.mps").hardlink_to(tmp_path / "twin")
    for name in ("private.mps", "soft.mps", "hard.mps"):
        jb.write_mps(tmp_path / name, jb.Problem(PLAIN, PLAIN), 0.0, 0.0)
    for name in ("private.mps", "target", "twin"):
        assert "ENDATA" in (tmp_path / name).read_text()
        assert (tmp_path / name).stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("names", [["a.lp", "a.aux"], ["a.mps.gz", "a.txt"], ["b.lp", "a.aux"]])
def test_another_models_aux_file_is_left_alone(names, tmp_path):
    for name in names:
        (tmp_path / name).write_text("old")
    with pytest.raises(FileExistsError, match="another model"):
        jb.write_mps(tmp_path / "a.mps", jb.Problem(PLAIN, PLAIN), 0.0, 0.0)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old", "old"]


def test_long_names_are_cut_and_stay_distinct(tmp_path):
    x0 = {"é" * 200 + end: 0.0 for end in "ab"}
    jb.write_mps(tmp_path / "a.mps", jb.Problem(PLAIN, PLAIN), x0, 0.0)
    assert len(set(jb.read_mps(tmp_path / "a.mps").x_names)) == 2
    assert max(map(len, (tmp_path / "a.mps").read_bytes().split())) < 160
