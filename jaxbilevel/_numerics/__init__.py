"""Loops over lanes, linear algebra and general solvers. Nothing here knows of bilevel programs."""
