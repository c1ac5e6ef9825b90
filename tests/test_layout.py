"""Imports point down the layers, and only at public JAX."""

import re

from tests.models import ROOT

LAYERS = """cli plot bolib io api pipeline engines sensitivity reductions check follower
paper single_level model analysis numerics runtime"""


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


def test_only_the_table_and_the_hand_over_know_more_than_one_engine():
    engines = {name.split("/")[1] for name in sources("engines/*/engine.py")}
    for name, source in sources("**/*.py").items():
        known = engines & set(re.findall(r"from jaxbilevel\.engines\.(\w+)", source))
        assert name == "engines/table.py" or known <= set(name.split("/")), name


def test_no_engine_checks_its_own_point_or_asks_whether_it_is_traced():
    for name, source in sources("engines/*/*.py").items():
        assert not re.search(r"\b(check|verdict_on|is_eager|is_concrete|is_traced)\(", source), name


def test_only_one_file_leans_on_jaxs_internals():
    for name, source in sources("**/*.py").items():
        assert "from jax._src" not in source and "import jax._src" not in source, name
        leans = re.search(r"jax\.core\.|__version_info__|/_src/|XLA_FLAGS", source)
        assert name == "runtime/compat.py" or not leans, name
