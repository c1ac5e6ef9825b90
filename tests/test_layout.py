"""Imports point down the layers, and only at public JAX."""

import re

from tests.models import ROOT

LAYERS = [
    "cli",
    "plot",
    "bolib",
    "api",
    "pipeline",
    "engines",
    "sensitivity",
    "reductions",
    "check",
    "follower",
    "stationarity",
    "model",
    "numerics",
]


def test_imports():
    for level, layer in enumerate(LAYERS):
        paths = [*ROOT.glob(f"jaxbilevel/{layer}.py"), *ROOT.glob(f"jaxbilevel/{layer}/**/*.py")]
        assert paths
        for path in paths:
            source = path.read_text(encoding="utf-8")
            assert set(re.findall(r"from jaxbilevel\.(\w+)", source)) <= set(LAYERS[level:]), path
            assert "from jax._src" not in source and "import jax._src" not in source, path


def test_no_engine_imports_another():
    for path in ROOT.glob("jaxbilevel/engines/*/*.py"):
        imported = re.findall(r"from jaxbilevel\.engines\.(\w+)", path.read_text(encoding="utf-8"))
        assert set(imported) <= {path.parent.name, "base"}, path
