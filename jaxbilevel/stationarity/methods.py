"""Pickles of formats 1 to 3 look for these classes here."""

from jaxbilevel.paper.methods import GaussNewton, LevenbergMarquardt, Method, PseudoNewton

__all__ = ["GaussNewton", "LevenbergMarquardt", "Method", "PseudoNewton"]
