"""Imports point down the layers, and only at public JAX."""

import re

from tests.models import ROOT

LAYERS = """cli plot bolib _files _imports _api _pipeline _exact _engines _derivatives _rewrites
_check _follower _paper _single_level _model _analysis _numerics _runtime"""
ENGINES = {"multistart", "descent", "linear", "integer", "spatial", "enumeration"}


def sources(pattern):
    paths = list(ROOT.glob(f"jaxbilevel/{pattern}"))
    return {
        path.relative_to(ROOT / "jaxbilevel").as_posix(): path.read_text("utf-8") for path in paths
    }


def test_imports_point_down():
    layers = LAYERS.split()
    for level, layer in enumerate(layers):
        files = sources(f"{layer}.py") | sources(f"{layer}/**/*.py")
        assert files
        for name, source in files.items():
            assert set(re.findall(r"from jaxbilevel\.(\w+)", source)) <= set(layers[level:]), name


def test_only_one_package_imports_highs_or_scip():
    solvers = r"(import |from |required\(\")(highspy|pyscipopt)"
    names = [name for name, source in sources("**/*.py").items() if re.search(solvers, source)]
    assert {name.split("/")[0] for name in names} == {"_exact"}


def test_only_the_table_knows_more_than_one_engine():
    for name, source in sources("**/*.py").items():
        known = ENGINES & set(re.findall(r"from jaxbilevel\._(?:engines|exact)\.(\w+)", source))
        may_know_all = name.startswith(("_pipeline/engines.py", "_exact/robust/", "_exact/enum"))
        assert may_know_all or known <= set(name.split("/")), name


def test_no_engine_checks_its_own_point_or_asks_whether_it_is_traced():
    files = {
        name: source
        for name, source in sources("_e*/**/*.py").items()
        if name.split("/")[1].removesuffix(".py") in ENGINES
    }
    assert len(files) > len(ENGINES)
    for name, source in files.items():
        assert not re.search(r"\b(check|verdict_on|is_eager|is_concrete|is_traced)\(", source), name


def test_only_one_file_leans_on_jaxs_internals():
    for name, source in sources("**/*.py").items():
        assert "from jax._src" not in source and "import jax._src" not in source, name
        leans = re.search(r"jax\.core\.|__version_info__|/_src/|XLA_FLAGS", source)
        assert name == "_runtime/compat.py" or not leans, name
