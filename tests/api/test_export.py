"""Results pass through `jax.export`'s serialisation."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbilevel as jb
from tests.models import close

CLIP = jb.Problem(
    jb.Level(lambda x, y: ((x - 2) ** 2 + y**2).sum(), ineq=lambda x, y: x - 3),
    jb.Level(lambda x, y: ((y - x) ** 2).sum(), bounds=(0, 1)),
)
LABELLED = pd.Series(0.5, pd.MultiIndex.from_tuples([("north", 1), ("south", 2)]))


@pytest.mark.parametrize("call", [jb.solve, jb.best_response, jb.verify, jb.find_stationary])
@pytest.mark.slow
def test_a_program_that_takes_and_returns_a_result_is_stored_and_read(call):
    result = call(CLIP, LABELLED if call is jb.solve else np.ones(2), np.ones(2))
    stored = jax.export.export(jax.jit(lambda result: result))(result).serialize()
    read = jax.export.deserialize(stored).call(result)
    assert jax.tree.structure(read) == jax.tree.structure(result)
    close(jax.tree.leaves(read)[0], jax.tree.leaves(result)[0])
    if call is jb.solve:
        assert read.to_frame().equals(result.to_frame())
