"""Pickles of formats 1 to 3 look for these classes here."""

from jaxbilevel.paper.diagnostics import Diagnosis

__all__ = ["Diagnosis"]
