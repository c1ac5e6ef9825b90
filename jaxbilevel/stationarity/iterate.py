"""Pickles of formats 1 to 3 look for these classes here."""

from jaxbilevel.paper.iterate import RunStatus

__all__ = ["RunStatus"]
