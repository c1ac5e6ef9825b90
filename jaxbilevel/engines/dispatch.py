"""Run the chosen engine on one instance."""

from jaxbilevel.engines import handover
from jaxbilevel.engines.answer import Answer
from jaxbilevel.engines.descent import engine as descent
from jaxbilevel.engines.task import Settings, Task


def run_engine(settings: Settings, task: Task) -> Answer:
    flat, z0, given, knobs, tolerance = task
    if settings.engine == "linear":
        from jaxbilevel.engines.linear import engine as linear

        return linear.solve(
            flat, z0, knobs.shift, tolerance, settings.approach, settings.time_limit
        )
    if settings.engine == "descent":
        points = given and given[0]
        return descent.solve(
            flat,
            z0,
            points,
            knobs.shift,
            tolerance,
            starts=settings.starts,
            approach=settings.approach,
        )
    return handover.solve(settings, task)
