"""Imports point down the layers, and only at public JAX."""

import re

from tests.models import ROOT

LAYERS = [
    "cli",
    "plot",
    "bolib",
    "api",
    "sensitivity",
    "search",
    "stationarity",
    "model",
    "numerics",
]


def test_imports():
    for level, layer in enumerate(LAYERS):
        paths = [*ROOT.glob(f"jaxbilevel/{layer}.py"), *ROOT.glob(f"jaxbilevel/{layer}/*.py")]
        assert paths
        for path in paths:
            source = path.read_text(encoding="utf-8")
            assert set(re.findall(r"from jaxbilevel\.(\w+)", source)) <= set(LAYERS[level:]), path
            assert "jax._src" not in source, path
