"""MPS + AUX files: each dialect, files as people save them, and faults."""

import gzip
import json

import numpy as np
import pytest

import jaxbilevel as jb
from jaxbilevel import cli
from jaxbilevel._files import text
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
    "mps",
    [
        gzip.compress(MPS.encode()),
        "\ufeff" + MPS.replace("\n", "\r\n\r\n"),
        f"* Modèle\n{MPS}".encode("latin-1"),
    ],
    ids=len,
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


def with_bounds(*lines):
    """The sample, with only these lines for bounds."""
    return MPS[: MPS.index("BOUNDS")] + "\n".join(["BOUNDS", *lines, "ENDATA", ""])


@pytest.mark.parametrize(
    "lines, expected",
    [
        ([" UP b y 9", " UP b y 5"], (0, 5)),
        ([" MI b y", " UP b y 5", " LO b y -2"], (-2, 5)),
        ([" UP b y -1"], (-np.inf, -1)),
        ([" LO b y -3", " UP b y -1"], (-3, -1)),
        ([" UP y 1e30 $ no limit"], (0, np.inf)),
        ([], (0, 1)),  # a marked integer
    ],
)
def test_bounds_follow_the_conventions(lines, expected, tmp_path):
    lower, upper = read(tmp_path, PAIRS, with_bounds(*lines)).problem.follower.bounds
    assert (*lower, *upper) == expected


FIXED = """\
*SENSE:Maximize
NAME          two words
RHS
    RHS       my row             4.0
ROWS
 N  cost
 L  my row
COLUMNS
    my x      cost               1.0   my row             1.0
    NAME      cost               2.0   my row             3.0
ENDATA
"""


def test_fixed_format_with_spaces_a_keyword_for_a_name_and_sections_out_of_order(tmp_path):
    model = read(tmp_path, "N 1\nM 1\nLC 1\nLR 0\nLO 1\nOS 1\n", FIXED)
    assert (model.x_names, model.y_names) == (("my x",), ("NAME",))
    assert model.row_names["follower ineq"] == ("my row",)
    assert model.problem.leader.maximize
    assert model.problem.follower.ineq(np.ones(1), np.ones(1)).tolist() == [0]


LP = """\
\\ Moore and Bard
Minimize
 cost: - x - 10 y
Subject To
 r1: -25 x + 20 y <= 30
 r2: x + 2 y
     <= 10
 r3: 2x - y <= 15
 r4: 2 x + 10 y >= 15
Bounds
 0 <= x <= 10
 y <= 5
Generals
 x y
End
"""


def test_an_lp_file_gives_the_same_model(tmp_path, default_promotion):
    model = read(tmp_path, PAIRS, LP)
    assert numbers(model) == CLEAN
    assert model.problem.follower.integer.tolist() == [True]


GUROBI = "\\ LP format - for model browsing. Use MPS format to capture full model detail.\n"


def with_name(name):
    """The LP sample with another name for x, and a space between all terms."""
    return LP.replace("2x", "2 x").replace(" x", f" {name}").replace("r1:", "r-1:")


@pytest.mark.parametrize(
    "header, name",
    [
        *((GUROBI, name) for name in ("line_A-B", "Na+", "2nd", "x-1")),
        *(("", name) for name in ("x[2024-01-05_10:00]", "x(a-b)", "gen", "bin", "st", "end")),
    ],
)
def test_names_are_read_as_they_were_written(header, name, tmp_path, default_promotion):
    model = read(tmp_path, PAIRS, header + with_name(name))
    assert numbers(model) == CLEAN and model.x_names == (name,)
    assert (
        model.problem.leader.integer.tolist() == model.problem.follower.integer.tolist() == [True]
    )


@pytest.mark.parametrize("row", ["2 x-y <= 15", "2x-y<=15", "x+x-y <= 15"])
def test_terms_need_no_spaces_between_them(row, tmp_path, default_promotion):
    assert numbers(read(tmp_path, PAIRS, LP.replace("2x - y <= 15", row))) == CLEAN


@pytest.mark.parametrize(
    "content, message",
    [
        (with_name("line_A-B"), "'line_A-B' could be one name"),
        (GUROBI + with_name("x").replace("x - y", "x-y"), "'x-y' could be one name"),
        (
            with_name("gen").replace("\n ", "\n").replace("gen y", "gen\ny"),
            "'gen' is both a variable and a keyword",
        ),
        (with_name("inf"), "named inf"),
        (with_name("Zürich").encode("latin-1"), "not UTF-8"),
        (MPS.encode("utf-16"), "not UTF-8"),
    ],
    ids=range(6),
)
def test_a_name_that_cannot_be_read_is_refused_with_the_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, PAIRS, content)


@pytest.mark.parametrize(
    "content, message",
    [
        (with_bounds(" UP b y 5", " UP b y 9"), r"line \d+: this upper bound of 9 would undo"),
        (with_bounds(" UP b z 5"), r"line \d+: there is no column named 'z'"),
        (with_bounds(" SC b y 5"), r"line \d+: 'SC' is no section, and no supported kind"),
        (MPS.replace("ENDATA", ""), r"line \d+: the file ends without ENDATA"),
        (MPS.replace("ENDATA", "QUADOBJ\n x x 1\nENDATA"), r"line \d+: QUADOBJ is not supported"),
        (LP.replace("2x - y", "2 x * y"), "line 8: products are not supported"),
        ("NAME\n" + " " * 2_000_000 + "x", "line 2: it is longer than"),
    ],
    ids=range(7),
)
def test_what_is_ambiguous_or_nonlinear_is_refused_with_its_line(content, message, tmp_path):
    with pytest.raises(ValueError, match=f"a.mps, {message}"):
        read(tmp_path, PAIRS, content)


@pytest.mark.parametrize("sample", [MPS, LP], ids=["mps", "lp"])
def test_any_damaged_file_gives_a_model_or_a_value_error(sample, tmp_path):
    rng = np.random.default_rng(0)
    pool = [*sample.split(), "1e999", "nan", "inf", "free", "\n", "\n ", "$", "*", ":", "["]
    outcomes = set()
    for _ in range(400):
        words = sample.split(" ")
        place = rng.integers(len(words))
        words[place : place + rng.integers(3)] = rng.choice(pool, rng.integers(3))
        try:
            outcomes.add(type(read(tmp_path, PAIRS, " ".join(words)).problem))
        except ValueError as error:
            assert str(tmp_path) in str(error)
            outcomes.add(ValueError)
    assert outcomes == {jb.Problem, ValueError}


def test_reports_use_the_names_of_the_file(tmp_path, default_promotion):
    model = read(tmp_path, PAIRS, LP)
    assert "y = 2" in str(jb.solve(model.problem, model.x0, model.y0))
    model = read(tmp_path, PAIRS, LP.replace("Bounds", " floor: x >= 11\nBounds"))
    assert "floor" in jb.solve(model.problem, model.x0, model.y0).message


def test_a_file_with_no_ending_is_not_run_as_code(tmp_path, monkeypatch):
    monkeypatch.setattr(cli, "_configure_jax", lambda: None)
    (tmp_path / "data").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    assert cli.main(["solve", str(tmp_path / "data")]) == 2
    assert not (tmp_path / "ran").exists()
