"""Stored results look for their classes here. The code is in `jaxbilevel.paper`."""
