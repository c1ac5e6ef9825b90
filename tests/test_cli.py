import dataclasses
import json

import pytest

import jaxbilevel as jb
from jaxbilevel.cli import main
from tests.models import close, output_of, python

MODEL = """
import jaxbilevel as jb
print("loading")
problem = jb.Problem(jb.Level(lambda x, y: x**2), jb.Level(lambda x, y: {follower}))
x0, y0 = 1.0, 1.0
"""


@pytest.fixture(autouse=True)
def no_cache_in_this_process(monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_new_process_solves_in_float64_and_fills_the_cache(monkeypatch, tmp_path):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    command = "-m", "jaxbilevel", "solve", "Bard1988Ex1", "--json"
    result = json.loads(output_of(python(*command, XDG_CACHE_HOME=str(tmp_path))))
    assert {field.name for field in dataclasses.fields(jb.Solution)} <= set(result)
    assert result["success"] is True and result["status"] == "solved"
    close(result["leader_value"], 17, 1e-10)
    assert any((tmp_path / "jaxbilevel").iterdir())


@pytest.mark.slow
@pytest.mark.heavy
def test_report_options_and_picture(capsys, tmp_path):
    options = "--method", "pseudo-newton", "--starts", "8", "--seed", "3", "--plot", "out.png"
    assert main(["solve", "Bard1988Ex1", *options]) == 0
    report = capsys.readouterr().out
    assert "leader value    17\n" in report and "of 8" in report
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_no_solution_exits_with_one_and_valid_json(capsys, tmp_path):
    (tmp_path / "model.py").write_text(MODEL.format(follower="y"))
    assert main(["solve", "model.py", "--json"]) == 1
    result = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert result["status"] == "follower unbounded"


def test_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"jaxbilevel {jb.__version__}\n"


def test_list(capsys):
    assert main(["list"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 1 + 171


@pytest.mark.parametrize(
    "arguments, source, message",
    [
        (["Bard1988Ex"], "", "Did you mean Bard1988Ex"),
        (["missing.py"], "", "no model file missing.py"),
        (["model.py"], "x0 = 1", "lacks problem, y0"),
        (["model.py"], "x0 = (", "SyntaxError"),
        (["model.py"], "\n1 / 0", "model.py, line 2: ZeroDivisionError"),
        (["model.py"], MODEL.format(follower="max(x, y)"), "line 4: follower objective"),
        (["model.py"], MODEL.format(follower="z"), "line 4: NameError"),
        (["model.py"], "import sys\nsys.exit()", "line 2: the model called sys.exit"),
        (["Mirrlees1999", "--engine", "linear"], "", "follower objective must be linear"),
        (["Bard1988Ex1", "--starts", "0"], "", "starts must be positive"),
        (["Bard1988Ex3", "--plot", "out.png"], "", "exactly one leader variable"),
        (["Bard1988Ex1", "--plot", "missing/out.png"], "", "no folder missing"),
    ],
)
def test_usage_errors_are_short(arguments, source, message, capsys, tmp_path):
    (tmp_path / "model.py").write_text(source)
    assert main(["solve", *arguments]) == 2
    errors = capsys.readouterr().err
    assert message in errors and "Traceback" not in errors


@pytest.mark.slow
def test_a_linked_model_with_a_greek_name_on_an_ascii_terminal(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "real/helper.py").write_text("LIMIT = 2")
    (tmp_path / "real/model.py").write_text(
        "import jaxbilevel as jb\nfrom helper import LIMIT\nx0, y0 = {'λ': 1.0}, 1.0\n"
        "problem = jb.Problem(jb.Level(lambda x, y: -y, bounds=(0, LIMIT)), "
        "jb.Level(lambda x, y: y, ineq=lambda x, y: x['λ'] - y))",
        encoding="utf-8",
    )
    (tmp_path / "link.py").symlink_to(tmp_path / "real/model.py")
    command = "-m", "jaxbilevel", "solve", "link.py", "--engine", "linear", "--time-limit", "60"
    report = output_of(python(*command, PYTHONIOENCODING="ascii"))
    assert "bound           -2 (proved)" in report and "certified" in report


def test_gap_stops_a_search_that_would_spend_its_effort(capsys, tmp_path, default_promotion):
    script = "from benchmarks.models import linear\nglobals().update(vars(linear.random_lp(60, 0)))"
    (tmp_path / "model.py").write_text(script)
    assert main(["solve", "model.py", "--gap", "0.5", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["termination"] == "finished" and not result["proved"]
    assert result["leader_value"] - result["bound"] <= 0.5 * abs(result["leader_value"])


def test_params_come_from_a_file_by_key_and_by_label(capsys, tmp_path):
    (tmp_path / "model.py").write_text("""
import jaxbilevel as jb, pandas as pd
problem = jb.Problem(
    jb.Level(lambda x, y, p: p["rate"] * x * y.sum(), bounds=(0, 20), maximize=True, integer=True),
    jb.Level(lambda x, y, p: (x - p["detour"]) @ y, bounds=(0, 1)),
)
x0, y0, params = 0.0, [0.0, 0.0], {"detour": pd.Series({"a": 1, "b": 7}), "rate": 1.0}
""")
    command = ["solve", "model.py", "--json", "--params", "data.json"]
    (tmp_path / "data.json").write_text('{"detour": {"a": 5.5}, "rate": 2}', "utf-8-sig")
    assert main(command) == 0
    assert json.loads(capsys.readouterr().out)["leader_value"] == 20
    for text, cause in (
        ('{"cost": 1}', "no entry 'cost'"),
        ('{"rate": "2"}', "number"),
        ("{", "1"),
    ):
        (tmp_path / "data.json").write_text(text)
        assert main(command) == 2 and cause in capsys.readouterr().err
