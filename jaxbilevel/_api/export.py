"""Let `jax.export` serialise programs that take or return results. The names are stored."""

import json
from typing import Any

from jax import export

from jaxbilevel._api.results import (
    Candidates,
    Constraints,
    History,
    Remark,
    Reply,
    Run,
    Solution,
    Verification,
)
from jaxbilevel._api.table import Labels
from jaxbilevel._api.trainer import TrainerState
from jaxbilevel._model.multipliers import LevelMultipliers, Multipliers

_TUPLES = Candidates, Constraints, History, LevelMultipliers, Multipliers, Reply, Verification


def _written(static: tuple[Any, ...]) -> bytes:
    """Return a solution's static fields as JSON. A label that JSON cannot hold becomes text."""
    rows, engine, notes, reason, labels, *remarks = static
    fields = [rows, engine, notes, str(reason), *labels.plain()]
    return json.dumps([*fields, *map(str, remarks)], default=str).encode()


def _read(data: bytes) -> tuple[Any, ...]:
    rows, engine, notes, reason, axes, of_files, *remarks = json.loads(data)
    labels = Labels.of_plain([axes, of_files])
    return tuple(rows), engine, tuple(notes), Remark(reason), labels, *map(Remark, remarks)


def register_results() -> None:
    for kind in (*_TUPLES, TrainerState):
        export.register_namedtuple_serialization(
            kind, serialized_name=f"jaxbilevel.{kind.__name__}"
        )
    export.register_pytree_node_serialization(
        Solution,
        serialized_name="jaxbilevel.Solution",
        serialize_auxdata=_written,
        deserialize_auxdata=_read,
    )
    export.register_pytree_node_serialization(
        Run,
        serialized_name="jaxbilevel.Run",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )
