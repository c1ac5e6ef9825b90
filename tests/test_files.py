"""MPS + AUX files: each dialect, files as people save them, and faults."""

import gzip
import json

import numpy as np
import pytest

import jaxbilevel as jb
from jaxbilevel import cli
from jaxbilevel.io import text
from tests.models import ROOT

MPS = (ROOT / "examples/moore_bard.mps").read_text()
PAIRS = "N 1\nM 4\nLC 1\nLR 0\nLR 1\nLR 2\nLR 3\nLO 1\nOS 1\n"
SECTIONS = (ROOT / "examples/moore_bard.aux").read_text()


def read(folder, aux, mps=MPS):
    for name, content in (("a.mps", mps), ("a.aux", aux)):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return jb.read_mps(folder / "a.mps")


def numbers(model):
    x, y, follower = np.array([2.0]), np.array([3.0]), model.problem.follower
    sign = -1 if follower.maximize else 1
    values = model.problem.leader.objective(x, y), sign * follower.objective(x, y)
    return np.concatenate([*values, follower.ineq(x, y), follower.bounds[1]]).tolist()


CLEAN = [-32, 3, -20, -2, -14, -19, 5]


@pytest.mark.parametrize(
    "aux",
    [
        PAIRS,
        SECTIONS,
        "N 1\nM 4\nLC y\nLR r1\nLR r2\nLR r3\nLR r4\nLO -1\nOS -1\n",
        "\ufeff# a comment\r\n\r\n" + PAIRS.lower().replace(" ", "\t").replace("\n", "\r\n"),
        PAIRS.replace("LO 1", "LO 1.0e+00"),
        SECTIONS.replace("@NUMCONSTRS", "@NUMCONSTR").replace("@CONSTRSEND", ""),
    ],
)
def test_every_dialect_gives_the_same_model(aux, tmp_path, default_promotion):
    assert numbers(read(tmp_path, aux)) == CLEAN


@pytest.mark.parametrize(
    "mps", [gzip.compress(MPS.encode()), "\ufeff" + MPS.replace("\n", "\r\n\r\n")], ids=len
)
def test_an_mps_file_as_people_save_it(mps, tmp_path, default_promotion):
    assert numbers(read(tmp_path, PAIRS, mps)) == CLEAN


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("M 4", "M 3", "line 2: M is 3, but 4 rows"),
        ("LC 1", "LC 2", "line 3: column 2 is out of range"),
        ("LR 3", "LR 2", "line 7: row 2 is listed twice"),
        ("OS 1", "XY 1", "line 9: 'XY' is no key"),
        ("LO 1", "LO one", "line 8: expected a number"),
    ],
)
def test_a_fault_is_given_with_its_line(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=f"a.aux, {message}"):
        read(tmp_path, PAIRS.replace(old, new))


def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(bytes(10**7)))
    with pytest.raises(ValueError, match="too large"):
        text.read_text(tmp_path / "a.gz", 10**6)


def test_any_aux_file_gives_a_model_or_a_value_error(tmp_path):
    rng, outcomes = np.random.default_rng(0), set()
    pool = [
        *PAIRS.split(),
        *SECTIONS.split(),
        "IC",
        "IB",
        "-1",
        "1e999",
        "nan",
        "0.5",
        "\0",
        "٣",
        "",
    ]
    for number in range(400):
        words = (PAIRS, SECTIONS)[number % 2].split()
        for _ in range(rng.integers(1, 4)):
            place = rng.integers(len(words))
            words[place : place + rng.integers(3)] = rng.choice(pool, rng.integers(3))
        try:
            outcomes.add(type(read(tmp_path, "\n".join(words)).problem))
        except ValueError as error:
            assert "a.aux, line" in str(error)
            outcomes.add(ValueError)
    assert outcomes == {jb.Problem, ValueError}


def test_the_command_gives_variables_by_name(capsys, monkeypatch, default_promotion):
    monkeypatch.setattr(cli, "_configure_jax", lambda: None)
    assert cli.main(["solve", str(ROOT / "examples/moore_bard.mps"), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["x"], result["y"], result["proved"]) == ({"x": 2}, {"y": 2}, True)
