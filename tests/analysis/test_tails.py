"""The mean of the largest values is read as a CVaR, however it is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbilevel as jb
from tests.models import close

pytestmark = pytest.mark.usefixtures("default_promotion")

TAILS = {
    "sort": lambda v: jnp.sort(v)[-2:].mean(),
    "top_k": lambda v: jax.lax.top_k(v, 2)[0].sum() / 2,
    "descending": lambda v: jnp.sort(v, descending=True)[:2].mean(),
    "negated": lambda v: (-jnp.sort(-v))[:2].mean(),
    "rows": lambda v: jnp.sort(jnp.stack([v, v]), axis=1)[:, 2:].mean(),
}


@pytest.mark.parametrize("spelling", TAILS)
def test_the_mean_of_the_worst_values_is_read_as_cvar(spelling):
    slopes = np.array([1.0, -1, 2, -3])
    leader = jb.Level(lambda x, y: TAILS[spelling](slopes * y + np.arange(4)), bounds=(0, 4))
    follower = jb.Level(lambda x, y: (y - x) ** 2, bounds=(0, 3))
    solution = jb.solve(jb.Problem(leader, follower), 2.0, 2.0, engine="linear")
    grid = np.linspace(0, 3, 6001)[:, None]
    assert solution.proved and not solution.notes
    close(solution.leader_value, np.sort(slopes * grid + np.arange(4))[:, 2:].mean(1).min(), 1e-6)


def test_the_middle_of_a_sort_is_no_cvar():
    leader = jb.Level(lambda x, y: jnp.sort(y * np.arange(4.0))[1:3].sum(), bounds=(0, 4))
    with pytest.raises(ValueError, match="leader objective"):
        jb.solve(jb.Problem(leader, jb.Level(lambda x, y: (y - x) ** 2)), 2.0, 2.0, engine="linear")
