"""The sparsity of the follower's whole problem in y."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxbilevel._analysis import sparsity
from jaxbilevel._analysis.polynomial import Unknown
from jaxbilevel._analysis.primitives import Unsupported
from jaxbilevel._model.model import Model


class FollowerPattern(NamedTuple):
    rows: Any  # [ineq and then eq, y]
    left: sp.sparray  # the Lagrangian's Hessian lies within leftᵀ right and its transpose
    right: sp.sparray
    blocks: np.ndarray  # for each y, the label of its independent part
    is_coupled: bool  # the Hessian has entries off its diagonal


def follower_pattern(
    model: Model, with_params: bool, with_objective: bool = True
) -> FollowerPattern | None:
    """Return the follower's sparsity, or None if it is dense or unknown. Known zeros count."""
    structure = model.structure
    patterns = list[sparsity.Pattern]()
    for function, captured in zip(
        structure.follower.functions, model.follower_data.captured, strict=True
    ):
        if function is None:
            continue
        if not (with_objective or patterns):
            nothing = sp.csr_array((0, structure.m))
            patterns.append(sparsity.Pattern(sp.csr_array((1, structure.m)), nothing, nothing))
            continue
        inputs = function.known_inputs(captured, model.params if with_params else None)
        first = 0
        for place, value in enumerate(function.y, function.variable_leaves[0]):
            inputs[place] = Unknown(first)
            first += math.prod(function.graph.shape(value))
        try:
            patterns.append(sparsity.pattern_of(function.expanded, inputs, structure.m))
        except Unsupported:
            return None
    reads, left, right = (sp.vstack(parts, "csr") for parts in zip(*patterns, strict=True))
    groups = sparsity.linked_groups(sparsity.Pattern(reads, left, right))
    blocks = sparsity.blocks_of(sp.vstack([reads[1:], groups]))
    return FollowerPattern(reads[1:], left, right, blocks, bool((np.diff(groups.indptr) > 1).any()))
