import numpy as np
import pytest

from benchmarks.statement import levels
from jaxbilevel import bolib
from tests.models import close


def test_the_families_are_whole():
    assert [len(bolib.names(family)) for family in bolib.FAMILIES] == [124, 13, 24, 10]
    examples = [bolib.get(name) for name in bolib.names()]
    assert sum(example.reference is not None for example in examples) == 160
    assert sum(e.published is not None and e.family == "paper" for e in examples) == 118
    assert all(example.reference or example.remark for example in examples)


@pytest.mark.parametrize("name", [name for name in bolib.names() if bolib.get(name).reference])
def test_the_reference_point_is_feasible_and_gives_its_value(name, default_promotion):
    example = bolib.get(name)
    point = example.reference
    assert point.x.shape == example.x0.shape and point.y.shape == example.y0.shape
    (F, G, H), (_, g, h) = levels(example.problem)(point.x, point.y)
    close(F, point.leader_value)
    assert np.concatenate([G, g, abs(H), abs(h)]).max(initial=0) < 1e-7


def test_the_proved_references_are_marked():
    assert bolib.get("Bard1988Ex1").reference.proved
    assert not bolib.get("LuDebSinha2016a").reference.proved


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(ValueError, match="Did you mean Bard1988Ex1"):
        bolib.get("bard1988ex1")
