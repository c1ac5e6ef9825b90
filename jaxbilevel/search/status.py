"""Pickles of format 1 look for `Status` here."""

from jaxbilevel.model.status import Status

__all__ = ["Status"]
