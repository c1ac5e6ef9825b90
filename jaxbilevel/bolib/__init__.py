"""171 test problems of BOLIB, version 2, by S. Zhou, A. B. Zemkoho and A. Tin.

The statements, starts and published values are theirs ("BOLIB: Bilevel Optimization LIBrary of
test problems"); each problem is named after the paper that it comes from. `OptimalControl` and
`ShehuEtal2019Ex42` need generated data and are left out.

Constant limits on a level's own variables are stated as bounds. Limits that BOLIB gives to the
other level stay rows of that level, since that changes the problem.
"""

import csv
import difflib
import functools
import importlib
from importlib import resources

import numpy as np

from jaxbilevel.bolib.example import Example, Published, Reference

__all__ = ["FAMILIES", "Example", "Published", "Reference", "get", "names"]
Example.__module__ = Published.__module__ = Reference.__module__ = __name__  # for pickles

FAMILIES = ("paper", "application", "linear", "simple")
_MODULES = (
    "a_to_f",
    "g_to_l",
    "mitsos_barton",
    "m_to_p",
    "s_to_z",
    "applications",
    "linear",
)


@functools.cache
def _table() -> dict[str, dict[str, str]]:
    with resources.files(__package__).joinpath("values.csv").open(encoding="utf-8") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def names(family: str | None = None) -> list[str]:
    """Return the names of all problems, or of one family; "paper" has the 124 of Fliege et al."""
    if family is not None and family not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(FAMILIES)}, not {family!r}.")
    return [name for name, row in _table().items() if family in (None, row["family"])]


@functools.cache
def get(name: str) -> Example:
    """Return one problem. The same object comes back each time, so its compiled code is reused."""
    if name not in _table():
        by_lower = {known.lower(): known for known in _table()}
        close = [by_lower[match] for match in difflib.get_close_matches(name.lower(), by_lower)]
        hint = f" Did you mean {' or '.join(close)}?" if close else ""
        raise ValueError(f"There is no BOLIB problem named {name!r}.{hint}")
    row = _table()[name]
    modules = (importlib.import_module(f"{__package__}.{module}") for module in _MODULES)
    build = next(getattr(module, name) for module in modules if hasattr(module, name))

    def vector(column: str) -> np.ndarray:
        values = np.array(row[column].split(), dtype=float)
        values.flags.writeable = False
        return values

    published = reference = None
    if row["published F"]:
        follower_value = float(row["published f"]) if row["published f"] else None
        published = Published(float(row["published F"]), follower_value)
    if row["reference F"]:
        point = vector("reference x"), vector("reference y")
        reference = Reference(float(row["reference F"]), *point, bool(row["proved"]))
    return Example(
        name,
        row["family"],
        build(),
        vector("x0"),
        vector("y0"),
        published,
        reference,
        row["remark"],
    )
