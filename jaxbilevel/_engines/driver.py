"""The one loop of a search: an engine proposes a point, the check judges it, the engine learns."""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxbilevel._check import Report, check, unchecked
from jaxbilevel._engines.base import Answer, Engine, Proposal, Task
from jaxbilevel._model.status import Status
from jaxbilevel._runtime.arrays import is_eager
from jaxbilevel._runtime.control import loop
from jaxbilevel._runtime.monitor import current_monitor
from jaxbilevel._runtime.staging import driver


class _Progress(NamedTuple):
    state: Any  # the engine's
    report: Report | None
    unfinished: ArrayLike


@driver
def search(task: Task, engine: Engine[Any]) -> Answer:
    """Run one engine to its end, and return its best point with the check's report."""

    def iterate(progress: _Progress) -> _Progress:
        state, proposal = engine.propose(task, progress.state)
        report = _checked(task, engine, proposal)
        state, unfinished = engine.learn(task, state, report)
        return _Progress(state, report, unfinished)

    end = loop(lambda p: p.unfinished, iterate, _Progress(engine.init(task), None, np.True_))
    assert end.report is not None
    return engine.answer(end.state, end.report)


def _checked(task: Task, engine: Engine[Any], proposal: Proposal) -> Report:
    is_needless = task.to_beat is not None or current_monitor().overtime_left() <= 0
    if is_needless and is_eager() and proposal.status != Status.SOLVED.value:
        return unchecked(task.model, proposal.z)
    z, w = proposal[:2]
    return check(task.model, z, w, task.tolerance, engine.follower, searched=proposal.reply)
